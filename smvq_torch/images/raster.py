"""Holds a file's samples as they are stored, and makes either an exact picture or an 8-bit one of them."""

from typing import NamedTuple

import numpy as np
import torch

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, SPACES, Sampling, is_ordinary
from smvq_torch.errors import ImageError
from smvq_torch.images import exif
from smvq_torch.images.notices import KEPT_BY_LOSSLESS
from smvq_torch.images.picture import Picture

_STRIP = 1 << 20  # samples converted at once
_DARK_BITS = 14  # 16-bit data that fill no more look dark
_WHITE_16 = 65535
# EXIF's orientations that reverse the rows, and the columns, after any transposing.
_FLIPPING_ROWS = (3, 4, 7, 8)
_FLIPPING_COLUMNS = (2, 3, 6, 7)


class Raster(NamedTuple):
    bands: np.ndarray  # (C, H, W), of any type
    alpha: np.ndarray | None  # (1, H, W)
    sampling: Sampling
    profile: bytes | None = None
    metadata: Metadata = Metadata()
    notices: tuple[str, ...] = ()
    orientation: int = exif.UPRIGHT  # EXIF's: how the samples must be turned to stand upright

    @classmethod
    def of(cls, picture: Picture) -> "Raster":
        sampling = picture.sampling or Sampling("grey" if len(picture.pixels) == 1 else "rgb")
        alpha = None if picture.alpha is None else as_array(picture.alpha)
        bands = as_array(picture.pixels)
        return cls(bands, alpha, sampling, profile=picture.profile, metadata=picture.metadata, notices=picture.notices)

    @classmethod
    def interleaved(cls, samples: np.ndarray, maximum: int | None = None) -> "Raster":
        """Make a raster of samples that are (H, W), or (H, W, C) with grey or RGB and perhaps alpha."""
        bands = np.atleast_3d(samples).transpose(2, 0, 1)
        alpha = None
        if len(bands) % 2 == 0:
            bands, alpha = bands[:-1], bands[-1:]
        if maximum == 256**samples.itemsize - 1:  # the type says as much
            maximum = None
        space = "rgb" if len(bands) == 3 else "grey"
        return cls(bands, alpha, Sampling(space, samples.dtype.name, maximum))

    def all_bands(self) -> np.ndarray:
        """Return the samples as (H, W, C), with alpha after the bands of the space."""
        bands = list(self.bands)
        if self.alpha is not None:
            bands.insert(SPACES[self.sampling.space], self.alpha[0])
        return np.stack(bands, axis=2)

    def upright(self) -> "Raster":
        """Turn the samples as the orientation says, and make the metadata fit."""
        bands = _turned(self.bands, self.orientation)
        alpha = None if self.alpha is None else _turned(self.alpha, self.orientation)
        metadata = exif.upright(self.metadata, self.orientation)
        return self._replace(bands=bands, alpha=alpha, metadata=metadata, orientation=exif.UPRIGHT)

    def exact(self) -> Picture:
        """Return the picture that has these very samples."""
        if self.bands.dtype.name not in SAMPLE_BYTES:
            raise ImageError(f"its samples are {self.bands.dtype.name}, and lossless keeps integers and floats")
        pixels = _as_tensor(self.bands)
        alpha = None if self.alpha is None else _as_tensor(self.alpha)
        sampling = None if is_ordinary(self.sampling, len(pixels)) else self.sampling
        return Picture(
            pixels, alpha, profile=self.profile, notices=self.notices, metadata=self.metadata, sampling=sampling
        )


