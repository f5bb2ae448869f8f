"""Exact activations, norms, pooling and attention. Each takes the arguments of its operation in torch."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.entropy import functions
from smvq_torch.entropy.networks import sums
from smvq_torch.errors import ModelError

_GELU_RATE, _GELU_CUBE = 0.7978845608028654, 0.044715  # of its form with tanh
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
_IN_TRAINING = "it is random in training mode; call eval() on the exact network"

# Activations, of float64.


def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "none":
        return x * functions.normal_cdf(x)
    return x * functions.sigmoid((x * x * x * _GELU_CUBE + x) * (2 * _GELU_RATE))


def elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    return torch.where(x > 0, x, functions.expm1(x * input_scale) * alpha) * scale


def selu(x: Tensor) -> Tensor:
    return elu(x, _SELU_ALPHA, _SELU_SCALE)


def softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return torch.where(x * beta > threshold, x, sums.divided(functions.softplus(x * beta), beta))


def hardsigmoid(x: Tensor) -> Tensor:
    return sums.divided((x + 3).clamp_(0, 6), 6)


def glu(x: Tensor, dimension: int = -1) -> Tensor:
    values, gates = x.chunk(2, dimension)
    return values * functions.sigmoid(gates)


def softmax(x: Tensor, dimension: int) -> Tensor:
    if not x.numel():
        return x
    weights = functions.exp(x - x.amax(dimension, keepdim=True))
    return weights.div_(sums.total(weights, [dimension]))


def log_softmax(x: Tensor, dimension: int) -> Tensor:
    """The greatest value is taken off first, since beside a mask's -1e30 the logarithm would be rounded away."""
    if not x.numel():
        return x
    lowered = x - x.amax(dimension, keepdim=True)
    return lowered - functions.log(sums.total(functions.exp(lowered), [dimension]))


def logsumexp(x: Tensor, dimensions: list[int], keepdim: bool = False) -> Tensor:
    greatest = x.amax(dimensions, keepdim=True).nan_to_num_(posinf=0.0, neginf=0.0)
    result = functions.log(sums.total(functions.exp(x - greatest), dimensions)) + greatest
    return result if keepdim else result.squeeze(dimensions)


# Norms.


def _scaled(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing_axes: int = 0) -> Tensor:
    """x × weight + bias, in place. The two have no dimensions for x's `trailing_axes`."""
    new_axes = (..., *[None] * trailing_axes)
    if weight is not None:
        x.mul_(weight[new_axes])
    if bias is not None:
        x.add_(bias[new_axes])
    return x


def _over_rms(x: Tensor, dimensions: list[int], epsilon: float) -> Tensor:
    return x / functions.sqrt(sums.mean(x * x, dimensions) + epsilon)


def _standardised(x: Tensor, axes: int, epsilon: float) -> Tensor:
    dimensions = list(range(-axes, 0))
    return _over_rms(x - sums.mean(x, dimensions), dimensions, epsilon).to(x.dtype)


def layer_norm(
    x: Tensor,
    shape: list[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    epsilon: float = 1e-5,
    _cudnn: bool = True,
) -> Tensor:
    return _scaled(_standardised(x, len(shape), epsilon), weight, bias)


def rms_norm(x: Tensor, shape: list[int], weight: Tensor | None = None, epsilon: float | None = None) -> Tensor:
    epsilon = torch.finfo(x.dtype).eps if epsilon is None else epsilon
    return _scaled(_over_rms(x.double(), list(range(-len(shape), 0)), epsilon).to(x.dtype), weight, None)


def group_norm(
    x: Tensor,
    groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    epsilon: float = 1e-5,
    _cudnn: bool = True,
) -> Tensor:
    standardised = _standardised(x.reshape(len(x), groups, x.shape[1:].numel() // groups), 1, epsilon)
    return _scaled(standardised.reshape(x.shape), weight, bias, x.ndim - 2)


def batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor,
    variance: Tensor,
    training: bool,
    _momentum: float,
    epsilon: float,
    _cudnn: bool,
) -> Tensor:
    if training:
        raise ModelError("it would use the batch's own statistics; keep running ones, and call eval()")
    gain = _scaled(functions.sqrt(variance.double() + epsilon).reciprocal_(), weight, None)
    centred = x - mean.view(-1, *[1] * (x.ndim - 2))
    return _scaled(centred, gain.to(x.dtype), bias, x.ndim - 2)


def weight_norm(direction: Tensor, length: Tensor, dimension: int = 0) -> Tensor:
    kept = dimension + direction.ndim if dimension < -1 else dimension  # -1 stands for none
    others = [axis for axis in range(direction.ndim) if axis != kept]
    squares = direction.double() * direction
    norm = functions.sqrt(sums.total(squares, others) if others else squares)
    return direction * (length / norm).to(direction.dtype)


def dropout(x: Tensor, probability: float, training: bool) -> Tensor:
    if training and probability:
        raise ModelError(_IN_TRAINING)
    return x


# Pooling.


def average_pool(
    axes: int,
    x: Tensor,
    kernel: list[int],
    stride: tuple[int, ...] = (),
    padding: tuple[int, ...] = (0,),
    ceil_mode: bool = False,
    counts_padding: bool = True,
    divisor: int | None = None,
) -> Tensor:
    def pooled(values: Tensor, divisor: int | None) -> Tensor:
        if axes == 2:
            return F.avg_pool2d(values, kernel, stride or kernel, padding, ceil_mode, counts_padding, divisor)
        window = (1, *kernel), (1, *(stride or kernel)), (0, *padding)
        return F.avg_pool2d(values[..., None, :], *window, ceil_mode, counts_padding, divisor)[..., 0, :]

    ones = x.new_ones(1, *x.shape[-axes:], dtype=torch.float64)
    counts = (pooled(ones, 1) / pooled(ones, divisor)).round_()
    parts = sums.slices(sums.as_input(x, -1).values, terms=max(kernel) ** axes)
    return (sum(pooled(part, 1) for part in parts) / counts * sums.INPUT_UNIT).to(x.dtype)


def adaptive_average_pool(x: Tensor, sizes: list[int]) -> Tensor:
    result = x
    for axis, size in enumerate(sizes, -len(sizes)):
        length = x.shape[axis]
        spans = [(cell * length // size, math.ceil((cell + 1) * length / size)) for cell in range(size)]
        result = torch.cat([sums.mean(result.narrow(axis, start, end - start), [axis]) for start, end in spans], axis)
    return result.to(x.dtype)


def nearest(x: Tensor, sizes: list[int] | None, factors: Sequence[float] | None) -> Tensor:
    """Upsampling by nearest neighbour. Torch finds the neighbour in floating point, which is safe for whole factors."""
    for axis, length in enumerate(x.shape[2:]):
        factor = factors[axis] if factors else (sizes or ())[axis] / length
        if factor % 1:
            raise ModelError(f"it is exact only for whole factors, and not for {factor:g}")
        x = x.repeat_interleave(int(factor), axis + 2)
    return x


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    dropout(query, dropout_p, training=True)
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    scale = 1 / math.sqrt(query.shape[-1]) if scale is None else scale
    scores = sums.matmul(query, key.mT).double().mul_(scale)
    if is_causal:
        mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril_()
    if mask is not None:
        scores = scores.masked_fill(~mask, -math.inf) if mask.dtype == torch.bool else scores + mask
    weights = softmax(scores, -1).nan_to_num_(0.0)  # a query that may see no key gives zeros
    return sums.matmul(weights, value.double()).to(query.dtype)
