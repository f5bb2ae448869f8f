"""Recognises image formats that Pillow cannot read, so that they get a clear error."""

import re

from smvq_torch.errors import ImageError

_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_HEIF_SUFFIXES = (".heic", ".heif", ".hif")
_SIGNATURES = {
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "DICOM": rb".{128}DICM",
    "JPEG XR": rb"II\xbc\x01",
    "JPEG-LS": rb"\xff\xd8\xff\xf7",
    "BPG": rb"BPG\xfb",
    "GIMP": rb"gimp xcf ",
    "deep Photoshop": rb"8BPS\0[\1\2].{16}\0[\x10\x20]",
    "PAM": rb"P7\n",
    "colour PFM": rb"PF\n\d",
    "camera raw": rb"FUJIFILMCCD-RAW|IIR[OS]|IIU\0|II\*\0.{4}CR\x02|.{4}ftypcrx ",
}
_RAW_SUFFIXES = (".nef", ".nrw", ".arw", ".pef", ".srw", ".3fr")  # TIFFs whose first picture is a thumbnail
HEAD_BYTES = 132  # enough for DICOM's signature, which lies furthest in


def unreadable(name: str) -> ImageError:
    return ImageError(f"it is a {name} file, which cannot be read; convert it to PNG or TIFF")


def unsupported(variant: str) -> ImageError:
    """Return the error for a sound file of a format that is otherwise read."""
    return ImageError(f"an unsupported variant: {variant}; convert it to a plain PNG or TIFF")


def refuse_unreadable(head: bytes, suffix: str) -> None:
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise unreadable(name)
    if suffix in _RAW_SUFFIXES and head[:2] in (b"II", b"MM"):
        raise unreadable("camera raw")


def is_heif(head: bytes) -> bool:
    first_box_bytes = int.from_bytes(head[:4], "big")
    brands = head[8:first_box_bytes]
    return head[4:8] == b"ftyp" and brands[:4] in _HEIF_BRANDS and b"avif" not in brands


def has_heif_name(suffix: str) -> bool:
    return suffix in _HEIF_SUFFIXES
