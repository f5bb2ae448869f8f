"""Zhang's variance predictor as a module with parameters, and its way to and from the integers of a model."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import HOST_FLOATS
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.methods.common import variance

MOST_HIDDEN = 256
WEIGHT_LIMIT = 1 << 28
_INPUT_RANGES = [1024.0] + [256.0] * 16  # the network divides the mean by the first, and the differences by the rest
_OUTPUT_CENTRE, _OUTPUT_RANGE = 48, 64  # an output of ±1 stands for a standard deviation of -16 to 112
_TO_TABLE = 64 / math.log(2)  # tanh(x) is the integer sigmoid at this many times x


class VariancePredictor(nn.Module):
    """The network of `nn-smvq`, which predicts how much a 4×4 block varies from its upper and left neighbours.

    It is Zhang's equations 4 and 5: one hidden layer of bipolar sigmoids. `train_predictor` trains one. To train your
    own, fit its output to the blocks' standard deviations, and assign it to the codec's `predictor`. That takes any
    other module or function of `(above, left)` too.

    Args:
        hidden: The size of the hidden layer, at most 256.

    Raises:
        OptionError: `hidden` is out of range.

    Example:
        >>> codec = smvq_torch.create_codec("nn-smvq")
        >>> predictor, (above, left, block) = codec.predictor, 255 * torch.rand(3, 100, 4, 4)
        >>> loss = (predictor(above, left) - block.std((1, 2), correction=0)).square().mean()
        >>> loss.backward()
        >>> torch.optim.Adam(predictor.parameters()).step()
        >>> codec.predictor = predictor
        >>> codec.model.save("own.safetensors")  # a decoder needs it as `model`
    """

    input_scale: Tensor

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        if isinstance(hidden, bool) or not isinstance(hidden, int) or not 1 <= hidden <= MOST_HIDDEN:
            raise OptionError(f"hidden must be a whole number of at least 1 and at most {MOST_HIDDEN}, not {hidden!r}")
        self.hidden = nn.Linear(variance.INPUTS, hidden, **HOST_FLOATS)
        self.output = nn.Linear(hidden, 1, **HOST_FLOATS)
        self.register_buffer("input_scale", 1 / torch.tensor(_INPUT_RANGES, **HOST_FLOATS))
        nn.init.normal_(self.hidden.bias)  # off centre, where a pair of odd sigmoids can make an even function
        nn.init.constant_(self.output.bias, -0.7)

    def forward(self, above: Tensor, left: Tensor | None = None) -> Tensor:
        """Predict each block's standard deviation, in pixel levels.

        Args:
            above: (n, 4, 4) or (n, 1, 4, 4): the upper neighbours, from 0 to 255. Without `left`, it is instead the
                paper's inputs, (n, 17): 16 times the mean of the 16 nearest pixels less 128, and then 16 times each
                one's difference from their mean.
            left: The left neighbours, shaped like `above`.

        Returns:
            (n,)

        Raises:
            OptionError: The shapes do not fit.
        """
        if left is None:
            if above.shape[1:] != (variance.INPUTS,):
                raise _wrong_shapes(above)
            inputs = above
        else:
            if above.shape != left.shape or above.shape[1:] not in ((4, 4), (1, 4, 4)):
                raise _wrong_shapes(above, left)
            inputs = variance.predictor_inputs(above.reshape(-1, 4, 4), left.reshape(-1, 4, 4))
        hidden = self.hidden(inputs.to(self.input_scale.dtype) * self.input_scale).tanh()
        output = self.output(hidden).tanh()[:, 0]
        return _OUTPUT_RANGE * output + _OUTPUT_CENTRE


def _wrong_shapes(*given: Tensor) -> OptionError:
    shapes = [tuple(tensor.shape) for tensor in given]
    return OptionError(f"the predictor takes two tensors (n, 4, 4) or one (n, 17), not {shapes}")


def _integer_layer(weights: Tensor, shift: int) -> np.ndarray:
    """Round a layer whose last column is its bias, for sums that are shifted right by `shift`."""
    scaled = weights.cpu().double() * _TO_TABLE * 2**shift
    whole = scaled.round().clamp(-WEIGHT_LIMIT, WEIGHT_LIMIT).int().numpy()
    whole[..., -1] += 1 << (shift - 1)  # so that the shift rounds
    return whole.clip(-WEIGHT_LIMIT, WEIGHT_LIMIT)


def _float_layer(whole: np.ndarray, shift: int) -> Tensor:
    """Undo `_integer_layer`, but for its rounding."""
    weights = whole.astype(np.float64)
    weights[..., -1] -= 1 << (shift - 1)
    return torch.from_numpy(weights / _TO_TABLE / 2**shift)


@torch.no_grad()
def integer_predictor(predictor: VariancePredictor) -> variance.Predictor:
    """Return the network in the integers that a model holds."""
    hidden = torch.cat([predictor.hidden.weight * predictor.input_scale, predictor.hidden.bias[:, None]], 1)
    output = torch.cat([predictor.output.weight[0] / variance.UNIT, predictor.output.bias])
    if not (hidden.isfinite().all() and output.isfinite().all()):
        raise ModelError("the predictor's weights hold NaN or infinity")
    return variance.Predictor(
        hidden=_integer_layer(hidden, variance.HIDDEN_SHIFT), output=_integer_layer(output, variance.OUTPUT_SHIFT)
    )


@torch.no_grad()
def float_predictor(stored: variance.Predictor) -> VariancePredictor:
    """Return a model's integer network as a module that can be trained."""
    hidden = _float_layer(stored.hidden, variance.HIDDEN_SHIFT)
    output = _float_layer(stored.output, variance.OUTPUT_SHIFT)
    with torch.random.fork_rng(devices=[]):
        predictor = VariancePredictor(len(hidden))
    predictor.hidden.weight.copy_(hidden[:, :-1] / predictor.input_scale)
    predictor.hidden.bias.copy_(hidden[:, -1])
    predictor.output.weight.copy_(output[:-1] * variance.UNIT)
    predictor.output.bias.copy_(output[-1:])
    return predictor
