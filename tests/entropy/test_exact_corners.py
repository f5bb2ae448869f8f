"""`entropy.exact` agrees with torch in the corners: tiny results, masks, padding and views."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from smvq_torch import entropy

from networks import Function

MAGNITUDES = torch.cat([torch.logspace(-30, 2.8, 2000, dtype=torch.float64), torch.arange(1, 200) / 8])
SPECIAL = torch.tensor([0, math.inf, -math.inf, math.nan])
FUNCTIONS = [
    *(torch.exp, torch.expm1, torch.log, torch.log1p, torch.log2, torch.sqrt, torch.rsqrt, torch.erf, torch.erfc),
    *(torch.sigmoid, torch.tanh, F.softplus, F.logsigmoid, F.mish, F.silu, F.elu, F.celu, F.selu),
]


def exactly(function, x):
    return entropy.exact(Function(function))(x)


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_function_has_nine_digits_however_small_its_result(function):
    x = torch.cat([MAGNITUDES, -MAGNITUDES, SPECIAL])
    torch.testing.assert_close(exactly(function, x), function(x), rtol=1e-9, atol=1e-300, equal_nan=True)


def test_log_softmax_of_a_row_that_is_all_masked():
    x = torch.full((2, 3), torch.finfo(torch.float32).min)
    torch.testing.assert_close(exactly(lambda x: x.log_softmax(1), x), torch.full((2, 3), -math.log(3)))


@pytest.mark.parametrize("size", [1e-250, 1e-80, 1e80, 1e300])
def test_a_sum_of_float64_of_any_size_is_near_and_the_same_in_any_order(size):
    x = torch.arange(1, 100, dtype=torch.float64).sqrt() * size
    torch.testing.assert_close(exactly(torch.sum, x), x.sum(), rtol=1e-8, atol=0)
    assert len({exactly(torch.sum, x.roll(shift)).item() for shift in range(20)}) == 1


def test_one_to_any_power_is_one():
    assert exactly(lambda x: 1**x, SPECIAL).tolist() == [1, 1, 1, 1]


def test_a_variance_is_not_negative_when_the_correction_is_over_the_count():
    assert exactly(lambda x: x.var(correction=3), torch.tensor([1.0, 2.0])) == math.inf


class ByView(nn.Linear):
    def forward(self, x, view):
        return torch.addmm(self.bias, x, view(self.weight))


def test_addmm_gives_the_same_bits_however_its_weights_are_transposed():
    torch.manual_seed(0)
    network, x = entropy.exact(ByView(300, 5)), torch.randn(4, 300)
    views = [lambda w: w.t(), lambda w: w.T, lambda w: w.mT, lambda w: w.T.contiguous()]
    assert len({network(x, view).numpy().tobytes() for view in views}) == 1


def test_a_transformer_takes_padded_sequences():
    torch.manual_seed(0)
    layers = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 2).eval()
    x = torch.randn(2, 5, 8)
    is_padding = torch.arange(5) >= torch.tensor([[5], [3]])
    found = entropy.exact(layers)(x, src_key_padding_mask=is_padding)
    torch.testing.assert_close(found, layers(x, src_key_padding_mask=is_padding), rtol=0, atol=1e-4)
