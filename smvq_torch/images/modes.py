"""Pillow's modes for kinds of samples. Importing this needs neither torch nor numba."""

from smvq_torch.bitstream.sampling import SPACES, Sampling, is_ordinary

SPACE_OF = {"1": "bilevel", "P": "palette", "CMYK": "cmyk", "LAB": "lab"}  # the spaces other than grey and RGB
MODE_OF = {space: mode for mode, space in SPACE_OF.items()}
_GREY_MODES = {"uint8": "L", "uint16": "I;16", "float16": "F", "float32": "F", "int8": "I", "int16": "I", "int32": "I"}


def pillow_mode(sampling: Sampling | None, channels: int, has_alpha: bool) -> str | None:
    """Return the mode that holds such samples exactly, if Pillow has one."""
    if sampling is None or is_ordinary(sampling._replace(key=()), channels):
        mode = "L" if channels == 1 else "RGB"
        return f"{mode}A" if has_alpha else mode
    if has_alpha or channels > SPACES[sampling.space]:
        return None
    if sampling.space == "grey":
        return _GREY_MODES.get(sampling.dtype)
    if sampling.dtype == "uint8" and sampling.maximum is None:
        return MODE_OF.get(sampling.space)
    return None


def palette_parts(sampling: Sampling) -> tuple[bytes, bytes]:
    """Return a palette's colours, and their opacities up to the last that is not full."""
    colours = bytearray(sampling.palette)
    del colours[3::4]
    opacities = sampling.palette[3::4].rstrip(b"\xff")
    return bytes(colours), opacities
