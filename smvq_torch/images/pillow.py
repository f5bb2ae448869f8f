"""Converts Pillow's images of any mode to our pictures, and back."""

import io

import numpy as np
from PIL import ExifTags, Image

from smvq_torch.bitstream.sampling import Sampling
from smvq_torch.errors import ImageError
from smvq_torch.images.exif import ORIENTATION, UPRIGHT
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.modes import MODE_OF, SPACE_OF, palette_parts, pillow_mode
from smvq_torch.images.notices import KEPT_BY_LOSSLESS, frames_notices
from smvq_torch.images.picture import Picture
from smvq_torch.images.raster import Raster, depth_notice, eight_bit_bands
from smvq_torch.images.tags import as_info, colour_of, metadata_of

_SIGNED = (2,)  # TIFF's sample format
_WHITE_12 = 4095
_SHALLOW_WHITES = {"L;2": 3, "L;4": 15}  # by raw mode. Pillow scales these to 255.
_OPAQUE_BLACK = [0, 0, 0, 255]
_MODES_BY_BANDS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_HDR = f"it is HDR, which shows bands when it is cut to 8 bits; {KEPT_BY_LOSSLESS} it"
_WIDE_TYPES: dict[str | None, type] = {"I": np.int32, "I;16": np.uint16, "F": np.float32}  # by mode


def raw_mode(image: Image.Image) -> str:
    """Return Pillow's name for how the file stores its samples. Pillow forgets it once it has loaded them."""
    tiles = getattr(image, "tile", None)
    if not tiles:
        return ""
    _, _, _, arguments = tiles[0]
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else ""


def _is_wide(image: Image.Image) -> bool:
    """Return whether Pillow holds it as grey of 16 bits, 32 bits or floats."""
    return image.mode[0] in "IF"


def is_deep(image: Image.Image) -> bool:
    """Return whether the file has 16-bit samples that Pillow will reduce to 8 bits when it loads them."""
    tiles = getattr(image, "tile", None)
    if not tiles or _is_wide(image):
        return False
    if raw_mode(image).endswith((";16B", ";16L", ";16N")):
        return True
    decoder, _, _, arguments = tiles[0]
    if image.format == "PPM":
        return isinstance(arguments, tuple) and arguments[-1] > 255  # the last is the file's white
    if image.format == "SGI":
        return decoder == "SGI16" or arguments[-1] == 2  # the last is the bytes of a run-length coded sample
    return False


def _wide_samples(image: Image.Image) -> tuple[np.ndarray, int | None]:
    """Return a wide image's samples as (H, W) in the file's own type, and the white that the file states."""
    values = np.asarray(image)
    tags = getattr(image, "tag_v2", {})
    bits = tags.get(ExifTags.Base.BitsPerSample)
    signed = tags.get(ExifTags.Base.SampleFormat) == _SIGNED
    if image.mode == "I" and bits == (32,) and not signed:
        values = values.view(np.uint32)  # Pillow reads unsigned samples as signed
    elif image.mode == "I" and (bits == (16,) or image.format == "PPM"):
        values = values.astype(np.int16 if signed else np.uint16)
    maximum = _WHITE_12 if bits == (12,) else None
    return values, maximum


