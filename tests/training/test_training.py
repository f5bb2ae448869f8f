import runpy
import shutil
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
BRIEFLY = {"rounds": 2, "crops": 1, "progress": False}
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


@pytest.fixture(scope="module")
def predictor_result(photos):
    return train_predictor(photos, epochs=12, progress=False)


def test_the_predictor_learns(predictor_result):
    history, held_out = predictor_result.history, predictor_result.held_out
    assert history[-1]["held-out"] < history[0]["held-out"]
    assert held_out["predictor_deviation_error"] < held_out["neighbours_deviation_error"]


def test_the_integer_predictor_is_as_good_as_the_float_one(predictor_result):
    integer_error = predictor_result.held_out["predictor_deviation_error"] ** 2
    assert integer_error == pytest.approx(predictor_result.history[-1]["held-out"], rel=0.02)


@pytest.fixture(scope="module", params=TRAINERS)
def interrupted(request, photos, tmp_path_factory):
    """A trainer, and the output of its run over an older model, which was stopped in its third and last step."""
    train = TRAINERS[request.param]
    output = tmp_path_factory.mktemp("interrupted") / "model"
    output.write_bytes(b"an older model")
    save = Checkpoint.save

    def save_or_interrupt(self, history):
        if len(history) == 3:
            raise KeyboardInterrupt
        save(self, history)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_or_interrupt)
        train(photos, output, force=True)
    return train, output


@pytest.mark.slow
def test_an_interrupted_run_leaves_the_older_model(interrupted):
    _, output = interrupted
    assert output.read_bytes() == b"an older model"


def test_a_checkpoint_of_another_seed_is_refused(interrupted, photos):
    train, output = interrupted
    with pytest.raises(TrainingError, match="different seed"):
        train(photos, output, force=True, seed=1)


@pytest.mark.slow
def test_an_interrupted_run_resumes_exactly(interrupted, photos, tmp_path, monkeypatch):
    train, left_behind = interrupted
    shutil.copytree(left_behind.parent, tmp_path, dirs_exist_ok=True)
    output = tmp_path / "model"
    steps = []
    monkeypatch.setattr(Checkpoint, "save", lambda self, history: steps.append(len(history)))
    resumed = train(photos, output, force=True)
    assert steps == [3]
    assert resumed.model == load_model(output) == train(photos).model
    assert {path.name for path in tmp_path.iterdir()} == {"model", "model.loss.png"}


@pytest.fixture(scope="module")
def after_20_rounds(photos):
    return train_learned(photos, rounds=20, crops=6, architecture=TINY, progress=False).model


@pytest.mark.slow
def test_learned_improves_with_training(photos, after_20_rounds):
    image = photo("coffee", 96, 96)
    after_1_round = train_learned(photos, rounds=1, crops=6, architecture=TINY, progress=False).model
    before, after = (smvq_torch.create_codec(model=model, bpp=1) for model in (after_1_round, after_20_rounds))
    assert psnr(image, after(image)[0]) > psnr(image, before(image)[0]) + 1


@pytest.mark.slow
def test_a_trained_model_stays_exact(after_20_rounds):
    image, model = photo("coffee", 96, 96), after_20_rounds
    assert smvq_torch.encode(image, model=model) == smvq_torch.encode(image, model=model, backend="torch")
    streams = smvq_torch.encode(image, model=model, bpp=1)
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


@pytest.mark.slow
def test_fine_tuning_from_the_command_line(smvq, photos):
    assert smvq("train", "learned", photos, "-o", "m", "--fine-tune", "--rounds", 1, "--crops", 2).status == 0
    tuned, image = smvq_torch.create_codec(model="m", bpp=0.6), photo("astronaut", 128, 128)
    assert tuned.model != bundled_model("learned-3")
    assert tuned.model.version == 3
    assert psnr(image, tuned(image)[0]) > psnr(image, smvq_torch.create_codec(bpp=0.6)(image)[0]) - 0.4


@pytest.mark.slow
def test_fine_tuning_the_second_generation_leaves_its_light_path_alone(photos):
    tuned = train_learned(photos, model="learned-2", rounds=1, crops=2, progress=False).model
    assert (tuned.version, tuned != bundled_model("learned-2")) == (2, True)
    assert same(*(smvq_torch.create_codec(model=model, fast_decode=True)(photo()) for model in ("learned-2", tuned)))


@pytest.fixture(scope="module")
def first_generation(photos):
    """A first-generation model, fine-tuned."""
    return train_learned(photos, model=ROOT / "tests/format_1/models/learned.safetensors", **BRIEFLY).model


@pytest.fixture(scope="module")
def upgraded(photos, first_generation):
    return train_learned(photos, model=first_generation, upgrade=True, **BRIEFLY).model


@pytest.fixture(scope="module")
def with_light_path(photos, upgraded):
    return train_learned(photos, model=upgraded, fast_decode=True, **BRIEFLY).model


def test_a_first_generation_model_needs_an_upgrade_for_a_light_path(photos, first_generation):
    with pytest.raises(smvq_torch.OptionError, match="upgrade it first"):
        train_learned(photos, model=first_generation, fast_decode=True, **BRIEFLY)


def test_an_upgraded_model_says_that_it_lacks_a_light_path(upgraded):
    with pytest.raises(smvq_torch.ModelError, match="--fast-decode"):
        smvq_torch.create_codec(model=upgraded, fast_decode=True)


def test_each_step_of_an_upgrade_gives_a_usable_model_of_its_format(first_generation, upgraded, with_light_path):
    image = photo("coffee", 40, 40)
    codecs = [smvq_torch.create_codec(model=model) for model in (first_generation, upgraded, with_light_path)]
    codecs.append(smvq_torch.create_codec(model=with_light_path, fast_decode=True))
    assert [smvq_torch.info(codec.encode(image)[0])["format"] for codec in codecs] == [1, 2, 2, 2]
    assert all(psnr(image, codec(image)[0]) > 28 for codec in codecs)


def test_training_a_light_path_leaves_the_main_one_alone(upgraded, with_light_path):
    image = photo("coffee", 40, 40)
    assert same(smvq_torch.create_codec(model=upgraded)(image), smvq_torch.create_codec(model=with_light_path)(image))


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


def test_training_does_not_overwrite_a_model_without_force(smvq, photos, own_model):
    shutil.copy(own_model, "c")
    assert smvq("train", "codebook", photos, "-o", "c").failed_with("--force")


@pytest.mark.parametrize("kind", ["codebook", "predictor", "learned"])
def test_folders_that_cannot_be_trained_on(smvq, kind):
    with pytest.raises(FileNotFoundError) as missing:  # each system has its own words for that
        list(Path("images").iterdir())
    assert smvq("train", kind, "images", "-o", "m").failed_with("images", missing.value.strerror)
    Path("images").mkdir()
    assert smvq("train", kind, "images", "-o", "m").failed_with("images", "no images")
    pil(photo("camera", 12, 12)).save("images/tiny.png")
    assert smvq("train", kind, "images", "-o", "m").failed_with("too few")
    assert [path.name for path in Path().iterdir()] == ["images"]
