"""A sensor's colour mosaic, stored as grey. Its colours lie in the highest frequencies, which a grey plane loses first.

So it is demosaiced and coded as RGB, and the decoder samples that again. That takes format 4, with one more chunk.
"""

import math
from fractions import Fraction

import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import StreamError

VERSION, COLOUR_VERSION = 4, 3
_LEAST_SIDE = 16
_SAMPLED_ROWS = 32
_MARGIN = 2
# In noise the ratio is 1, and strays by about 1 / √n over n pixels. A mosaic's must be so many times that higher still.
_LEAST_RATIO = Fraction(21, 20)
_CHANCE = 4


def green_parity(pixels: Tensor) -> int | None:
    """Of uint8 (C, H, W): that of row + column where the mosaic is green, or None if this is no mosaic.

    In a mosaic a pixel is more like those two away than those beside it, and only greens are like their diagonals.
    """
    channels, height, width = pixels.shape
    if channels > 1 or min(height, width) < _LEAST_SIDE:
        return None
    step = 2 * (height // (2 * _SAMPLED_ROWS) + 1)
    even_width = (width - 2) // 2 * 2
    first, second, third = (pixels[0, down : height - 2 + down : step].short() for down in range(3))
    others = first[:, 1:], first[:, 2:], second, third, second[:, 1:]
    gaps = torch.stack([other[:, :even_width] for other in others]) - first[:, :even_width]
    by_parity = gaps.abs().view(len(others), -1, 2).sum(1).tolist()
    across, two_across, down, two_down, _ = map(sum, by_parity)
    least_ratio = _LEAST_RATIO + Fraction(_CHANCE, math.isqrt(gaps[0].numel()))
    if across <= least_ratio * two_across or down <= least_ratio * two_down:
        return None
    return int(by_parity[-1][1] < by_parity[-1][0])


def _channels(pixels: Tensor, parity: int) -> Tensor:
    """uint8 (H, W): each pixel's own. Whichever colour shares the even rows with green counts as red."""
    row, column = (torch.arange(length, device=pixels.device).remainder(2).byte() for length in pixels.shape[1:])
    return torch.where(row[:, None] ^ column == parity, 1, 2 * row[:, None])


def _sum_around(plane: Tensor, *offsets: tuple[int, int]) -> Tensor:
    """Mirrored at the edges, which keeps the pattern."""
    height, width = plane.shape
    rows, columns = (
        last - (last - torch.arange(-_MARGIN, last + 1 + _MARGIN, device=plane.device).abs()).abs()
        for last in (height - 1, width - 1)
    )
    padded = plane[rows][:, columns]
    total = torch.zeros_like(plane)
    for down, across in offsets:
        total += padded[_MARGIN + down :, _MARGIN + across :][:height, :width]
    return total


def demosaiced(pixels: Tensor, parity: int) -> Tensor:
    """Green as by Malvar, He and Cutler (2004), and then the differences from it bilinearly. Own samples stay."""
    plane = pixels[0].short()
    channels = _channels(pixels, parity)
    near, far = ([(-k, 0), (k, 0), (0, -k), (0, k)] for k in (1, 2))
    estimate = 4 * plane + 2 * _sum_around(plane, *near) - _sum_around(plane, *far) + 4 >> 3
    green = torch.where(channels == 1, plane, estimate.clamp(0, 255))

    def interpolated(channel: int) -> Tensor:
        known = (plane - green) * (channels == channel)
        corners = _sum_around(known, (-1, -1), (-1, 1), (1, -1), (1, 1))
        return green + (4 * known + 2 * _sum_around(known, *near) + corners + 2 >> 2)

    return torch.stack([interpolated(0), green, interpolated(2)]).clamp(0, 255).byte()


def sampled(colour: Tensor, parity: int) -> Tensor:
    channels = _channels(colour, parity)
    (red, green, blue) = colour
    return torch.where(channels == 1, green, torch.where(channels == 0, red, blue))[None]


def wrapped(frame: Stream, parity: int | None, codes: tuple[bytes, ...]) -> Stream:
    """With no parity, an ordinary stream."""
    if parity is None:
        return frame._replace(codes=codes)
    return frame._replace(version=VERSION, codes=(bytes([parity]), *codes))


def unwrapped(stream: Stream) -> tuple[Stream, int | None]:
    """The stream of the RGB picture, and the parity; or any other stream, and None."""
    if stream.version != VERSION:
        return stream, None
    if stream.channels != 1 or stream.codes[:1] not in ((b"\0",), (b"\1",)):
        raise StreamError("damaged stream: it should be a mosaic, and is in colour or does not say where it is green")
    return stream._replace(version=COLOUR_VERSION, channels=3, codes=stream.codes[1:]), stream.codes[0][0]
