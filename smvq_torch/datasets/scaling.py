"""Scales pictures down for `--short-side`. Each channel gets the very pixels of torchvision's `Resize` on a PIL image.

Alpha is a channel like the others, and weighs no colour. So a loader that converts to RGB and then resizes sees the
same, while `Resize` on an RGBA image gives other colours, since Pillow premultiplies them.
"""

import numpy as np
from PIL import Image

from smvq_torch.images.picture import Picture
from smvq_torch.images.raster import Raster
from smvq_torch.side_match.schedule import Size


def scaled_size(size: Size, short_side: int | None) -> Size:
    """The size that a picture gets. None is enlarged."""
    if short_side is None or min(size) <= short_side:
        return size
    return size[0] * short_side // min(size), size[1] * short_side // min(size)


def _resized(bands: np.ndarray, size: Size) -> np.ndarray:
    return np.stack([np.asarray(Image.fromarray(band).resize(size[::-1], Image.Resampling.BILINEAR)) for band in bands])


def _bilinear(bands: np.ndarray, size: Size) -> np.ndarray:
    """Scale with antialiasing. Deep samples are scaled as floats, and get their type back."""
    if bands.dtype == np.uint8:
        return _resized(bands, size)
    floats = _resized(bands.astype(np.float32), size).astype(np.float64)
    if bands.dtype.kind != "f":
        most = np.nextafter(int(bands.max()) + 1.0, 0)  # as a float, a 64-bit maximum may round up and overflow
        floats = floats.round().clip(int(bands.min()), most)
    return floats.astype(bands.dtype)


def _nearest_places(length: int, new_length: int) -> np.ndarray:
    """The rows or columns that Pillow's nearest neighbour picks."""
    places = Image.fromarray(np.arange(length, dtype=np.int32)[None])
    return np.asarray(places.resize((new_length, 1), Image.Resampling.NEAREST))[0]


def _nearest(bands: np.ndarray, size: Size) -> np.ndarray:
    rows, columns = map(_nearest_places, bands.shape[1:], size)
    return bands[:, rows][:, :, columns]


def scaled(picture: Picture, short_side: int | None, is_photograph: bool) -> Picture:
    """Scale a picture down. A photograph is antialiased. Any other takes its nearest samples, and no new values."""
    size = scaled_size(picture.size, short_side)
    if size == picture.size:
        return picture
    raster = Raster.of(picture)
    resize = _bilinear if is_photograph else _nearest
    metadata = picture.metadata
    if is_photograph:  # its edges will hide more than one colour
        raster = raster._replace(sampling=raster.sampling._replace(key=()))
    share = min(size) / min(picture.size)
    if metadata.dpi and min(metadata.dpi) * share >= 1:
        metadata = metadata._replace(dpi=(metadata.dpi[0] * share, metadata.dpi[1] * share))
    pixel = metadata.pixel_size
    if pixel:
        metadata = metadata._replace(pixel_size=pixel._replace(across=pixel.across / share, down=pixel.down / share))
    return raster._replace(
        bands=resize(raster.bands, size),
        alpha=None if raster.alpha is None else resize(raster.alpha, size),
        metadata=metadata._replace(original_size=picture.size[::-1]),
    ).exact()
