"""Measures a picture's texture, flat cells and loss from halving, on the CPU."""

import numpy as np

from smvq_torch._runtime.numba.jit import i32, kernel
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.learned.kernels.numba.samples import double, halved, to_samples
from smvq_torch.learned.plan import AQ_CELL, FLAT_CELL, MAX_CHROMA_DOWNSCALE, MAX_LUMA_DOWNSCALE
from smvq_torch.learned.planning.adaptive_quantisation import SCALES, SHADE_WEIGHTS, WINDOW, WINDOW_BITS, Texture
from smvq_torch.learned.planning.preanalysis import MIXED, Preanalysis
from smvq_torch.learned.scales import BLOCK
from smvq_torch.side_match.schedule import grid_of


@kernel
def _cell_colours(pixels: np.ndarray) -> np.ndarray:
    """Return `Preanalysis.colours`. The reading of a cell stops at the first line that differs."""
    channels, height, width = pixels.shape
    colours = np.empty((-(-height // FLAT_CELL), -(-width // FLAT_CELL)), np.int32)
    for i in range(colours.shape[0]):
        for j in range(colours.shape[1]):
            top = FLAT_CELL * i
            left = FLAT_CELL * j
            colour = 0
            differences = 0
            for channel in range(channels):
                first = pixels[channel, top, left]
                y = top
                colour |= first << 8 * channel
                while not differences and y < min(top + FLAT_CELL, height):
                    for value in pixels[channel, y, left : left + FLAT_CELL]:
                        differences |= value ^ first
                    y += 1
            colours[i, j] = MIXED if differences else colour
    return colours


@kernel
def _is_grey(pixels: np.ndarray) -> bool:
    for y in range(pixels.shape[1]):
        for channel in range(1, len(pixels)):
            differences = 0
            for x in range(pixels.shape[2]):
                differences |= pixels[channel, y, x] ^ pixels[0, y, x]
            if differences:
                return False
    return True


@kernel
def _block_errors(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared error between two planes in each 8×8 block."""
    errors = np.zeros((len(a) // BLOCK, a.shape[1] // BLOCK), np.int64)
    line = np.empty(a.shape[1], np.int32)
    for i in range(len(errors)):
        line[:] = 0
        for y in range(BLOCK * i, BLOCK * (i + 1)):
            for x in range(len(line)):
                difference = i32(a[y, x] - b[y, x])
                line[x] += difference * difference
        for x in range(len(line)):
            errors[i, x // BLOCK] += line[x]
    return errors


def _losses(pixels: np.ndarray, plane: int, times: int) -> list[np.ndarray]:
    """Halve a plane so many times, and return the energy that each halving loses in each block."""
    samples = to_samples(pixels, plane, BLOCK << times)
    losses = []
    for _ in range(times):
        half = halved(samples)
        again = np.empty_like(samples)
        double(half, again)
        losses.append(_block_errors(samples, again))
        samples = half
    return losses


@kernel
def _shades(pixels: np.ndarray, shades: np.ndarray) -> None:
    channels, height, width = pixels.shape
    red_weight, green_weight, blue_weight = SHADE_WEIGHTS
    for y in range(len(shades)):
        row = min(y, height - 1)
        line = shades[y]
        red = pixels[0, row]
        green = pixels[channels // 2, row]
        blue = pixels[channels - 1, row]
        for x in range(width):
            line[x] = red_weight * red[x] + green_weight * green[x] + blue_weight * blue[x]
        line[width:] = line[width - 1]


@kernel
def _means_of_quads(shades: np.ndarray) -> np.ndarray:
    means = np.empty((len(shades) // 2, shades.shape[1] // 2), np.int16)
    for y in range(len(means)):
        upper = shades[2 * y]
        lower = shades[2 * y + 1]
        line = means[y]
        for x in range(len(line)):
            line[x] = (upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]) >> 2
    return means


@kernel
def _windows(shades: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's variance and mean."""
    variances = np.empty((len(shades) // WINDOW, shades.shape[1] // WINDOW), np.int32)
    means = np.empty_like(variances)
    sums = np.empty(shades.shape[1], np.int32)  # down each column of a row of windows
    squares = np.empty(shades.shape[1], np.int32)
    for i in range(len(variances)):
        sums[:] = 0
        squares[:] = 0
        for y in range(WINDOW * i, WINDOW * (i + 1)):
            line = shades[y]
            for x in range(len(line)):
                sums[x] += line[x]
                squares[x] += i32(line[x]) * i32(line[x])
        for j in range(variances.shape[1]):
            total = energy = 0
            for x in range(WINDOW):
                total += sums[WINDOW * j + x]
                energy += squares[WINDOW * j + x]
            variances[i, j] = ((energy << WINDOW_BITS) - total * total) >> (2 * WINDOW_BITS)
            means[i, j] = total >> WINDOW_BITS
    return variances, means


def _texture(pixels: np.ndarray) -> Texture:
    shades = np.empty([count * AQ_CELL for count in grid_of(pixels.shape, AQ_CELL)], np.int16)
    _shades(pixels, shades)
    windows = [_windows(shades)]
    for _ in range(1, SCALES):
        shades = _means_of_quads(shades)
        windows.append(_windows(shades))
    variances, means = zip(*windows, strict=True)
    return Texture(variances, means[-1])


def preanalysis(pixels: np.ndarray) -> Preanalysis:
    if _is_grey(pixels):
        pixels = pixels[:1]
    planes, height, width = pixels.shape

    def losses_of(plane: int) -> list[np.ndarray]:
        return _losses(pixels, plane, MAX_CHROMA_DOWNSCALE if plane else MAX_LUMA_DOWNSCALE)

    losses = parallel_map(losses_of, range(planes), spread=True)
    return Preanalysis(
        size=(height, width),
        planes=planes,
        colours=_cell_colours(pixels),
        luma_loss=losses[0][0],
        chroma_losses=tuple(np.stack(at_one_size) for at_one_size in zip(*losses[1:], strict=True)),
        texture=_texture(pixels),
    )
