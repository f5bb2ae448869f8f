"""Reads HEIC, through the extra that has libheif."""

from typing import IO

import numpy as np

from smvq_torch._runtime.limits import check_size
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.errors import ImageError
from smvq_torch.images import exif
from smvq_torch.images.inventory import heif, whole
from smvq_torch.images.notices import frames_notices
from smvq_torch.images.pillow import reduced
from smvq_torch.images.raster import Raster
from smvq_torch.images.tags import as_exif, as_xmp

_ANY_TURN = 2  # an orientation that makes `exif.upright` reset the tags, and swaps no sides


class Heif:
    """An opened HEIC file. libheif turns and crops the picture itself."""

    format = "HEIF"

    def __init__(self, file: IO[bytes], max_pixels: int | None) -> None:
        try:
            import pillow_heif
        except ImportError:
            raise ImageError("HEIC needs the package pillow-heif, in the extra heif: pip install pillow-heif") from None
        self.data = whole(file)
        self.file = pillow_heif.open_heif(self.data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        self.size = self.file.size[0], self.file.size[1]
        self.band_names, _, depth = self.file.mode.partition(";")
        sample_bytes = 2 if depth else 1
        check_size(*self.size, max_pixels, pixel_bytes=len(self.band_names) * sample_bytes)

    def read(self, exact: bool) -> Raster:
        info = self.file.info
        inventory = heif.take(self.data, crops=True)
        raster = Raster.interleaved(np.asarray(self.file), maximum=(1 << info["bit_depth"]) - 1)
        metadata = Metadata(inventory.metadata.colour, exif=as_exif(info.get("exif")), xmp=as_xmp(info.get("xmp")))
        raster = raster._replace(
            sampling=raster.sampling._replace(premultiplied=self.band_names.endswith("a")),
            profile=info.get("icc_profile") or None,
            metadata=exif.upright(metadata, _ANY_TURN),
            notices=(*frames_notices(len(self.file), self.file.primary_index), *inventory.notices),
        )
        return raster if exact else reduced(raster)
