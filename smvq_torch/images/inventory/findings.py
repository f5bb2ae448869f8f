"""What an inventory finds."""

from dataclasses import dataclass, field

from smvq_torch.bitstream.metadata import Metadata

_UNSPECIFIED, _BT_709, _SRGB_CURVE = 2, 1, 13  # code points of ITU-T H.273
_RGB_MATRIX, _FULL_RANGE = 0, 1


@dataclass
class Inventory:
    """Its profile and metadata are those that the library which reads the samples would miss."""

    notices: list[str] = field(default_factory=list)
    bits: int = 8  # of a sample, where Pillow would hide that there are more
    frames: int | None = None  # where Pillow's count takes in thumbnails or gain maps
    profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)

    def keep(self, **parts: object) -> None:
        self.metadata = self.metadata._replace(**parts)  # type: ignore[arg-type]

    def keep_colour(self, name: bytes, data: bytes) -> None:
        """As one of PNG's chunks."""
        self.keep(colour=tuple((dict(self.metadata.colour) | {name: data}).items()))

    def keep_code_points(self, primaries: int, transfer: int) -> None:
        """Unless they mean sRGB, or nothing."""
        primaries = _BT_709 if primaries == _UNSPECIFIED or primaries > 255 else primaries
        transfer = _SRGB_CURVE if transfer == _UNSPECIFIED or transfer > 255 else transfer
        if (primaries, transfer) != (_BT_709, _SRGB_CURVE):
            self.keep_colour(b"cICP", bytes([primaries, transfer, _RGB_MATRIX, _FULL_RANGE]))

    def merged_into(self, metadata: Metadata) -> Metadata:
        return Metadata._make(
            other if value in (None, ()) else value for value, other in zip(self.metadata, metadata, strict=True)
        )