def _key(image: Image.Image, stored: str) -> np.ndarray:
    """Return the colour that is transparent, on the scale of the samples that Pillow gives."""
    key = np.array(image.info["transparency"])
    white = _SHALLOW_WHITES.get(stored)
    if white is not None and key <= white:
        return key * (255 // white)
    if image.mode == "1":
        return np.where(key > 0, 255, 0)
    return key


def _key_alpha(image: Image.Image, stored: str, low_bytes: Image.Image | None) -> np.ndarray:
    """Make (H, W) alpha of a colour key, which is compared at the file's own depth."""
    key = _key(image, stored)
    values = np.asarray(image.convert("L") if image.mode == "1" else image)
    if low_bytes is not None:
        values = (values.astype(np.uint16) << 8) | np.asarray(low_bytes)
    elif image.mode == "RGB" and (stored == "RGB;16B" or key.max() > 255):
        key = key >> 8
    visible = values != key
    if visible.ndim == 3:
        visible = visible.any(axis=2)
    return visible.astype(np.uint8) * 255


def _to_srgb(image: Image.Image, profile: bytes | None, notices: list[str]) -> Image.Image:
    """Convert CMYK or Lab to RGB. Their profile cannot describe the result, so it is applied and not kept."""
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
    """Return the palette as RGBA, with the transparency that Pillow keeps apart."""
    colours = np.array(image.getpalette("RGBA") or _OPAQUE_BLACK, np.uint8).reshape(-1, 4)
    hidden = image.info.get("transparency")
    if isinstance(hidden, bytes):
        colours[: len(hidden), 3] = np.frombuffer(hidden, np.uint8)[: len(colours)]
    elif isinstance(hidden, int) and hidden < len(colours):
        colours[hidden, 3] = 0
    return colours.tobytes()


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return int32 samples in 16 bits if they fit, since Pillow holds some 16-bit images in 32."""
    if values.dtype != np.int32:
        return values
    least, most = values.min(), values.max()
    for kind in (np.uint16, np.int16):
        if np.iinfo(kind).min <= least and most <= np.iinfo(kind).max:
            return values.astype(kind)
    return values


def _in_mode(image: Image.Image, mode: str) -> Image.Image:
    """Convert it, unless it has that mode already. Pillow would then make a copy."""
    return image if image.mode == mode else image.convert(mode)


def _exact_samples(image: Image.Image) -> Raster:
    if _is_wide(image):
        values, maximum = _wide_samples(image)
        return Raster.interleaved(_narrowed(values), maximum)
    if image.mode in SPACE_OF:
        palette = _palette(image) if image.mode == "P" else b""
        planes = _planes(image.convert("L") if image.mode == "1" else image)
        return Raster(planes, alpha=None, sampling=Sampling(SPACE_OF[image.mode], palette=palette))
    if image.mode in ("L", "LA", "La", "RGBA", "RGBa"):
        mode = image.mode
    elif image.mode == "PA":
        mode = "RGBA"
    else:
        mode = "RGB"
    planes = _planes(_in_mode(image, mode))
    raster = Raster.interleaved(planes.transpose(1, 2, 0))
    return raster._replace(sampling=raster.sampling._replace(premultiplied=mode.endswith("a")))


def _exact_raster(image: Image.Image, stored: str) -> Raster:
    raster = _exact_samples(image)
    has_key = "transparency" in image.info and image.mode != "P"
    takes_key = raster.alpha is None and len(raster.bands) < 4 and raster.bands.dtype.kind == "u"
    if has_key and takes_key:
        return with_key(raster, _key(image, stored))
    return raster


def with_key(raster: Raster, key: np.ndarray) -> Raster:
    """Give a raster the alpha that hides one colour, and note that colour as its key."""
    dtype = raster.bands.dtype
    opaque = dtype.type(np.iinfo(dtype).max)
    visible = (raster.bands != key.reshape(-1, 1, 1)).any(axis=0, keepdims=True)
    sampling = raster.sampling._replace(key=tuple(key.ravel().tolist()))
    return raster._replace(alpha=visible * opaque, sampling=sampling)


def _lossy_raster(image: Image.Image, stored: str, deep: bool, low_bytes: Image.Image | None) -> Raster:
    """Convert a loaded image to 8-bit grey or RGB. `stored` and `deep` are from `raw_mode` and `is_deep`."""
    notices: list[str] = []
    profile = image.info.get("icc_profile") or None
    alpha = None
    if image.mode in ("1", "P", "PA"):
        kind = "a 1-bit image" if image.mode == "1" else "a palette image"
        notices.append(f"it is {kind}, and lossy coding adds levels between its own; {KEPT_BY_LOSSLESS} it as it is")
    if "transparency" in image.info and (_is_wide(image) or image.mode in ("1", "L", "RGB")):
        alpha = _key_alpha(image, stored, low_bytes)[None]
    if _is_wide(image):
        values, maximum = _wide_samples(image)
        narrow = eight_bit_bands(Raster.interleaved(values, maximum), notices)
        image = Image.fromarray(narrow.bands[0])
        if alpha is None:
            alpha = narrow.alpha
    if image.mode in ("CMYK", "LAB"):
        image = _to_srgb(image, profile, notices)
        profile = None

    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if alpha is None and image.has_transparency_data:
        planes = _planes(_in_mode(image, f"{mode}A"))
        pixels, alpha = planes[:-1], planes[-1:]
    else:
        pixels = _planes(_in_mode(image, mode))
    if deep:
        notices.insert(0, depth_notice("16-bit samples were scaled to 8 bits", most=int(pixels.max()) << 8))
    maybe_grey = stored.startswith("LA;") or (image.mode in ("P", "PA") and not profile)
    if maybe_grey and (pixels == pixels[0]).all():
        pixels = pixels[:1]
    space = "grey" if len(pixels) == 1 else "rgb"
    return Raster(pixels, alpha, Sampling(space), profile=profile, notices=tuple(notices))


def raster_of(
    image: Image.Image,
    inventory: Inventory,
    exact: bool,
    samples: Raster | None = None,
    low_bytes: Image.Image | None = None,
) -> Raster:
    """Load an image, and return its samples with their metadata and notices. Unless `exact`, they become 8-bit.

    `samples` are the image's own, from a library that reads all their bits.
    `low_bytes` holds what Pillow drops from a 16-bit colour PNG, which its colour key needs.
    """
    if not image.width or not image.height:
        raise ImageError(f"it is empty: its size is {image.width}×{image.height}")
    # Loading the image loses these three.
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
        if not exact:
            raster = reduced(raster)
    else:
        raster = _lossy_raster(image, stored, deep, low_bytes)._replace(metadata=metadata)
        if inventory.bits > 8:
            notices.append(depth_notice(f"{inventory.bits}-bit samples were scaled to 8 bits", most=None))
        had_more_bits = deep or inventory.bits > 8 or _is_wide(image)
        if had_more_bits and metadata.is_hdr():
            notices.append(_HDR)
    orientation = image.getexif().get(ORIENTATION, UPRIGHT)
    return raster._replace(notices=(*notices, *raster.notices), orientation=orientation)


def _merged(raster: Raster) -> Image.Image:
    """Make a PIL image of a raster that has only the 8-bit bands of its space. Only grey and RGB keep their alpha."""
    space = raster.sampling.space
    bands = list(raster.bands)
    if raster.alpha is not None and space not in MODE_OF:
        bands.append(raster.alpha[0])
    mode = MODE_OF[space] if space in ("cmyk", "lab") else _MODES_BY_BANDS[len(bands)]
    image = Image.merge(mode, [Image.fromarray(np.ascontiguousarray(band)) for band in bands])
    if space == "palette":
        colours, opacities = palette_parts(raster.sampling)
        image.putpalette(colours)
        if opacities:
            image.info["transparency"] = opacities
    if space == "bilevel":
        return image.convert("1", dither=Image.Dither.NONE)
    return image


def reduced(raster: Raster) -> Raster:
    """Convert a raster to 8-bit grey or RGB, with a notice of each loss."""
    notices = list(raster.notices)
    if raster.bands.itemsize > 1 and raster.metadata.is_hdr():
        notices.append(_HDR)
    raster = eight_bit_bands(raster, notices)
    if raster.sampling.space in MODE_OF:
        image = _merged(raster)
        image.info["icc_profile"] = raster.profile
        shown = _lossy_raster(image, stored="", deep=False, low_bytes=None)
        notices += shown.notices
        alpha = shown.alpha if raster.alpha is None else raster.alpha
        raster = shown._replace(alpha=alpha, metadata=raster.metadata, orientation=raster.orientation)
    return raster._replace(notices=tuple(notices))


def ordinary(picture: Picture) -> Picture:
    """Return a picture as 8-bit grey or RGB, with any pixels that have no data made transparent."""
    if picture.sampling is None and picture.metadata.no_data is None:
        return picture
    return reduced(Raster.of(picture)).exact()


def to_pillow(picture: Picture) -> Image.Image:
    """Make a PIL image of a picture. One for which Pillow has no mode becomes 8-bit grey or RGB."""
    mode = pillow_mode(picture.sampling, len(picture.pixels), has_alpha=picture.alpha is not None)
    if mode is None:
        picture = ordinary(picture)
    raster = Raster.of(picture)
    image = Image.fromarray(raster.bands[0].astype(_WIDE_TYPES[mode])) if mode in _WIDE_TYPES else _merged(raster)
    image.info.update(as_info(picture.metadata).items())
    if picture.profile:
        image.info["icc_profile"] = picture.profile
    return image
