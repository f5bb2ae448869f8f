"""Pillow's modes for kinds of samples. Importing this needs neither torch nor numba."""

from smvq_torch.bitstream.sampling import SPACES, Sampling, is_ordinary

SPACE_OF = {"1": "bilevel", "P": "palette", "CMYK": "cmyk", "LAB": "lab"}  # but for grey and RGB
MODE_OF = {space: mode for mode, space in SPACE_OF.items()}
_GREY_MODES = {"uint8": "L", "uint16": "I;16", "float16": "F", "float32": "F", "int8": "I", "int16": "I", "int32": "I"}


def pillow_mode(sampling: Sampling | None, channels: int, has_alpha: bool) -> str | None:
    """The mode that holds such samples exactly, if Pillow has one."""
    if sampling is None or is_ordinary(sampling._replace(key=()), channels):
        return ("L" if channels == 1 else "RGB") + "A" * has_alpha
    if has_alpha or channels > SPACES[sampling.space]:
        return None
    if sampling.space == "grey":
        return _GREY_MODES.get(sampling.dtype)
    return MODE_OF.get(sampling.space) if (sampling.dtype, sampling.maximum) == ("uint8", None) else None


def palette_parts(sampling: Sampling) -> tuple[bytes, bytes]:
    """The colours, and their opacities up to the last that is not full."""
    colours = bytearray(sampling.palette)
    del colours[3::4]
    return bytes(colours), sampling.palette[3::4].rstrip(b"\xff")
