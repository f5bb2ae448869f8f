"""What an inventory finds."""

from dataclasses import dataclass, field

from smvq_torch.bitstream.metadata import Metadata

# Code points of ITU-T H.273.
_UNSPECIFIED = 2
_BT_709 = 1
_SRGB_CURVE = 13
_RGB_MATRIX = 0
_FULL_RANGE = 1


@dataclass
class Inventory:
    """What a file holds that the library which reads its samples would miss, and notices of what is left out."""

    notices: list[str] = field(default_factory=list)
    bits: int = 8  # of a sample, where Pillow would hide that there are more
    frames: int | None = None  # where Pillow's count takes in thumbnails or gain maps
    profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)

    def keep(self, **parts: object) -> None:
        self.metadata = self.metadata._replace(**parts)  # type: ignore[arg-type]

    def keep_colour(self, name: bytes, data: bytes) -> None:
        """Keep colour information, in the form of the PNG chunk of this name."""
        chunks = dict(self.metadata.colour)
        chunks[name] = data
        self.keep(colour=tuple(chunks.items()))

    def keep_code_points(self, primaries: int, transfer: int) -> None:
        """Keep the code points of the primaries and the transfer curve, unless they mean sRGB or nothing."""
        if primaries == _UNSPECIFIED or primaries > 255:
            primaries = _BT_709
        if transfer == _UNSPECIFIED or transfer > 255:
            transfer = _SRGB_CURVE
        if (primaries, transfer) != (_BT_709, _SRGB_CURVE):
            self.keep_colour(b"cICP", bytes([primaries, transfer, _RGB_MATRIX, _FULL_RANGE]))

    def merged_into(self, metadata: Metadata) -> Metadata:
        """Return `metadata`, with each part that the inventory found in place of its own."""
        found = {name: part for name, part in self.metadata._asdict().items() if part not in (None, ())}
        return metadata._replace(**found)
