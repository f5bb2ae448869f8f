"""Recognises image formats that Pillow cannot read, so that they get a clear error. An extra reads HEIC."""

import re
from typing import IO

import numpy as np

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.errors import ImageError
from smvq_torch.images import exif
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import frames_notices, reduced
from smvq_torch.images.raster import Raster
from smvq_torch.images.tags import as_exif, as_xmp
from smvq_torch.limits import check_size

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
    "PAM": rb"P7\n",
    "colour PFM": rb"PF\n\d",
    "camera raw": rb"FUJIFILMCCD-RAW|IIR[OS]|IIU\0|II\*\0.{4}CR\x02|.{4}ftypcrx ",
}
_RAW_SUFFIXES = (".nef", ".nrw", ".arw", ".pef", ".srw", ".3fr")  # TIFFs whose first picture is a thumbnail
HEAD_BYTES = 132
_ANY_TURN = 2
_USUAL_PRIMARIES, _USUAL_TRANSFERS = (1, 2), (1, 2, 6, 13)  # code points that mean sRGB, or nothing


def unreadable(name: str) -> ImageError:
    return ImageError(f"it is a {name} file, which cannot be read; convert it to PNG or TIFF")


def refuse_unreadable(head: bytes, suffix: str) -> None:
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise unreadable(name)
    if suffix in _RAW_SUFFIXES and head[:2] in (b"II", b"MM"):
        raise unreadable("camera raw")


def is_heif(head: bytes) -> bool:
    brands = head[8 : int.from_bytes(head[:4], "big")]
    return head[4:8] == b"ftyp" and brands[:4] in _HEIF_BRANDS and b"avif" not in brands


def has_heif_name(suffix: str) -> bool:
    return suffix in _HEIF_SUFFIXES


class Heif:
    """libheif turns the picture itself, and gives over 8 bits as 16."""

    def __init__(self, file: IO[bytes], max_pixels: int | None) -> None:
        try:
            import pillow_heif
        except ImportError:
            raise ImageError("HEIC needs the package pillow-heif, in the extra heif: pip install pillow-heif") from None
        self.file = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
        self.size = self.file.size[0], self.file.size[1]
        mode, _, deep = self.file.mode.partition(";")
        check_size(*self.size, max_pixels, len(mode) * (2 if deep else 1))

    def read(self, exact: bool) -> Picture:
        info, raster = self.file.info, Raster.interleaved(np.asarray(self.file))
        points = info.get("nclx_profile", {})
        primaries, transfer = points.get("color_primaries", 1), points.get("transfer_characteristics", 1)
        usual = primaries in _USUAL_PRIMARIES and transfer in _USUAL_TRANSFERS
        colour = () if usual else ((b"cICP", bytes([primaries, transfer, 0, 1])),)
        metadata = Metadata(colour, None, as_exif(info.get("exif")), as_xmp(info.get("xmp")))
        notices = frames_notices(len(self.file), self.file.primary_index)
        notices += ["its depth map is left out; keep the original for that"] * bool(info.get("depth_images"))
        raster = raster._replace(
            sampling=raster.sampling._replace(premultiplied=self.file.mode.partition(";")[0].endswith("a")),
            profile=info.get("icc_profile") or None,
            metadata=exif.upright(metadata, _ANY_TURN),
            notices=tuple(notices),
        )
        return raster.exact() if exact else reduced(raster)
