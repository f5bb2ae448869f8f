"""Describes samples that are not 8-bit grey or RGB, which only the method `lossless` keeps."""

import struct
from typing import NamedTuple

from smvq_torch.errors import StreamError

# Each space, and the bands that it takes. Further bands have no stated meaning.
SPACES = {"grey": 1, "rgb": 3, "cmyk": 4, "lab": 3, "palette": 1, "bilevel": 1}
SAMPLE_BYTES = {"uint8": 1, "uint16": 2, "int16": 2, "int8": 1}
_FIRST_TYPES = tuple(SAMPLE_BYTES)  # those of format 2
SAMPLE_BYTES |= {"uint32": 4, "int32": 4, "float32": 4, "float16": 2, "uint64": 8, "int64": 8, "float64": 8}
_HEADER = struct.Struct("<BBBH")
_MOST_COLOURS = 256


class Sampling(NamedTuple):
    space: str
    dtype: str = "uint8"
    maximum: int | None = None  # white, where a file states less than its type holds
    premultiplied: bool = False
    palette: bytes = b""  # RGBA. The samples are indices.
    key: tuple[int, ...] = ()  # the one colour that alpha hides, as PNG can state it

    @property
    def bits(self) -> int:
        return self.maximum.bit_length() + (self.dtype[0] == "i") if self.maximum else 8 * SAMPLE_BYTES[self.dtype]

    @property
    def first_version(self) -> int:
        """Of the format."""
        return 2 if self.dtype in _FIRST_TYPES and not (self.maximum and self.dtype[0] == "i") else 3

    def describe(self) -> str:
        return f"{'signed ' * (self.dtype[0] == 'i')}{self.bits}-bit{' floating-point' * (self.dtype[0] == 'f')}"


def is_ordinary(sampling: Sampling, channels: int) -> bool:
    return (sampling, channels) in ((Sampling("grey"), 1), (Sampling("rgb"), 3))


def _is_wide(dtype: str) -> bool:
    """Whether its white is stored as a number of bits."""
    return SAMPLE_BYTES[dtype] > 2


def pack_sampling(sampling: Sampling) -> bytes:
    space = list(SPACES).index(sampling.space)
    dtype = list(SAMPLE_BYTES).index(sampling.dtype)
    white = sampling.maximum or 0
    header = _HEADER.pack(
        space, dtype, sampling.premultiplied, white.bit_length() if _is_wide(sampling.dtype) else white
    )
    return header + sampling.palette + struct.pack(f"<{len(sampling.key)}H", *sampling.key)


def unpack_sampling(data: bytes, channels: int, has_alpha: bool) -> Sampling:
    def expect(holds: bool) -> None:
        if not holds:
            raise StreamError("damaged stream: it has a kind of sample that the format lacks")

    expect(len(data) >= _HEADER.size)
    (space, dtype, premultiplied, maximum) = _HEADER.unpack_from(data)
    rest = data[_HEADER.size :]
    expect(space < len(SPACES) and dtype < len(SAMPLE_BYTES) and premultiplied <= has_alpha)
    name = list(SAMPLE_BYTES)[dtype]
    maximum = (1 << maximum) - 1 if _is_wide(name) else maximum
    sampling = Sampling(list(SPACES)[space], name, maximum or None, bool(premultiplied))
    expect(channels >= SPACES[sampling.space] and sampling.bits <= 8 * SAMPLE_BYTES[name])
    expect(not maximum or name[0] != "f")
    if sampling.space not in ("grey", "rgb", "cmyk"):
        expect(sampling == Sampling(sampling.space) and channels == SPACES[sampling.space])
    if sampling.space == "palette":
        expect(len(rest) % 4 == 0 and 0 < len(rest) <= 4 * _MOST_COLOURS and not has_alpha)
        return sampling._replace(palette=rest)
    expect(not rest or (has_alpha and len(rest) == 2 * channels and channels in (1, 3) and name in _FIRST_TYPES))
    return sampling._replace(key=struct.unpack(f"<{len(rest) // 2}H", rest))
