"""Holds a file's samples as they are stored, and makes either an exact picture or an 8-bit one of them."""

from typing import NamedTuple

import numpy as np
import torch

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, SPACES, Sampling, is_ordinary
from smvq_torch.errors import ImageError
from smvq_torch.images import exif
from smvq_torch.images.picture import Picture
from smvq_torch.runtime.devices.transfer import as_array

KEPT_BY_LOSSLESS = "--lossless keeps"
_STRIP = 1 << 20  # samples converted at once
_DARK_BITS = 14  # 16-bit data that fill no more look dark


class Raster(NamedTuple):
    bands: np.ndarray  # (C, H, W), of any type
    alpha: np.ndarray | None  # (1, H, W)
    sampling: Sampling
    profile: bytes | None = None
    metadata: Metadata = Metadata()
    notices: tuple[str, ...] = ()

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

    def upright(self, orientation: int) -> "Raster":
        """Turned as an EXIF orientation says."""

        def turned(samples: np.ndarray) -> np.ndarray:
            samples = samples.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else samples
            return samples[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

        alpha = None if self.alpha is None else turned(self.alpha)
        return self._replace(bands=turned(self.bands), alpha=alpha, metadata=exif.upright(self.metadata, orientation))

    def exact(self) -> Picture:
        if self.bands.dtype.name not in SAMPLE_BYTES:
            raise ImageError(
                f"its samples are {type_name(self.bands.dtype)}, and lossless keeps integers of up to 16 bits"
            )
        pixels, alpha = (None if own is None else torch.from_numpy(_for_torch(own)) for own in (self.bands, self.alpha))
        assert pixels is not None
        sampling = None if is_ordinary(self.sampling, len(pixels)) else self.sampling
        return Picture(pixels, alpha, self.profile, self.notices, self.metadata, sampling)


def _for_torch(samples: np.ndarray) -> np.ndarray:
    """Writable, running forwards, and in this machine's byte order."""
    usable = samples.flags.c_contiguous and samples.flags.writeable and samples.dtype.isnative
    return samples if usable and min(samples.strides) >= 0 else np.array(samples, samples.dtype.name, order="C")


def type_name(dtype: np.dtype, maximum: int | None = None) -> str:
    if dtype.kind not in "iu":
        return "floating-point"
    signed, bits = dtype.kind == "i" and dtype.itemsize < 4, (maximum or 0).bit_length() or 8 * dtype.itemsize
    return f"{'signed ' * signed}{bits}-bit"


def depth_notice(what: str, most: int | None) -> str:
    """`most` is the greatest of 16-bit samples whose depth is not stated."""
    dark = most is not None and 0 < most.bit_length() <= _DARK_BITS
    remark = f"; the data fill only {(most or 0).bit_length()} bits, so it looks dark" * dark
    return f"{what}{remark}; {KEPT_BY_LOSSLESS} every sample"


def _rescaled(samples: np.ndarray, low: float, high: float) -> np.ndarray:
    result, rows = np.empty(samples.shape, np.uint8), max(1, _STRIP // samples[:, 0].size)
    for top in range(0, samples.shape[1], rows):
        part = samples[:, top : top + rows].astype(np.float64)
        result[:, top : top + rows] = np.rint((part - low) * 255 / (high - low)).clip(0, 255)
    return result


def to_eight_bits(samples: np.ndarray, maximum: int | None, notices: list[str]) -> np.ndarray:
    """(C, H, W). Unless the file states white, the range is the first usual one that holds every sample."""
    if samples.dtype == np.uint8 and maximum is None:
        return samples
    if samples.dtype.kind not in "iuf":
        raise ImageError(f"its samples are {samples.dtype.name}, which cannot be read as a picture")
    least, most, name = float(samples.min()), float(samples.max()), samples.dtype.name
    if not np.isfinite([least, most]).all():
        raise ImageError("it holds NaN or infinity")
    tops = (1, 255, 65535) if samples.dtype.kind == "f" else (65535,) if name == "uint16" else (255, 65535)
    usual = ((0.0, float(top)) for top in tops if least >= 0 and most <= top)
    low, high = (0.0, float(maximum)) if maximum else next(usual, (min(least, 0), max(most, 0)))
    what = f"{type_name(samples.dtype, maximum)} {'grey was' if len(samples) == 1 else 'samples were'} scaled to 8 bits"
    what += f", with {low:g} as black and {high:g} as white"
    unstated = int(most) if name == "uint16" and not maximum else None
    notices.append(depth_notice(what, unstated) if name in SAMPLE_BYTES else what)
    if unstated is not None and len(samples) > 1:  # as Pillow reads such a PNG
        return (samples >> 8).astype(np.uint8)
    return _rescaled(samples, low, high)


def eight_bit_bands(raster: Raster, notices: list[str]) -> Raster:
    """Only the bands of its space, with alpha that is not multiplied in."""
    sampling, count, alpha = raster.sampling, SPACES[raster.sampling.space], raster.alpha
    if len(raster.bands) > count:
        first, last = (number + (alpha is not None) for number in (count + 1, len(raster.bands)))
        which = (
            f"band {last} was" if first == last else f"bands {first} {'and' if last == first + 1 else 'to'} {last} were"
        )
        notices.append(f"{which} dropped, of {last}; {KEPT_BY_LOSSLESS} them all")
    bands = to_eight_bits(raster.bands[:count], sampling.maximum, notices)
    if alpha is not None and (alpha.dtype != np.uint8 or sampling.maximum):
        opaque = sampling.maximum or (max(alpha.max(), 1) if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max)
        alpha = (alpha >> 8).astype(np.uint8) if opaque == 65535 else _rescaled(np.nan_to_num(alpha), 0, opaque)
    if alpha is not None and sampling.premultiplied:
        bands = np.minimum(bands * np.uint16(255) // np.maximum(alpha, 1), 255).astype(np.uint8) * (alpha > 0)
    return raster._replace(bands=bands, alpha=alpha, sampling=Sampling(sampling.space, palette=sampling.palette))
