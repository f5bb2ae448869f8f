import io

import pytest
import torch

import smvq_torch
from smvq_torch.integrations.compressai import CompressionModel

from helpers import ALL, photo, small

X = torch.stack([photo("astronaut", 96, 128), photo("coffee", 96, 128)]) / 255


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, small(name)) for name in ALL),
        ("learned", {"bpp": 0.3}),
        ("smvq", {"entropy": "huffman"}),
        ("ie-smvq", {"entropy": "fixed"}),
    ],
)
def test_forward_agrees_with_the_real_streams(method, options):
    model = CompressionModel(method, **options).eval()
    compressed, out = model.compress(X), model(X)
    assert compressed["shape"] == (96, 128)
    assert torch.equal(out["x_hat"], model.decompress(compressed["strings"], compressed["shape"])["x_hat"])
    assert (out["x_hat"] - X).abs().mean() < 0.06
    bits = sum(-likelihoods.log2().sum((1, 2, 3)) for likelihoods in out["likelihoods"].values())
    assert bits.tolist() == pytest.approx([8 * len(stream) for stream in compressed["strings"][0]], rel=0.02)


def test_a_state_dict_restores_the_method_its_options_and_its_model(own_model):
    for model in (CompressionModel("nn-smvq", model=own_model, state_size=4), CompressionModel(bpp=0.4, effort=1)):
        file = io.BytesIO()
        torch.save(model.state_dict(), file)
        restored = CompressionModel.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert (restored.update(), restored.update(force=True)) == (False, True)
        assert restored.compress(X) == model.compress(X)
        assert next(restored.parameters()).device == torch.device("cpu")
    with pytest.raises(smvq_torch.ModelError):
        CompressionModel.from_state_dict({"g_a.0.weight": torch.zeros(1)})


def test_half_precision_changes_no_byte():
    assert CompressionModel("smvq").half().compress(X.half()) == CompressionModel("smvq").compress(X)
