"""Converts Pillow's images of any mode to our pictures, and back."""

import io

import numpy as np
from PIL import Image

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import Sampling
from smvq_torch.errors import ImageError
from smvq_torch.images.exif import ORIENTATION
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.modes import MODE_OF, SPACE_OF, palette_parts, pillow_mode
from smvq_torch.images.notices import KEPT_BY_LOSSLESS, frames_notices
from smvq_torch.images.picture import Picture
from smvq_torch.images.raster import Raster, depth_notice, eight_bit_bands
from smvq_torch.images.tags import as_info, colour_of, metadata_of

_BITS_PER_SAMPLE, _SAMPLE_FORMAT = 258, 339  # TIFF tags
_WIDE_TYPES: dict[str | None, type] = {"I": np.int32, "I;16": np.uint16, "F": np.float32}  # by mode


def raw_mode(image: Image.Image) -> str:
    """How the file stores its samples. Pillow forgets this once it has loaded them."""
    tiles = getattr(image, "tile", None)
    arguments = tiles[0][3] if tiles else ""
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else ""


def is_deep(image: Image.Image) -> bool:
    """Whether Pillow will itself reduce the samples to 8 bits."""
    tiles = getattr(image, "tile", None)
    wide_ppm = image.format == "PPM" and tiles and isinstance(tiles[0][3], tuple) and tiles[0][3][-1] > 255
    wide_sgi = tiles and image.format == "SGI" and (tiles[0][0] == "SGI16" or tiles[0][3][-1] == 2)
    return image.mode[0] not in "IF" and (
        raw_mode(image).endswith((";16B", ";16L", ";16N")) or bool(wide_ppm or wide_sgi)
    )


def _wide_samples(image: Image.Image) -> tuple[np.ndarray, int | None]:
    """Of 16-bit, 32-bit and float grey: (1, H, W) in the file's own type, and the white that it states."""
    values = np.asarray(image)[None]
    tags = getattr(image, "tag_v2", {})
    bits = tags.get(_BITS_PER_SAMPLE)
    signed = tags.get(_SAMPLE_FORMAT, (1,)) == (2,)
    if image.mode == "I" and bits == (32,) and not signed:
        values = values.view(np.uint32)  # Pillow reads unsigned samples as signed
    elif image.mode == "I" and (bits == (16,) or image.format == "PPM"):
        values = values.astype(np.int16 if signed else np.uint16)
    return values, 4095 if bits == (12,) else None


