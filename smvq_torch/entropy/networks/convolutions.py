"""Linear layers and convolutions as exact matrix products. A convolution routine might use Winograd's or an FFT."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.entropy.networks.sums import Factor, as_input, matmul, product
from smvq_torch.entropy.networks.weights import rounded

_MOST_UNFOLDED = {"cpu": 1 << 20, "cuda": 1 << 26}  # numbers at once. On a CPU, they stay in its cache.
_MOST_INPUTS = {"cpu": 1 << 18, "cuda": 1 << 26}  # likewise, but at least one picture
_MOST_IN_STRIP = {"cpu": 1 << 20, "cuda": 1 << 26}  # inputs or outputs. A larger picture is cut into strips of rows.
_LEAST_STRIP_ROWS = 16  # so that little is done twice where strips overlap
Sizes = Sequence[int]


def _dense(x: Tensor, weights: Factor, bias: Tensor | None) -> Tensor:
    result = product(F.linear, as_input(x, -1), weights, terms=x.shape[-1]).to(x.dtype)
    return result if bias is None else result.add_(bias)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return _dense(x, rounded(weight, lambda matrix: matrix, "rows"), bias)


def by_columns(x: Tensor, weight: Tensor) -> Tensor:
    """x @ weight. Only a parameter is rounded as weights are, since other values may be masked data.

    A view of one does not count. Torch records the base of some views and not of others, and no bit may depend on that.
    """
    if not isinstance(weight, nn.Parameter):
        return matmul(x, weight)
    return _dense(x, rounded(weight, lambda matrix: matrix.mT.contiguous(), "columns"), None)


def _forwards(x: Tensor, matrices: Tensor, kernel: Sizes, stride: Sizes, dilation: Sizes) -> Tensor:
    """(N, channels, ...) and (groups, outputs, taps × inputs) -> (N, groups × outputs, ...), without padding."""
    groups, outputs, terms = matrices.shape
    windows = x.unflatten(1, (groups, -1)).movedim(2, -1).contiguous()  # channels last, so that long runs are copied
    for axis, (size, step, gap) in enumerate(zip(kernel, stride, dilation, strict=True), 2):
        windows = windows.unfold(axis, gap * (size - 1) + 1, step)[..., ::gap]
    windows = windows.movedim(2 + len(kernel), -1).transpose(0, 1)  # (groups, N, *places, *taps, inputs)
    count, rows, *others = windows.shape[1 : 2 + len(kernel)]
    result = x.new_empty(count, groups, outputs, rows, *others)
    rows_at_once = max(_MOST_UNFOLDED[x.device.type] // (groups * math.prod(others) * terms), 1)
    pictures_at_once = max(rows_at_once // rows, 1)
    for first, top in itertools.product(range(0, count, pictures_at_once), range(0, rows, rows_at_once)):
        pictures, strip = slice(first, first + pictures_at_once), slice(top, top + rows_at_once)
        unfolded = windows[:, pictures, strip].reshape(groups, -1, terms)
        part = result[pictures, :, :, strip].movedim(0, 2)
        part.copy_(torch.bmm(matrices, unfolded.mT).view_as(part))
    return result.flatten(1, 2)


def _transposed(x: Tensor, matrices: Tensor, kernel: Sizes, stride: Sizes, dilation: Sizes) -> Tensor:
    """As `_forwards`, but each input adds its products to a window of the output."""
    groups, outputs, _ = matrices.shape
    count, _, *places = x.shape
    inputs = x.unflatten(1, (groups, -1)).movedim(2, -1).transpose(0, 1).flatten(1, -2).contiguous()
    axes = list(zip(places, kernel, stride, dilation, strict=True))
    sizes = [step * (length - 1) + gap * (size - 1) + 1 for length, size, step, gap in axes]
    result = x.new_zeros(groups, count, *sizes, outputs)
    by_axis = [
        [slice(tap * gap, tap * gap + step * length, step) for tap in range(size)] for length, size, step, gap in axes
    ]
    for reached, matrix in zip(itertools.product(*by_axis), matrices.split(inputs.shape[-1], -1), strict=True):
        result[:, :, *reached] += torch.bmm(inputs, matrix.mT).view(groups, count, *places, outputs)
    return result.transpose(0, 1).movedim(-1, 2).flatten(1, 2)


def _rounded_product(multiply: Callable[[Tensor, Tensor], Tensor], weights: Factor, taps: int, x: Tensor) -> Tensor:
    """Round the inputs, and apply `_forwards` or `_transposed` exactly."""
    inputs = as_input(x.movedim(1, -1).contiguous(), -1)
    inputs = inputs._replace(values=inputs.values.movedim(-1, 1), norm=inputs.norm * taps**0.5)
    return product(multiply, inputs, weights, terms=weights.values.shape[-1]).to(x.dtype)


def _forwards_in_strips(convolve: Callable[[Tensor], Tensor], x: Tensor, rows: int, step: int, span: int) -> Tensor:
    """Convolve so many rows of the output at a time. A window reaches `span` rows below its first."""
    tops = range(0, x.shape[2] - span, rows * step)
    return torch.cat([convolve(x[:, :, top : top + rows * step + span]) for top in tops], 2)


def _transposed_in_strips(convolve: Callable[[Tensor], Tensor], x: Tensor, rows: int, step: int, span: int) -> Tensor:
    """Convolve so many rows of the input at a time, with the rows around them that add to the same outputs."""
    strips = []
    for top in range(0, x.shape[2], rows):
        above = min(span // step, top)
        strip = convolve(x[:, :, top - above : top + rows + 1])[:, :, above * step :]
        is_last = top + rows >= x.shape[2]
        strips.append(strip if is_last else strip[:, :, : rows * step])
    return torch.cat(strips, 2)


def _matrices(weight: Tensor, groups: int, transposed: bool) -> Tensor:
    """A convolution's weights as (groups, outputs, taps × inputs)."""
    grouped = weight.unflatten(0, (groups, -1))
    if transposed:
        grouped = grouped.transpose(1, 2)
    return grouped.movedim(2, -1).flatten(2).contiguous()


