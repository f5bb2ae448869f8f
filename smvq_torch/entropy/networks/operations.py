"""The operations that an exact network may use, by their names in `torch.ops.aten`. Any other is refused.

`NATIVE` lists those that run as they are, under the reason why they give the same bits on a CPU and on CUDA.
`REWRITTEN` gives the others a form that is made of native ones, of `functions` and of `sums`.

Two things are left open: the sign of a zero, on which `max` and BLAS libraries differ, and the bits of a NaN. Only a
division could see that sign, so a divisor's zeros are made positive, as those of the network's outputs are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smvq_torch.entropy import functions
from smvq_torch.entropy.networks import convolutions, layers, sums
from smvq_torch.errors import ModelError

aten = torch.ops.aten
Number = Tensor | float
Dimensions = Sequence[int] | int | None
_MOST_ELEMENTS = {"cpu": 1 << 17, "cuda": 1 << 24}  # that a function takes at once

NATIVE = {
    "They move or choose values, and compute none.": """
        alias broadcast_tensors broadcast_to cat chunk clone concat constant_pad_nd contiguous detach diagonal
        embedding expand expand_as flatten flip gather im2col index index_select item lift_fresh masked_fill
        masked_select meshgrid movedim mT narrow nonzero numpy_T one_hot pad permute pixel_shuffle pixel_unshuffle
        repeat repeat_interleave reshape reshape_as roll select slice split split_with_sizes squeeze stack swapaxes t
        take_along_dim tensor_split tile transpose tril triu unbind unflatten unfold unsqueeze view view_as where
        resolve_conj resolve_neg _has_compatible_shallow_copy_type
    """,
    "They fill a tensor with a constant, which the host rounds.": """
        eye fill full full_like new_full new_ones new_zeros ones ones_like scalar_tensor zero zeros zeros_like
    """,
    "They compare, and of equal values the first wins on every device.": """
        adaptive_max_pool1d adaptive_max_pool2d all amax amin any argmax argmin bucketize clamp clamp_max clamp_min clip
        eq equal ge gt hardtanh is_nonzero isfinite isinf isnan le lt max max_pool1d max_pool2d max_pool3d maximum min
        minimum nan_to_num ne relu relu6 searchsorted threshold
    """,
    "They work on whole numbers or on single bits.": """
        __and__ __iand__ __ior__ __lshift__ __or__ __rshift__ __xor__ abs bitwise_and bitwise_not bitwise_or bitwise_xor
        ceil floor logical_and logical_not logical_or neg sign trunc
    """,
    "An output is one IEEE 754 operation, with nothing to fuse. CUDA, too, first rounds a Python number.": """
        diff leaky_relu mul outer prelu square
    """,
}


def _floats(x: Tensor) -> Tensor:
    return x if x.is_floating_point() else x.float()


def _in_float64(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def rewritten(x: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
        return function(x.double(), *arguments, **keywords).to(_floats(x).dtype)

    return rewritten


def _elementwise(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """As `_in_float64`, but a large tensor goes in parts, since each of a function's steps makes a float64 copy."""
    whole = _in_float64(function)

    def rewritten(x: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
        count = -(-x.numel() // _MOST_ELEMENTS[x.device.type])
        if count <= 1:
            return whole(x, *arguments, **keywords)
        result = torch.empty_like(x, dtype=_floats(x).dtype)
        axis = x.shape.index(max(x.shape))
        for part, target in zip(x.chunk(count, axis), result.chunk(count, axis), strict=True):
            target.copy_(whole(part, *arguments, **keywords))
        return result

    return rewritten


def _refuse_unless(is_exact: object, reason: str) -> None:
    if not is_exact:
        raise ModelError(reason)


def _add(x: Tensor, other: Number, alpha: float = 1) -> Tensor:
    """With a factor, torch would fuse the two steps on some processors."""
    return x + (other if alpha == 1 else other * alpha)


def _subtract(x: Number, other: Number, alpha: float = 1) -> Any:
    return x - (other if alpha == 1 else other * alpha)


def _divide(x: Number, other: Number, rounding_mode: str | None = None) -> Tensor:
    """The divisor goes to the device, since CUDA would multiply by the reciprocal of a number on the host."""
    dtype = torch.result_type(x, other)
    if rounding_mode is not None:
        _refuse_unless(not dtype.is_floating_point, "it rounds differently on devices; round the quotient instead")
        return torch.div(x, other, rounding_mode=rounding_mode)
    dtype = dtype if dtype.is_floating_point else torch.float32
    device = max((value for value in (x, other) if isinstance(value, Tensor)), key=lambda value: value.ndim).device
    dividend, divisor = (torch.as_tensor(value, dtype=dtype, device=device) for value in (x, other))
    return dividend / (divisor + 0.0)


def _power(x: Number, exponent: Number) -> Tensor:
    if isinstance(x, Tensor) and not isinstance(exponent, Tensor) and exponent in (1, 2, 3, 4):
        result = x.to(torch.result_type(x, exponent), copy=True)
        for _ in range(int(exponent) - 1):
            result *= x
        return result
    dtype = torch.result_type(x, exponent)
    if not dtype.is_floating_point:
        return aten.pow(x, exponent)
    device = next(value for value in (x, exponent) if isinstance(value, Tensor)).device
    base, power = (torch.as_tensor(value, dtype=torch.float64, device=device) for value in (x, exponent))
    magnitude = functions.exp(functions.log(base.abs()) * power)
    is_odd = power * 0.5 != (power * 0.5).round()
    of_negative = torch.where(is_odd, -magnitude, magnitude).masked_fill_(power != power.round(), torch.nan)
    is_one = (power == 0) | (base == 1)
    return torch.where(base < 0, of_negative, magnitude).masked_fill_(is_one, 1).to(dtype)


def _round(x: Tensor, decimals: int = 0) -> Tensor:
    _refuse_unless(decimals == 0, "it is exact only without `decimals`")
    return x.round()


def _on_integers(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def checked(*arguments: Any, **keywords: Any) -> Tensor:
        result = operation(*arguments, **keywords)
        _refuse_unless(not result.is_floating_point(), "it is exact only on integers")
        return result

    return checked


def _reduction(reduce: Callable[[Tensor, list[int]], Tensor]) -> Callable[..., Tensor]:
    def rewritten(x: Tensor, dim: Dimensions = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
        if not x.ndim:
            return rewritten(x[None], dtype=dtype)
        dimensions = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
        result = reduce(x if x.is_floating_point() else x.double(), dimensions).to(dtype or x.dtype)
        return result if keepdim else result.squeeze(dimensions)

    return rewritten


def _sum(x: Tensor, *arguments: Any, dtype: torch.dtype | None = None) -> Tensor:
    if (dtype or x.dtype).is_floating_point:
        return _reduction(sums.total)(x, *arguments, dtype=dtype)
    return aten.sum(x, *arguments, dtype=dtype)


def _variance(
    x: Tensor, dim: Dimensions = None, unbiased: bool = True, keepdim: bool = False, correction: float | None = None
) -> Tensor:
    if isinstance(dim, bool):  # one of torch's forms takes only `unbiased`
        return _variance(x, unbiased=dim)
    lost = int(unbiased) if correction is None else correction

    def reduce(x: Tensor, dimensions: list[int]) -> Tensor:
        squares = sums.total((x - sums.mean(x, dimensions)).square_(), dimensions)
        terms = x.numel() // max(squares.numel(), 1)
        return sums.divided(squares, max(terms - lost, 0))

    return _reduction(reduce)(x, dim, keepdim)


def _norm(x: Tensor, order: float | None = 2, *arguments: Any, **keywords: Any) -> Tensor:
    _refuse_unless(order in (None, 2), "only the Euclidean norm is exact")
    root = _reduction(lambda x, dimensions: functions.sqrt(sums.total(x.double().square(), dimensions)))
    return root(x, *arguments, **keywords)


def _softmax(x: Tensor, dimension: int, dtype: torch.dtype | None = None) -> Tensor:
    return layers.softmax(x.double(), dimension).to(dtype or x.dtype)


def _log_softmax(x: Tensor, dimension: int, dtype: torch.dtype | None = None) -> Tensor:
    return layers.log_softmax(x.double(), dimension).to(dtype or x.dtype)


def _added_product(multiply: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def rewritten(bias: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        result = multiply(left, right)
        result = result if alpha == 1 else result.mul_(alpha)
        return _add(result, bias, beta) if beta else result

    return rewritten


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    return sums.matmul(left, right) if left.is_floating_point() else left @ right


def _einsum(equation: str, operands: Sequence[Tensor], path: object = None) -> Tensor:
    _refuse_unless(len(operands) == 2, "it is exact only for two operands")
    return sums.einsum(equation, *operands)


def _arange(*arguments: float, **settings: Any) -> Tensor:
    numbers = aten.arange(*arguments, **settings)
    if not numbers.is_floating_point():
        return numbers
    start = arguments[0] if len(arguments) > 1 else 0
    step = arguments[2] if len(arguments) > 2 else 1
    return (torch.arange(len(numbers), device=numbers.device).double() * step + start).to(numbers.dtype)


def _checked_cast(operation: Callable[..., Tensor], source: int) -> Callable[..., Tensor]:
    """A float that no integer of the new type stands for is cast in a different way by each processor."""

    def checked(*arguments: Any, **keywords: Any) -> Tensor:
        result = operation(*arguments, **keywords)
        x = arguments[source]
        if isinstance(x, Tensor) and x.is_floating_point() and not result.is_floating_point():
            fits = result.dtype == torch.bool or (result == x.to(result.device).double().trunc()).all()
            _refuse_unless(fits, f"a value does not fit {result.dtype}")
        return result

    return checked


def _index_put(x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False) -> Tensor:
    _refuse_unless(not accumulate, "it adds in any order")
    result = aten.index_put(x, indices, values)
    written = aten.index(result, indices)
    _refuse_unless((written.isnan() | (written == values)).all(), "it writes two values to one place, in any order")
    return result


REWRITTEN: dict[str, Callable[..., Any]] = {
    # Arithmetic.
    "add": _add,
    "sub": _subtract,
    "rsub": lambda x, other, alpha=1: _subtract(other, x, alpha),
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "reciprocal": partial(_divide, 1),
    "addcmul": lambda x, left, right, value=1: _add(x, left * right, value),
    "lerp": lambda start, end, weight: start + (end - start) * weight,
    "pow": _power,
    "round": _round,
    "remainder": _on_integers(aten.remainder),
    "cumsum": _on_integers(aten.cumsum),
    # Functions and activations.
    **{name: _elementwise(getattr(functions, name)) for name in ("exp", "expm1", "log", "log1p", "sqrt")},
    **{name: _elementwise(getattr(functions, name)) for name in ("cos", "erf", "erfc", "sigmoid", "sin", "tanh")},
    **{name: _elementwise(getattr(layers, name)) for name in ("elu", "gelu", "hardsigmoid", "selu", "softplus")},
    "glu": _in_float64(layers.glu),
    "log2": _elementwise(lambda x: functions.log(x) * functions.LOG2_E),
    "rsqrt": _elementwise(lambda x: functions.sqrt(x).reciprocal_()),
    "celu": _elementwise(lambda x, alpha=1.0: layers.elu(x, alpha, input_scale=1 / alpha)),
    "hardswish": _elementwise(lambda x: x * layers.hardsigmoid(x)),
    "log_sigmoid": _elementwise(lambda x: -functions.softplus(-x)),
    "mish": _elementwise(lambda x: x * functions.tanh(functions.softplus(x))),
    "silu": _elementwise(lambda x: x * functions.sigmoid(x)),
    # Sums.
    "sum": _sum,
    "mean": _reduction(sums.mean),
    "var": _variance,
    "std": _in_float64(lambda *arguments, **keywords: functions.sqrt(_variance(*arguments, **keywords))),
    "linalg_vector_norm": _norm,
    "logsumexp": _in_float64(layers.logsumexp),
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    # Products.
    "linear": convolutions.linear,
    **dict.fromkeys(["matmul", "mm", "bmm"], _matmul),
    "addmm": _added_product(convolutions.by_columns),
    "baddbmm": _added_product(_matmul),
    "einsum": _einsum,
    **dict.fromkeys(["conv1d", "conv2d", "conv3d"], convolutions.convolution),
    **dict.fromkeys(["conv_transpose1d", "conv_transpose2d", "conv_transpose3d"], convolutions.transposed_convolution),
    "scaled_dot_product_attention": layers.attention,
    # Norms, pooling and dropout.
    "batch_norm": layers.batch_norm,
    "group_norm": layers.group_norm,
    "layer_norm": layers.layer_norm,
    "rms_norm": layers.rms_norm,
    "_weight_norm": layers.weight_norm,
    "avg_pool1d": partial(layers.average_pool, 1),
    "avg_pool2d": partial(layers.average_pool, 2),
    **dict.fromkeys(["adaptive_avg_pool1d", "adaptive_avg_pool2d"], layers.adaptive_average_pool),
    **dict.fromkeys(["upsample_nearest1d", "upsample_nearest2d"], layers.nearest),
    **dict.fromkeys(["dropout", "feature_dropout"], layers.dropout),
    # Making, casting and writing tensors.
    "arange": _arange,
    "empty": lambda size, memory_format=None, **settings: aten.zeros(size, **settings),
    "empty_like": aten.zeros_like,
    "new_empty": aten.new_zeros,
    "to": _checked_cast(aten.to, source=0),
    "type_as": _checked_cast(aten.type_as, source=0),
    "_to_copy": _checked_cast(aten._to_copy, source=0),
    "copy": _checked_cast(aten.copy, source=1),
    "index_put": _index_put,
}