def _key(image: Image.Image, stored: str) -> np.ndarray:
    """The colour that is transparent, on the scale of the samples that Pillow gives."""
    key = np.array(image.info["transparency"])
    if stored in ("L;2", "L;4") and key < 1 << int(stored[-1]):
        return key * (255 // ((1 << int(stored[-1])) - 1))
    return 255 * (key > 0) if image.mode == "1" else key


def _key_alpha(image: Image.Image, stored: str, low_bytes: Image.Image | None) -> np.ndarray:
    """Alpha from a colour key, compared at the file's own depth."""
    key = _key(image, stored)
    values = np.asarray(image.convert("L") if image.mode == "1" else image)
    if low_bytes is not None:
        values = values.astype(np.uint16) << 8 | np.asarray(low_bytes)
    elif image.mode == "RGB" and (stored == "RGB;16B" or key.max() > 255):
        key = key >> 8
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
            notices.append(f"{image.mode} was converted to sRGB through its colour profile; {KEPT_BY_LOSSLESS} it")
            return converted
        except (OSError, ImageCms.PyCMSError):
            notices.append("its colour profile is damaged, and was not used")
    notices.append(f"{image.mode} was converted to RGB; {KEPT_BY_LOSSLESS} it")
    return image.convert("RGB")


def _planes(image: Image.Image) -> np.ndarray:
    planes = np.empty((len(image.mode), image.height, image.width), np.uint8)
    for number, plane in enumerate(planes):
        plane[...] = np.asarray(image.getchannel(number) if len(planes) > 1 else image)
    return planes


def _palette(image: Image.Image) -> bytes:
    colours = np.array(image.getpalette("RGBA") or [0, 0, 0, 255], np.uint8).reshape(-1, 4)
    hidden = image.info.get("transparency")
    if isinstance(hidden, bytes):
        colours[: len(hidden), 3] = np.frombuffer(hidden, np.uint8)[: len(colours)]
    elif isinstance(hidden, int) and hidden < len(colours):
        colours[hidden, 3] = 0
    return colours.tobytes()


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Pillow holds some 16-bit images in 32."""
    fitting = (
        kind
        for kind in (np.uint16, np.int16)
        if np.iinfo(kind).min <= values.min() <= values.max() <= np.iinfo(kind).max
    )
    return values.astype(next(fitting, values.dtype)) if values.dtype == np.int32 else values


def _exact_raster(image: Image.Image, stored: str) -> Raster:
    if image.mode[0] in "IF":
        values, maximum = _wide_samples(image)
        raster = Raster.interleaved(_narrowed(values)[0], maximum)
    elif image.mode in SPACE_OF:
        sampling = Sampling(SPACE_OF[image.mode], palette=_palette(image) if image.mode == "P" else b"")
        raster = Raster(_planes(image.convert("L") if image.mode == "1" else image), None, sampling)
    else:
        mode = (
            image.mode if image.mode in ("L", "LA", "La", "RGBA", "RGBa") else "RGBA" if image.mode == "PA" else "RGB"
        )
        raster = Raster.interleaved(_planes(image if mode == image.mode else image.convert(mode)).transpose(1, 2, 0))
        raster = raster._replace(sampling=raster.sampling._replace(premultiplied=mode.endswith("a")))
    keyed = "transparency" in image.info and image.mode != "P" and raster.alpha is None and len(raster.bands) < 4
    return with_key(raster, _key(image, stored)) if keyed and raster.bands.dtype.kind == "u" else raster


def with_key(raster: Raster, key: np.ndarray) -> Raster:
    visible = (raster.bands != key.reshape(-1, 1, 1)).any(0, keepdims=True)
    alpha = visible * raster.bands.dtype.type(np.iinfo(raster.bands.dtype).max)
    return raster._replace(alpha=alpha, sampling=raster.sampling._replace(key=tuple(key.ravel().tolist())))


def _lossy_raster(image: Image.Image, stored: str, deep: bool, low_bytes: Image.Image | None) -> Raster:
    notices = list[str]()
    profile = image.info.get("icc_profile") or None
    alpha = None
    wide = image.mode[0] in "IF"
    if image.mode in ("1", "P", "PA"):
        kind = "a 1-bit image" if image.mode == "1" else "a palette image"
        notices.append(f"it is {kind}, and lossy coding adds levels between its own; {KEPT_BY_LOSSLESS} it as it is")
    if "transparency" in image.info and (wide or image.mode in ("1", "L", "RGB")):
        alpha = _key_alpha(image, stored, low_bytes)[None]
    if wide:
        values, maximum = _wide_samples(image)
        narrow = eight_bit_bands(Raster.interleaved(values[0], maximum), notices)
        image = Image.fromarray(narrow.bands[0])
        alpha = narrow.alpha if alpha is None else alpha
    if image.mode in ("CMYK", "LAB"):
        image = _to_srgb(image, profile, notices)
        profile = None
    maybe_grey = stored.startswith("LA;") or (image.mode in ("P", "PA") and not profile)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if alpha is None and image.has_transparency_data else ""
    planes = _planes(image if image.mode == mode else image.convert(mode))
    pixels, alpha = (planes[:-1], planes[-1:]) if mode.endswith("A") else (planes, alpha)
    if deep:
        notices.insert(0, depth_notice("16-bit samples were scaled to 8 bits", int(pixels.max()) << 8))
    if maybe_grey and (pixels == pixels[0]).all():
        pixels = pixels[:1]
    return Raster(pixels, alpha, Sampling("grey" if len(pixels) == 1 else "rgb"), profile, notices=tuple(notices))


def raster_of(
    image: Image.Image,
    inventory: Inventory,
    exact: bool,
    samples: Raster | None = None,
    low_bytes: Image.Image | None = None,
) -> Raster:
    """`samples` are the image's own, from a library that reads all their bits.

    `low_bytes` holds what Pillow drops from a 16-bit colour PNG, which its colour key needs.
    """
    if not image.width or not image.height:
        raise ImageError(f"it is empty: its size is {image.width}×{image.height}")
    stored = raw_mode(image)
    deep = is_deep(image)
    colour = colour_of(image)
    if exact and deep and samples is None:
        raise ImageError(f"lossless cannot read all 16 bits of this {image.format} image; save it as PNG or TIFF")
    frames = getattr(image, "n_frames", 1) if inventory.frames is None else inventory.frames
    notices = frames_notices(frames, image.tell()) + inventory.notices
    if inventory.profile:
        image.info["icc_profile"] = inventory.profile
    if samples is None or image.format == "PNG":  # whose text may come after the pixels
        image.load()
    metadata = inventory.merged_into(metadata_of(image, colour))
    if exact or samples is not None or metadata.no_data is not None:
        raster = samples or _exact_raster(image, stored)
        raster = raster._replace(profile=image.info.get("icc_profile") or None, metadata=metadata)
        raster = raster if exact else reduced(raster)
    else:
        raster = _lossy_raster(image, stored, deep, low_bytes)._replace(metadata=metadata)
        notices += [depth_notice(f"{inventory.bits}-bit samples were scaled to 8 bits", None)] * (inventory.bits > 8)
        notices += _hdr_notices(metadata) * (deep or inventory.bits > 8 or image.mode[0] in "IF")
    return raster._replace(notices=(*notices, *raster.notices), orientation=image.getexif().get(ORIENTATION, 1))


def _hdr_notices(metadata: Metadata) -> list[str]:
    return [f"it is HDR, which shows bands when it is cut to 8 bits; {KEPT_BY_LOSSLESS} it"] * metadata.is_hdr()


def _merged(raster: Raster) -> Image.Image:
    """Of 8-bit bands that its space takes. Only grey and RGB keep their alpha."""
    space = raster.sampling.space
    bands = [*raster.bands, *(() if raster.alpha is None or space in MODE_OF else raster.alpha)]
    mode = MODE_OF[space] if space in ("cmyk", "lab") else ("L", "LA", "RGB", "RGBA")[len(bands) - 1]
    size = bands[0].shape[::-1]
    image = Image.merge(
        mode, [Image.frombuffer("L", size, np.ascontiguousarray(band), "raw", "L", 0, 1) for band in bands]
    )
    if space == "palette":
        colours, opacities = palette_parts(raster.sampling)
        image.putpalette(colours)
        if opacities:
            image.info["transparency"] = opacities
    return image.convert("1", dither=Image.Dither.NONE) if space == "bilevel" else image


def reduced(raster: Raster) -> Raster:
    """As 8-bit grey or RGB, with a notice of each loss."""
    notices = [*raster.notices, *_hdr_notices(raster.metadata) * (raster.bands.itemsize > 1)]
    raster = eight_bit_bands(raster, notices)
    if raster.sampling.space in MODE_OF:
        image = _merged(raster)
        image.info["icc_profile"] = raster.profile
        shown = _lossy_raster(image, "", False, None)
        notices += shown.notices
        alpha = shown.alpha if raster.alpha is None else raster.alpha
        raster = shown._replace(alpha=alpha, metadata=raster.metadata, orientation=raster.orientation)
    return raster._replace(notices=tuple(notices))


def ordinary(picture: Picture) -> Picture:
    is_plain = picture.sampling is None and picture.metadata.no_data is None
    return picture if is_plain else reduced(Raster.of(picture)).exact()


def to_pillow(picture: Picture) -> Image.Image:
    """It is reduced if Pillow has no mode for it."""
    mode = pillow_mode(picture.sampling, len(picture.pixels), picture.alpha is not None)
    picture = picture if mode else ordinary(picture)
    raster = Raster.of(picture)
    image = Image.fromarray(raster.bands[0].astype(_WIDE_TYPES[mode])) if mode in _WIDE_TYPES else _merged(raster)
    image.info.update(as_info(picture.metadata).items())
    if picture.profile:
        image.info["icc_profile"] = picture.profile
    return image