def _for_each_axis(values: Sizes, axes: int) -> list[int]:
    return list(values) * (axes // len(values))


def convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = (1,),
    padding: Sizes | str = (0,),
    dilation: Sizes = (1,),
    groups: int = 1,
    output_padding: Sizes | None = None,
) -> Tensor:
    """A convolution along any number of axes. It is transposed if it has an `output_padding`."""
    kernel = weight.shape[2:]
    if x.ndim == len(kernel) + 1:
        return convolution(x[None], weight, bias, stride, padding, dilation, groups, output_padding)[0]
    parts = x.split(max(_MOST_INPUTS[x.device.type] // max(x.shape[1:].numel(), 1), 1))
    if len(parts) > 1:
        arguments = weight, bias, stride, padding, dilation, groups, output_padding
        return torch.cat([convolution(part, *arguments) for part in parts])
    is_pointwise = {*kernel, *stride, groups} == {1} and not any(padding) and output_padding is None
    most_in_strip = _MOST_IN_STRIP[x.device.type]
    if is_pointwise and x.numel() <= most_in_strip:  # as in GDN, and in a context model's many small calls
        weights = rounded(weight, lambda kernels: kernels.flatten(1), "pointwise")
        return _dense(x.movedim(1, -1), weights, bias).movedim(-1, 1).contiguous()
    stride = _for_each_axis(stride, len(kernel))
    dilation = _for_each_axis(dilation, len(kernel))
    spans = [gap * (size - 1) for size, gap in zip(kernel, dilation, strict=True)]
    if padding == "same":
        margins = [(span // 2, span - span // 2) for span in spans]
    else:
        margins = [(size, size) for size in _for_each_axis([0] if isinstance(padding, str) else padding, len(kernel))]
    transposed = output_padding is not None
    channels = len(weight) if transposed else groups * weight.shape[1]
    if x.shape[1] != channels:
        raise RuntimeError(f"the convolution takes {channels} channels, and its input's shape is {tuple(x.shape)}")

    weights = rounded(weight, partial(_matrices, groups=groups, transposed=transposed), (groups, transposed))
    if not transposed:
        x = F.pad(x, [margin for pair in reversed(margins) for margin in pair])
    multiply = partial(_transposed if transposed else _forwards, kernel=kernel, stride=stride, dilation=dilation)
    convolve = partial(_rounded_product, multiply, weights, math.prod(kernel))
    widest = max(channels, weights.values.shape[:2].numel())
    rows = max(most_in_strip // max(widest * x.shape[3:].numel(), 1), _LEAST_STRIP_ROWS)
    if x.shape[2] <= rows + spans[0]:
        result = convolve(x)
    else:
        in_strips = _transposed_in_strips if transposed else _forwards_in_strips
        result = in_strips(convolve, x, rows, stride[0], spans[0])
    if output_padding is not None:
        extras = _for_each_axis(output_padding, len(kernel))
        margins = [(-before, extra - after) for (before, after), extra in zip(margins, extras, strict=True)]
        result = F.pad(result, [margin for pair in reversed(margins) for margin in pair])
    result = result.contiguous()
    return result if bias is None else result.add_(bias.view(-1, *[1] * len(kernel)))


def transposed_convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = (1,),
    padding: Sizes = (0,),
    output_padding: Sizes = (0,),
    groups: int = 1,
    dilation: Sizes = (1,),
) -> Tensor:
    return convolution(x, weight, bias, stride, padding, dilation, groups, output_padding)
