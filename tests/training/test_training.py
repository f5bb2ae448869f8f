import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import smvq_torch
from smvq_torch import SmvqWarning, TrainingError
from smvq_torch.evaluation import psnr
from smvq_torch.learned.frozen.model import parse_learned
from smvq_torch.learned.training.frozen.float_model import FloatModel
from smvq_torch.models.store import bundled_model, load_model
from smvq_torch.training import Architecture, train_codebook, train_learned, train_predictor
from smvq_torch.training.checkpoint import Checkpoint

from helpers import PUBLISHED, ROOT, photo, pil, same

TINY = Architecture(32, 1, 16, 16, 1, 16, 16, 2)
TRAINERS = {
    "predictor": lambda *paths, **options: train_predictor(*paths, epochs=3, progress=False, **options),
    "learned": lambda *paths, **options: train_learned(
        *paths, rounds=3, crops=3, architecture=TINY, progress=False, **options
    ),
}


@pytest.mark.parametrize("method", PUBLISHED)
def test_a_users_model_serves_every_method(own_model, method):
    codec, image = smvq_torch.create_codec(method, model=own_model), photo("chelsea", 96, 96)
    assert codec.codebook.shape == (22, 4, 4)
    assert psnr(image, codec(image)[0]) > 20


def test_trained_statistics_beat_fixed_lengths(own_model):
    rans, fixed = (
        len(smvq_torch.encode(photo("chelsea", 160, 160), "smvq", model=own_model, entropy=e)[0])
        for e in ("rans", "fixed")
    )
    assert rans < 0.6 * fixed


def test_grey_images_still_give_a_model_for_colour():
    with pytest.warns(SmvqWarning, match="too little colour"):
        model = train_codebook([photo("camera")], codebook_size=8, progress=False).model
    assert smvq_torch.create_codec("gmvq", model=model)(photo())[0].shape == (3, 64, 64)


def test_the_predictor_learns(photos):
    result = train_predictor(photos, epochs=12, progress=False)
    assert result.history[-1]["held-out"] < result.history[0]["held-out"]
    assert result.held_out["predictor_deviation_error"] < result.held_out["neighbours_deviation_error"]
    # The integer network is the float one.
    assert result.held_out["predictor_deviation_error"] ** 2 == pytest.approx(result.history[-1]["held-out"], rel=0.02)


@pytest.mark.parametrize("train", TRAINERS.values(), ids=TRAINERS)
def test_an_interrupted_run_harms_nothing_and_resumes_exactly(photos, tmp_path, monkeypatch, train):
    output, save = tmp_path / "model", Checkpoint.save
    output.write_bytes(b"an older model")

    def interrupted(self, history):
        if len(history) == 3:
            raise KeyboardInterrupt
        save(self, history)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", interrupted)
        train(photos, output, force=True)
    assert output.read_bytes() == b"an older model"
    with pytest.raises(TrainingError, match="different seed"):
        train(photos, output, force=True, seed=1)
    steps = []
    monkeypatch.setattr(Checkpoint, "save", lambda self, history: steps.append(len(history)))
    resumed = train(photos, output, force=True)
    assert steps == [3]
    assert resumed.model == load_model(output) == train(photos).model
    assert {path.name for path in tmp_path.iterdir()} == {"model", "model.loss.png"}


@pytest.mark.slow
def test_learned_improves_with_training_and_stays_exact(photos):
    image, costs = photo("coffee", 96, 96), []
    for rounds in (1, 20):
        model = train_learned(photos, rounds=rounds, crops=6, architecture=TINY, progress=False).model
        streams = smvq_torch.encode(image, model=model, bpp=1)
        costs.append(psnr(image, smvq_torch.decode(streams, model=model)[0]))
    assert costs[1] > costs[0] + 1
    assert smvq_torch.encode(image, model=model) == smvq_torch.encode(image, model=model, backend="torch")
    assert same(smvq_torch.decode(streams, model=model), smvq_torch.decode(streams, model=model, backend="torch"))


