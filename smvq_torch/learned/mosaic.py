"""A sensor's colour mosaic, stored as grey. Its colours lie in the highest frequencies, which a grey plane loses first.

So it is demosaiced and coded as RGB, and the decoder samples that again. That takes format 4, with one more chunk.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import StreamError
from smvq_torch.learned.scales import rounded

VERSION = 4
COLOUR_VERSION = 3  # the format of the RGB picture inside
_RED, _GREEN, _BLUE = range(3)
_LEAST_SIDE = 16
_SAMPLED_ROWS = 32
# In a mosaic, pixels that touch differ more than pixels two apart. In noise the ratio of those differences is 1, and
# strays by about 1 / √n over n pixels. A mosaic's must pass _LEAST_RATIO by _CHANCE times that.
_LEAST_RATIO = Fraction(21, 20)
_CHANCE = 4
# A pixel's neighbours, as rows down and columns across.
_NEAR = ((-1, 0), (1, 0), (0, -1), (0, 1))
_FAR = ((-2, 0), (2, 0), (0, -2), (0, 2))
_CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))
_MARGIN = 2  # the furthest that they reach


def green_parity(pixels: Tensor) -> int | None:
    """Return the parity of row + column at which uint8 (C, H, W) pixels are green, or None if they are no mosaic.

    In a mosaic a pixel is more like those two away than those beside it, and only greens are like their diagonals.
    """
    channels, height, width = pixels.shape
    if channels > 1 or min(height, width) < _LEAST_SIDE:
        return None
    stride = 2 * (height // (2 * _SAMPLED_ROWS) + 1)  # even, so that only even rows are sampled
    even_width = (width - 2) // 2 * 2
    rows = pixels[0, : height - 2 : stride].short()
    below = pixels[0, 1 : height - 1 : stride].short()
    two_below = pixels[0, 2:height:stride].short()
    neighbours = rows[:, 1:], rows[:, 2:], below, two_below, below[:, 1:]
    gaps = torch.stack([neighbour[:, :even_width] for neighbour in neighbours]) - rows[:, :even_width]
    # Each of these is a pair: the sum over the even columns, and that over the odd ones.
    across, two_across, down, two_down, diagonal = gaps.abs().view(len(neighbours), -1, 2).sum(1).tolist()
    least_ratio = _LEAST_RATIO + Fraction(_CHANCE, math.isqrt(gaps[0].numel()))
    if sum(across) <= least_ratio * sum(two_across) or sum(down) <= least_ratio * sum(two_down):
        return None
    return 1 if diagonal[1] < diagonal[0] else 0


def _channels(pixels: Tensor, parity: int) -> Tensor:
    """Return each pixel's channel in the mosaic, uint8 (H, W). The colour in the even rows counts as red."""
    _, height, width = pixels.shape
    row_parity = torch.arange(height, device=pixels.device).remainder(2).byte()[:, None]
    column_parity = torch.arange(width, device=pixels.device).remainder(2).byte()
    is_green = (row_parity ^ column_parity) == parity
    return torch.where(is_green, _GREEN, _BLUE * row_parity)


def _mirrored(length: int, device: torch.device) -> Tensor:
    """Return the indices from -_MARGIN to length + _MARGIN, reflected at both ends."""
    last = length - 1
    indices = torch.arange(-_MARGIN, length + _MARGIN, device=device).abs()
    return last - (last - indices).abs()


def _sum_around(plane: Tensor, offsets: Sequence[tuple[int, int]]) -> Tensor:
    """Sum each pixel's neighbours at these offsets. The plane is mirrored at its edges, which keeps the pattern."""
    height, width = plane.shape
    rows = _mirrored(height, plane.device)
    columns = _mirrored(width, plane.device)
    padded = plane[rows][:, columns]
    total = torch.zeros_like(plane)
    for down, across in offsets:
        top, left = _MARGIN + down, _MARGIN + across
        total += padded[top : top + height, left : left + width]
    return total


def demosaiced(pixels: Tensor, parity: int) -> Tensor:
    """Turn a mosaic into RGB, in which each pixel keeps the sample that it had.

    Green is interpolated as by Malvar, He and Cutler (2004), and then the differences from it bilinearly.
    """
    plane = pixels[0].short()
    channels = _channels(pixels, parity)
    eighths = 4 * plane + 2 * _sum_around(plane, _NEAR) - _sum_around(plane, _FAR)
    green = torch.where(channels == _GREEN, plane, rounded(eighths, 3).clamp(0, 255))

    def interpolated(channel: int) -> Tensor:
        known = (plane - green) * (channels == channel)
        quarters = 4 * known + 2 * _sum_around(known, _NEAR) + _sum_around(known, _CORNERS)
        return green + rounded(quarters, 2)

    return torch.stack([interpolated(_RED), green, interpolated(_BLUE)]).clamp(0, 255).byte()


def sampled(colour: Tensor, parity: int) -> Tensor:
    """Turn RGB into a mosaic, (1, H, W)."""
    channels = _channels(colour, parity)
    red, green, blue = colour
    red_or_blue = torch.where(channels == _RED, red, blue)
    return torch.where(channels == _GREEN, green, red_or_blue)[None]


def wrapped(frame: Stream, parity: int | None, codes: tuple[bytes, ...]) -> Stream:
    """Put the codes into their frame: as a mosaic if there is a parity, and else as an ordinary stream."""
    if parity is None:
        return frame._replace(codes=codes)
    return frame._replace(version=VERSION, codes=(bytes([parity]), *codes))


def unwrapped(stream: Stream) -> tuple[Stream, int | None]:
    """Return the stream of a mosaic's RGB picture, and its parity. Any other stream comes back with None."""
    if stream.version != VERSION:
        return stream, None
    if stream.channels != 1 or stream.codes[:1] not in ((b"\0",), (b"\1",)):
        raise StreamError("damaged stream: it should be a mosaic, and is in colour or does not say where it is green")
    parity = stream.codes[0][0]
    return stream._replace(version=COLOUR_VERSION, channels=3, codes=stream.codes[1:]), parity
