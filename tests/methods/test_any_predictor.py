"""`nn-smvq` with a predictor of the user's own."""

import pytest
import torch
from torch import nn

import smvq_torch
from smvq_torch.methods import reference
from smvq_torch.nn import VariancePredictor

from helpers import BACKENDS, noise, photo, python
from plain_planes import blocks_of

IMAGE = photo("camera", 64, 80)


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.Dropout(0.2), nn.Flatten(), nn.Linear(16, 1)
        )

    def forward(self, above, left):
        return 20 * self.layers(torch.stack([above, left.mT], 1) / 64 - 2).abs()


class Overriding(VariancePredictor):
    def forward(self, above, left):
        return above.std((1, 2))


def hooked():
    predictor = VariancePredictor()
    predictor.register_forward_hook(lambda module, inputs, output: inputs[1].std((1, 2)))
    return predictor


def left_deviation(above, left):
    return left.std((1, 2))


def follows(codec, predictor):
    plain = reference("nn-smvq")(blocks_of(IMAGE[0], 4), codec.codebook, predictor=predictor, **codec.options)
    return torch.equal(codec.symbols(IMAGE)[0].indices, plain.indices)


@pytest.mark.parametrize(
    ("make", "meant"),
    [
        (Overriding, lambda above, left: above.std((1, 2))),
        (hooked, left_deviation),
        (lambda: left_deviation, left_deviation),
    ],
)
@pytest.mark.parametrize("backend", BACKENDS)
def test_what_is_assigned_is_what_predicts(make, meant, backend):
    codec = smvq_torch.create_codec("nn-smvq", backend=backend)
    assert not follows(codec, meant)
    codec.predictor = make()
    assert follows(codec, meant)


@pytest.mark.parametrize("make", [Overriding, hooked, lambda: left_deviation])
def test_a_stored_table_goes_out_and_back_unchanged(make):
    codec = smvq_torch.create_codec("nn-smvq")
    codec.predictor = make()
    model = codec.model
    codec.predictor = codec.predictor
    assert codec.model == model


def test_a_users_predictor_needs_the_fourth_format():
    codec = smvq_torch.create_codec("nn-smvq")
    codec.predictor = left_deviation
    assert smvq_torch.info(codec.encode(IMAGE)[0])["format"] == 4


def test_the_papers_network_stays_in_the_first_format():
    model = smvq_torch.make_model(smvq_torch.create_codec("nn-smvq").codebook, predictor=VariancePredictor())
    assert smvq_torch.info(smvq_torch.encode(IMAGE, "nn-smvq", model=model)[0])["format"] == 1


@pytest.fixture(scope="module")
def trained():
    """A codebook, and a predictor from a user's own training loop."""
    torch.manual_seed(0)
    blocks, predictor = blocks_of(IMAGE[0], 4).float(), Convolutional()
    optimiser = torch.optim.Adam(predictor.parameters(), 0.01)
    for _ in range(20):
        predicted = predictor(blocks[:-1, 1:].flatten(0, 1), blocks[1:, :-1].flatten(0, 1))[:, 0]
        optimiser.zero_grad()
        (predicted - blocks[1:, 1:].flatten(0, 1).std((1, 2))).square().mean().backward()
        optimiser.step()
    return blocks.flatten(0, 1)[::4], predictor


def test_a_module_is_tabulated_in_evaluation_mode_and_left_as_it_was(trained):
    codebook, predictor = trained
    model = smvq_torch.make_model(codebook, predictor=predictor)
    assert predictor.training
    assert model == smvq_torch.make_model(codebook, predictor=predictor)  # so dropout was off


@pytest.mark.slow
def test_a_second_process_needs_the_model_and_not_the_module(trained, tmp_path):
    codebook, predictor = trained
    model = smvq_torch.make_model(codebook, predictor=predictor)
    codec = smvq_torch.create_codec("nn-smvq", model=model, window=20)
    model.save(tmp_path / "model")
    (tmp_path / "a.smvq").write_bytes(codec.encode(photo())[0])
    result = python("-m", "smvq_torch", "decode", "a.smvq", "--model", "model", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert torch.equal(smvq_torch.data.read_image(tmp_path / "a.png"), codec(photo())[0])


@pytest.mark.parametrize(
    ("predictor", "cause"),
    [
        (3, "a module or a function"),
        (Convolutional, "a module or a function"),
        (lambda above, left: above, "returned shape"),
        (lambda above, left: 1.0, "returned a float"),
        (lambda above, left: above[:, 0, 0] / 0, "NaN or infinity"),
    ],
)
def test_a_wrong_predictor_changes_nothing(predictor, cause):
    codec = smvq_torch.create_codec("nn-smvq", model=smvq_torch.make_model(noise(9, 4, 4), predictor=left_deviation))
    before = codec.model
    with pytest.raises(smvq_torch.SmvqError, match=cause):
        codec.predictor = predictor
    assert codec.model is before


def test_the_trainer_takes_a_module(photos, own_model):
    torch.manual_seed(0)
    predictor = Convolutional()
    result = smvq_torch.training.train_predictor(photos, model=own_model, predictor=predictor, epochs=2, progress=False)
    assert result.history[1]["training"] < result.history[0]["training"]
    assert follows(smvq_torch.create_codec("nn-smvq", model=result.model, window=9), predictor)


def test_the_trainer_takes_a_function(photos, own_model):
    result = smvq_torch.training.train_predictor(photos, model=own_model, predictor=left_deviation, progress=False)
    assert follows(smvq_torch.create_codec("nn-smvq", model=result.model, window=9), left_deviation)