@pytest.mark.parametrize("name", ["learned-1", "learned-2"])
def test_a_model_survives_the_trip_to_float_and_the_sorting_of_its_bases(name):
    bundled, image = parse_learned(bundled_model(name)), photo("astronaut", 128, 128)
    restored = FloatModel(Architecture.of(bundled))
    restored.restore(bundled)
    for plane in (restored.luma, restored.chroma):
        plane.statistics.members.copy_(
            torch.rand(plane.statistics.members.shape, generator=torch.Generator().manual_seed(0))
        )
    restored.sort_bases()
    before, after = (smvq_torch.create_codec(model=model, tune="psnr") for model in (name, restored.export()))
    assert len(after.encode(image)[0]) == pytest.approx(len(before.encode(image)[0]), rel=0.02)
    assert psnr(image, after(image)[0]) == pytest.approx(psnr(image, before(image)[0]), abs=0.1)


def test_fine_tuning_from_the_command_line(smvq, photos):
    assert smvq("train", "learned", photos, "-o", "m", "--fine-tune", "--rounds", 1, "--crops", 2).status == 0
    tuned, image = smvq_torch.create_codec(model="m", bpp=0.6), photo("astronaut", 128, 128)
    assert tuned.model != bundled_model("learned-3")
    assert tuned.model.version == 3
    assert psnr(image, tuned(image)[0]) > psnr(image, smvq_torch.create_codec(bpp=0.6)(image)[0]) - 0.4


def test_fine_tuning_the_second_generation_leaves_its_light_path_alone(photos):
    tuned = train_learned(photos, model="learned-2", rounds=1, crops=2, progress=False).model
    assert (tuned.version, tuned != bundled_model("learned-2")) == (2, True)
    assert same(*(smvq_torch.create_codec(model=model, fast_decode=True)(photo()) for model in ("learned-2", tuned)))


def test_a_first_generation_model_is_fine_tuned_upgraded_and_given_a_light_path(photos):
    image, settings = photo("coffee", 40, 40), {"rounds": 2, "crops": 1, "progress": False}
    first = train_learned(photos, model=ROOT / "tests/format_1/models/learned.safetensors", **settings).model
    with pytest.raises(smvq_torch.OptionError, match="upgrade it first"):
        train_learned(photos, model=first, fast_decode=True, **settings)
    second = train_learned(photos, model=first, upgrade=True, **settings).model
    with pytest.raises(smvq_torch.ModelError, match="--fast-decode"):
        smvq_torch.create_codec(model=second, fast_decode=True)
    both = train_learned(photos, model=second, fast_decode=True, **settings).model
    codecs = [smvq_torch.create_codec(model=model) for model in (first, second, both)]
    codecs.append(smvq_torch.create_codec(model=both, fast_decode=True))
    assert [smvq_torch.info(codec.encode(image)[0])["format"] for codec in codecs] == [1, 2, 2, 2]
    assert all(psnr(image, codec(image)[0]) > 28 for codec in codecs)
    assert same(codecs[1](image), codecs[2](image))


def test_drawn_pictures_follow_their_seed_and_differ():
    drawn_picture = runpy.run_path(str(ROOT / "train/drawn.py"))["drawn_picture"]
    first, again, other = (drawn_picture(np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert (first.dtype, len(first)) == (torch.uint8, 3)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_published_parts_from_the_command_line(smvq, photos):
    assert smvq("train", "codebook", photos, "-o", "c", "--codebook-size", 16, "--method", "dct-fsvq").status == 0
    assert "held out" in smvq("train", "predictor", photos, "-o", "p", "--model", "c", "--epochs", 1).out
    with Image.open("p.loss.png") as plot:
        assert plot.width > 500
    for method in ("nn-smvq", "dct-fsvq"):
        assert smvq("encode", photos / "camera.png", "-o", method, "--method", method, "--model", "p").status == 0
        assert smvq("decode", method).failed_with(method, "--model")
        assert smvq("decode", method, "--model", "p").status == 0
    assert smvq("train", "codebook", photos, "-o", "c").failed_with("--force")


@pytest.mark.parametrize("kind", ["codebook", "predictor", "learned"])
def test_folders_that_cannot_be_trained_on(smvq, kind):
    assert smvq("train", kind, "images", "-o", "m").failed_with("images", "No such file")
    Path("images").mkdir()
    assert smvq("train", kind, "images", "-o", "m").failed_with("images", "no images")
    pil(photo("camera", 12, 12)).save("images/tiny.png")
    assert smvq("train", kind, "images", "-o", "m").failed_with("too few")
    assert [path.name for path in Path().iterdir()] == ["images"]
