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


class Raster(NamedTuple):
    bands: np.ndarray  # (C, H, W), of any type
    alpha: np.ndarray | None  # (1, H, W)
    sampling: Sampling
    profile: bytes | None = None
    metadata: Metadata = Metadata()
    notices: tuple[str, ...] = ()
    orientation: int = 1  # EXIF's: how the samples must be turned to stand upright

    @classmethod
    def of(cls, picture: Picture) -> "Raster":
        sampling = picture.sampling or Sampling("grey" if len(picture.pixels) == 1 else "rgb")
        alpha = None if picture.alpha is None else as_array(picture.alpha)
        return cls(as_array(picture.pixels), alpha, sampling, picture.profile, picture.metadata, picture.notices)

    @classmethod
    def interleaved(cls, samples: np.ndarray, maximum: int | None = None) -> "Raster":
        """(H, W), or (H, W, C) with grey or RGB, and perhaps alpha."""
        bands = np.atleast_3d(samples).transpose(2, 0, 1)
        bands, alpha = (bands, None) if len(bands) % 2 else (bands[:-1], bands[-1:])
        stated = None if maximum == 256**samples.itemsize - 1 else maximum
        return cls(bands, alpha, Sampling("rgb" if len(bands) == 3 else "grey", samples.dtype.name, stated))

    def all_bands(self) -> np.ndarray:
        """(H, W, C), with alpha after the bands of the space."""
        first = SPACES[self.sampling.space]
        parts = [self.bands] if self.alpha is None else [self.bands[:first], self.alpha, self.bands[first:]]
        return np.stack([band for part in parts for band in part], 2)

    def upright(self) -> "Raster":
        orientation = self.orientation

        def turned(samples: np.ndarray) -> np.ndarray:
            samples = samples.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else samples
            return samples[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

        alpha = None if self.alpha is None else turned(self.alpha)
        metadata = exif.upright(self.metadata, orientation)
        return self._replace(bands=turned(self.bands), alpha=alpha, metadata=metadata, orientation=1)

    def exact(self) -> Picture:
        if self.bands.dtype.name not in SAMPLE_BYTES:
            raise ImageError(f"its samples are {self.bands.dtype.name}, and lossless keeps integers and floats")
        pixels, alpha = (
            None if array is None else torch.from_numpy(_for_torch(array)) for array in (self.bands, self.alpha)
        )
        assert pixels is not None
        sampling = None if is_ordinary(self.sampling, len(pixels)) else self.sampling
        return Picture(pixels, alpha, self.profile, self.notices, self.metadata, sampling)


def _for_torch(samples: np.ndarray) -> np.ndarray:
    """Writable, running forwards, and in this machine's byte order."""
    usable = samples.flags.c_contiguous and samples.flags.writeable and samples.dtype.isnative
    samples = samples if usable and min(samples.strides) >= 0 else np.array(samples, samples.dtype.name, order="C")
    return samples.view(samples.dtype.name)  # NumPy has two types of each 64-bit kind, and torch knows one


def type_name(dtype: np.dtype, maximum: int | None = None) -> str:
    if dtype.kind not in "iu":
        return "floating-point"
    return Sampling("grey", dtype.name, maximum).describe()


def depth_notice(what: str, most: int | None) -> str:
    """`most` is the greatest of 16-bit samples whose depth is not stated."""
    dark = most is not None and 0 < most.bit_length() <= _DARK_BITS
    remark = f"; the data fill only {(most or 0).bit_length()} bits, so it looks dark" * dark
    return f"{what}{remark}; {KEPT_BY_LOSSLESS} every sample"


def _rescaled(samples: np.ndarray, low: float, high: float) -> np.ndarray:
    result = np.empty(samples.shape, np.uint8)
    rows = max(1, _STRIP // samples[:, 0].size)
    for top in range(0, samples.shape[1], rows):
        part = samples[:, top : top + rows].astype(np.float64)
        result[:, top : top + rows] = np.nan_to_num(np.rint((part - low) * 255 / (high - low))).clip(0, 255)
    return result


def _range_of(samples: np.ndarray, maximum: int | None, has_gaps: bool) -> tuple[float, float]:
    """Black and white: those that the file states, or else the first usual pair that suits the samples."""
    if maximum:
        return -(maximum + 1.0) if samples.dtype.kind == "i" else 0.0, float(maximum)
    least, most = (float(samples.min()), float(samples.max())) if samples.size else (0.0, 0.0)
    if least >= 0 and most <= 1 and (samples.dtype.kind == "f" or least == most):
        return 0.0, 1.0 if samples.dtype.kind == "f" else 65535.0 if samples.dtype.name == "uint16" else 255.0
    if has_gaps and least < most:  # measurements, such as heights, for which zero means nothing
        return least, most
    if samples.dtype.name == "uint16" or (least >= 0 and 1 << _DARK_BITS <= most <= 65535):
        return 0.0, 65535.0
    return (0.0, 255.0) if least >= 0 and most <= 255 else (min(least, 0), max(most, 0))


def to_eight_bits(
    samples: np.ndarray, maximum: int | None, notices: list[str], valid: np.ndarray | None = None
) -> np.ndarray:
    """(C, H, W). Only the pixels that are `valid` set the range."""
    if samples.dtype == np.uint8 and maximum is None:
        return samples
    if samples.dtype.kind not in "iuf":
        raise ImageError(f"its samples are {samples.dtype.name}, which cannot be read as a picture")
    low, high = _range_of(samples if valid is None else samples[:, valid], maximum, valid is not None)
    what = f"{type_name(samples.dtype, maximum)} {'grey was' if len(samples) == 1 else 'samples were'} scaled to 8 bits"
    what += f", with {low:g} as black and {high:g} as white"
    unstated = int(samples.max()) if samples.dtype.name == "uint16" and not maximum and valid is None else None
    notices.append(depth_notice(what, unstated))
    if unstated is not None and len(samples) > 1:  # as Pillow reads such a PNG
        return (samples >> 8).astype(np.uint8)
    with np.errstate(all="ignore"):  # what is not valid may be anything
        return _rescaled(samples, low, high)


def _valid_pixels(bands: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """None if all are."""
    if no_data is None and bands.dtype.kind != "f":
        return None
    valid = np.isfinite(bands).all(0)
    if no_data is not None:
        with np.errstate(over="ignore"):
            valid &= (bands != no_data).any(0)
    return None if valid.all() else valid


def eight_bit_bands(raster: Raster, notices: list[str]) -> Raster:
    """Only the bands of its space, with alpha that is not multiplied in."""
    sampling = raster.sampling
    count = SPACES[raster.sampling.space]
    alpha = raster.alpha
    if len(raster.bands) > count:
        first, last = (number + (alpha is not None) for number in (count + 1, len(raster.bands)))
        which = (
            f"band {last} was" if first == last else f"bands {first} {'and' if last == first + 1 else 'to'} {last} were"
        )
        notices.append(f"{which} dropped, of {last}; {KEPT_BY_LOSSLESS} them all")
    valid = _valid_pixels(raster.bands[:count], raster.metadata.no_data)
    bands = to_eight_bits(raster.bands[:count], sampling.maximum, notices, valid)
    if alpha is not None and (alpha.dtype != np.uint8 or sampling.maximum):
        opaque = sampling.maximum or (
            np.nanmax(alpha, initial=1) if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max
        )
        alpha = (alpha >> 8).astype(np.uint8) if opaque == 65535 else _rescaled(np.nan_to_num(alpha), 0, opaque)
    if alpha is not None and sampling.premultiplied:
        bands = np.minimum(bands * np.uint16(255) // np.maximum(alpha, 1), 255).astype(np.uint8) * (alpha > 0)
    if valid is not None:
        bands = bands * valid
        alpha = (np.uint8(255) if alpha is None else alpha) * valid[None]
        notices.append(f"{np.count_nonzero(~valid):,} pixels have no data, and were made transparent")
    sampling = Sampling(sampling.space, palette=sampling.palette)
    metadata = raster.metadata._replace(no_data=None)
    return raster._replace(bands=bands, alpha=alpha, sampling=sampling, metadata=metadata)
