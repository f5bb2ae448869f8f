"""Between Pillow's images and pictures. Whatever the mode, the picture looks as the image does."""

import io

import numpy as np
import torch
from PIL import Image, ImageOps

from smvq_torch.errors import ImageError
from smvq_torch.images.picture import Picture

_ORIENTATION, _BITS_PER_SAMPLE, _SAMPLE_FORMAT = 274, 258, 339  # EXIF and TIFF tags
_STRIP = 1 << 20  # pixels converted at once


def raw_mode(image: Image.Image) -> str:
    """How the file stores its samples. Pillow forgets this once it has loaded them."""
    tiles = getattr(image, "tile", None)
    arguments = tiles[0][3] if tiles else ""
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else ""


def _is_deep(image: Image.Image) -> bool:
    """Whether Pillow will itself reduce the samples to 8 bits."""
    tiles = getattr(image, "tile", None)
    wide_ppm = image.format == "PPM" and tiles and isinstance(tiles[0][3], tuple) and tiles[0][3][-1] > 255
    return raw_mode(image).endswith((";16B", ";16L", ";16N")) or bool(wide_ppm)


def _scaled_grey(image: Image.Image, notices: list[str]) -> np.ndarray:
    """16-bit, 32-bit and float grey -> uint8. The range is the first usual one that holds every sample."""
    values, tags = np.asarray(image), getattr(image, "tag_v2", {})
    if image.mode == "I" and tags.get(_BITS_PER_SAMPLE) == (32,) and tags.get(_SAMPLE_FORMAT, (1,)) == (1,):
        values = values.view(np.uint32)  # Pillow reads unsigned samples as signed
    least, most = float(values.min()), float(values.max())
    if not np.isfinite([least, most]).all():
        raise ImageError("it holds NaN or infinity")
    tops = {"I": (65535,) if image.format == "PPM" else (255, 65535), "F": (1, 255, 65535)}.get(image.mode, (65535,))
    if tags.get(_BITS_PER_SAMPLE) == (12,):
        tops = (4095,)
    low, high = next(((0.0, float(top)) for top in tops if least >= 0 and most <= top), (min(least, 0), max(most, 0)))
    kind = {"I": "16-bit" if image.format == "PPM" else "32-bit", "F": "floating-point"}.get(image.mode, "16-bit")
    notices.append(f"{kind} grey was scaled to 8 bits, with {low:g} as black and {high:g} as white")
    result, rows = np.empty(values.shape, np.uint8), max(1, _STRIP // image.width)
    for top in range(0, image.height, rows):
        result[top : top + rows] = np.rint((values[top : top + rows].astype(np.float64) - low) * 255 / (high - low))
    return result


def _key_alpha(image: Image.Image, stored: str, low_bytes: Image.Image | None) -> np.ndarray:
    """Alpha from a colour key, compared at the file's own depth."""
    key, values = np.array(image.info["transparency"]), np.asarray(image.convert("L") if image.mode == "1" else image)
    if low_bytes is not None:
        values = values.astype(np.uint16) << 8 | np.asarray(low_bytes)
    elif image.mode == "RGB" and (stored == "RGB;16B" or key.max() > 255):
        key = key >> 8
    elif stored in ("L;2", "L;4") and key < 1 << int(stored[-1]):
        key = key * (255 // ((1 << int(stored[-1])) - 1))
    elif image.mode == "1":
        key = 255 * (key > 0)
    differs = values != key
    return (differs.any(2) if differs.ndim == 3 else differs).astype(np.uint8) * 255


def _to_srgb(image: Image.Image, profile: bytes | None, notices: list[str]) -> Image.Image:
    """CMYK or Lab -> RGB. Their profile cannot describe the result, so it is applied and not kept."""
    from PIL import ImageCms

    if profile or image.mode == "LAB":
        try:
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile) if profile else ImageCms.createProfile("LAB"))
            converted = ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
            assert converted is not None
            notices.append(f"{image.mode} was converted to sRGB through its colour profile")
            return converted
        except (OSError, ImageCms.PyCMSError):
            notices.append("its colour profile is damaged, and was not used")
    notices.append(f"{image.mode} was converted to RGB")
    return image.convert("RGB")


def _planes(image: Image.Image) -> np.ndarray:
    planes = np.empty((len(image.mode), image.height, image.width), np.uint8)
    for number, plane in enumerate(planes):
        plane[...] = np.asarray(image.getchannel(number) if len(planes) > 1 else image)
    return planes


def _upright(image: Image.Image, orientation: int) -> Image.Image:
    if orientation not in range(2, 9):
        return image
    bare = image.copy()  # without the file's other tags, which Pillow may fail to write again
    bare.info = {key: image.info[key] for key in ("transparency",) if key in image.info}
    bare.getexif()[_ORIENTATION] = orientation
    return ImageOps.exif_transpose(bare)


def from_pillow(image: Image.Image, low_bytes: Image.Image | None = None, *, upright: bool = True) -> Picture:
    """`low_bytes` holds what Pillow drops from a 16-bit colour PNG, which its colour key needs."""
    if not image.width or not image.height:
        raise ImageError(f"it is empty: its size is {image.width}×{image.height}")
    notices, stored, deep = [], raw_mode(image), _is_deep(image)
    if getattr(image, "n_frames", 1) > 1:
        which = "the first" if image.tell() == 0 else f"number {image.tell() + 1}"
        notices.append(f"it has {image.n_frames} frames, and only {which} is kept")  # type: ignore[attr-defined]
    image.load()
    orientation = image.getexif().get(_ORIENTATION, 1) if upright else 1
    profile = image.info.get("icc_profile") or None
    alpha, wide = None, image.mode[0] in "IF"
    if "transparency" in image.info and (wide or image.mode in ("1", "L", "RGB")):
        alpha = _upright(Image.fromarray(_key_alpha(image, stored, low_bytes)), orientation)
    if wide:
        image = Image.fromarray(_scaled_grey(image, notices))
    elif deep:
        notices.append("16-bit samples were scaled to 8 bits")
    if image.mode in ("CMYK", "LAB"):
        image, profile = _to_srgb(image, profile, notices), None
    maybe_grey = stored.startswith("LA;") or (image.mode in ("P", "PA") and not profile)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if alpha is None and image.has_transparency_data else ""
    planes = _planes(_upright(image if image.mode == mode else image.convert(mode), orientation))
    pixels, opacity = (planes[:-1], planes[-1:]) if mode.endswith("A") else (planes, None)
    if alpha is not None:
        opacity = np.array(alpha)[None]
    if maybe_grey and (pixels == pixels[0]).all():
        pixels = pixels[:1]
    transparency = None if opacity is None else torch.from_numpy(opacity)
    return Picture(torch.from_numpy(pixels), transparency, profile, tuple(notices))


def to_pillow(picture: Picture) -> Image.Image:
    planes = [*picture.pixels, *(() if picture.alpha is None else picture.alpha)]
    bands = [Image.fromarray(plane.cpu().numpy()) for plane in planes]
    image = Image.merge(("L", "LA", "RGB", "RGBA")[len(bands) - 1], bands)
    if picture.profile:
        image.info["icc_profile"] = picture.profile
    return image