def _turned(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in exif.TRANSPOSING:
        samples = samples.swapaxes(1, 2)
    if orientation in _FLIPPING_ROWS:
        samples = samples[:, ::-1]
    if orientation in _FLIPPING_COLUMNS:
        samples = samples[:, :, ::-1]
    return samples


def _as_tensor(samples: np.ndarray) -> torch.Tensor:
    """Wrap the samples. They are copied unless they are writable, run forwards and have this machine's byte order."""
    usable = samples.flags.c_contiguous and samples.flags.writeable and samples.dtype.isnative
    if not usable or min(samples.strides) < 0:
        samples = np.array(samples, samples.dtype.name, order="C")
    # NumPy has two types of each 64-bit kind, and torch knows one.
    return torch.from_numpy(samples.view(samples.dtype.name))


def type_name(dtype: np.dtype, maximum: int | None = None) -> str:
    if dtype.kind not in "iu":
        return "floating-point"
    return Sampling("grey", dtype.name, maximum).describe()


def depth_notice(what: str, most: int | None) -> str:
    """Word the notice that samples lost depth. `most` is the greatest of 16-bit samples whose depth is not stated."""
    if most and most.bit_length() <= _DARK_BITS:
        what += f"; the data fill only {most.bit_length()} bits, so it looks dark"
    return f"{what}; {KEPT_BY_LOSSLESS} every sample"


def _rescaled(samples: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map `low` to 0 and `high` to 255, a strip of rows at a time."""
    result = np.empty(samples.shape, np.uint8)
    rows = max(1, _STRIP // samples[:, 0].size)
    for top in range(0, samples.shape[1], rows):
        part = samples[:, top : top + rows].astype(np.float64)
        levels = np.rint((part - low) * 255 / (high - low))
        result[:, top : top + rows] = np.nan_to_num(levels).clip(0, 255)
    return result


def _range_of(samples: np.ndarray, maximum: int | None, has_gaps: bool) -> tuple[float, float]:
    """Return black and white: those that the file states, or else the first usual pair that suits the samples."""
    if maximum:
        black = -(maximum + 1.0) if samples.dtype.kind == "i" else 0.0
        return black, float(maximum)
    least, most = (float(samples.min()), float(samples.max())) if samples.size else (0.0, 0.0)
    if samples.dtype.kind == "f" and least >= 0 and most <= 1:
        return 0.0, 1.0
    if has_gaps and least < most:  # measurements, such as heights, for which zero means nothing
        return least, most
    fills_sixteen_bits = least >= 0 and (1 << _DARK_BITS) <= most <= _WHITE_16
    if samples.dtype.name == "uint16" or fills_sixteen_bits:
        return 0.0, _WHITE_16
    if least >= 0 and most <= 255:
        return 0.0, 255.0
    return min(least, 0), max(most, 0)


def to_eight_bits(
    samples: np.ndarray, maximum: int | None, notices: list[str], valid: np.ndarray | None = None
) -> np.ndarray:
    """Scale (C, H, W) samples to uint8, and add a notice of that. Only the pixels that are `valid` set the range."""
    if samples.dtype == np.uint8 and maximum is None:
        return samples
    if samples.dtype.kind not in "iuf":
        raise ImageError(f"its samples are {samples.dtype.name}, which cannot be read as a picture")
    measured = samples if valid is None else samples[:, valid]
    low, high = _range_of(measured, maximum, has_gaps=valid is not None)
    subject = "grey was" if len(samples) == 1 else "samples were"
    what = (
        f"{type_name(samples.dtype, maximum)} {subject} scaled to 8 bits, with {low:g} as black and {high:g} as white"
    )
    is_plain_sixteen_bit = samples.dtype.name == "uint16" and not maximum and valid is None
    notices.append(depth_notice(what, most=int(samples.max()) if is_plain_sixteen_bit else None))
    if is_plain_sixteen_bit and len(samples) > 1:  # as Pillow reads such a PNG
        return (samples >> 8).astype(np.uint8)
    with np.errstate(all="ignore"):  # what is not valid may be anything
        return _rescaled(samples, low, high)


def _valid_pixels(bands: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """Return an (H, W) mask of the pixels that are finite and have data, or None if all of them do."""
    if no_data is None and bands.dtype.kind != "f":
        return None
    valid = np.isfinite(bands).all(0)
    if no_data is not None:
        with np.errstate(over="ignore"):
            valid &= (bands != no_data).any(0)
    return None if valid.all() else valid


def _dropped_bands_notice(raster: Raster) -> str:
    """Name the bands beyond those of the space. They count from 1, and alpha comes before them."""
    first = SPACES[raster.sampling.space] + 1
    last = len(raster.bands)
    if raster.alpha is not None:
        first += 1
        last += 1
    if last == first:
        which = f"band {last} was"
    elif last == first + 1:
        which = f"bands {first} and {last} were"
    else:
        which = f"bands {first} to {last} were"
    return f"{which} dropped, of {last}; {KEPT_BY_LOSSLESS} them all"


def _eight_bit_alpha(alpha: np.ndarray, maximum: int | None) -> np.ndarray:
    if maximum:
        opaque = maximum
    elif alpha.dtype == np.uint8:
        return alpha
    elif alpha.dtype.kind == "f":
        opaque = np.nanmax(alpha, initial=1)
    else:
        opaque = np.iinfo(alpha.dtype).max
    if opaque == _WHITE_16:
        return (alpha >> 8).astype(np.uint8)
    return _rescaled(np.nan_to_num(alpha), low=0, high=opaque)


def _unmultiplied(bands: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Divide 8-bit colours by their alpha. Those that it hides become black."""
    straight = bands * np.uint16(255) // np.maximum(alpha, 1)
    return np.minimum(straight, 255).astype(np.uint8) * (alpha > 0)


def eight_bit_bands(raster: Raster, notices: list[str]) -> Raster:
    """Reduce a raster to 8 bits, the bands of its space and straight alpha, and add a notice of each loss."""
    sampling = raster.sampling
    count = SPACES[sampling.space]
    if len(raster.bands) > count:
        notices.append(_dropped_bands_notice(raster))
    valid = _valid_pixels(raster.bands[:count], raster.metadata.no_data)
    bands = to_eight_bits(raster.bands[:count], sampling.maximum, notices, valid)
    alpha = raster.alpha
    if alpha is not None:
        alpha = _eight_bit_alpha(alpha, sampling.maximum)
        if sampling.premultiplied:
            bands = _unmultiplied(bands, alpha)
    if valid is not None:
        bands = bands * valid
        opacity = np.uint8(255) if alpha is None else alpha
        alpha = opacity * valid[None]
        notices.append(f"{np.count_nonzero(~valid):,} pixels have no data, and were made transparent")
    sampling = Sampling(sampling.space, palette=sampling.palette)
    metadata = raster.metadata._replace(no_data=None)
    return raster._replace(bands=bands, alpha=alpha, sampling=sampling, metadata=metadata)
