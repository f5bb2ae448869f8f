"""Describes samples that are not 8-bit grey or RGB, which only the method `lossless` keeps."""

import struct
from typing import NamedTuple

from smvq_torch.errors import StreamError

# A stream numbers the spaces and the types by their places here, so the order is fixed.
# Each space, and the bands that it takes. Further bands have no stated meaning.
SPACES = {"grey": 1, "rgb": 3, "cmyk": 4, "lab": 3, "palette": 1, "bilevel": 1}
_FORMAT_2_TYPES = {"uint8": 1, "uint16": 2, "int16": 2, "int8": 1}
_FORMAT_3_TYPES = {"uint32": 4, "int32": 4, "float32": 4, "float16": 2, "uint64": 8, "int64": 8, "float64": 8}
SAMPLE_BYTES = _FORMAT_2_TYPES | _FORMAT_3_TYPES
_HEADER = struct.Struct("<BBBH")  # the space, the type, whether colours are premultiplied, and white
_MOST_COLOURS = 256  # in a palette
_COLOUR_BYTES = 4  # of a palette's colour: RGBA
_KEY_BYTES = 2  # of each channel of a key


class Sampling(NamedTuple):
    space: str
    dtype: str = "uint8"
    maximum: int | None = None  # white, where a file states less than its type holds
    premultiplied: bool = False
    palette: bytes = b""  # RGBA. The samples are indices.
    key: tuple[int, ...] = ()  # the one colour that alpha hides, as PNG can state it

    @property
    def _is_signed_integer(self) -> bool:
        return self.dtype.startswith("int")

    @property
    def _is_float(self) -> bool:
        return self.dtype.startswith("float")

    @property
    def bits(self) -> int:
        """The bits that a sample uses, with its sign."""
        if not self.maximum:
            return 8 * SAMPLE_BYTES[self.dtype]
        sign_bits = 1 if self._is_signed_integer else 0
        return self.maximum.bit_length() + sign_bits

    @property
    def first_version(self) -> int:
        """The first version of the stream format that can hold such samples."""
        if self.dtype in _FORMAT_3_TYPES or (self.maximum and self._is_signed_integer):
            return 3
        return 2

    def describe(self) -> str:
        if self._is_signed_integer:
            return f"signed {self.bits}-bit"
        if self._is_float:
            return f"{self.bits}-bit floating-point"
        return f"{self.bits}-bit"


def is_ordinary(sampling: Sampling, channels: int) -> bool:
    """Whether the samples are plain 8-bit grey or RGB."""
    return (sampling, channels) in ((Sampling("grey"), 1), (Sampling("rgb"), 3))


def _is_wide(dtype: str) -> bool:
    """Whether the type's white may be too large for its field, and so is stored as a number of bits."""
    return SAMPLE_BYTES[dtype] > 2


def pack_sampling(sampling: Sampling) -> bytes:
    space = list(SPACES).index(sampling.space)
    dtype = list(SAMPLE_BYTES).index(sampling.dtype)
    white = sampling.maximum or 0
    if _is_wide(sampling.dtype):
        white = white.bit_length()
    header = _HEADER.pack(space, dtype, sampling.premultiplied, white)
    key = struct.pack(f"<{len(sampling.key)}H", *sampling.key)
    return header + sampling.palette + key


def _expect(holds: bool) -> None:
    if not holds:
        raise StreamError("damaged stream: it has a kind of sample that the format lacks")


def _unpack_header(data: bytes, has_alpha: bool) -> Sampling:
    _expect(len(data) >= _HEADER.size)
    space_number, dtype_number, premultiplied, white = _HEADER.unpack_from(data)
    _expect(space_number < len(SPACES) and dtype_number < len(SAMPLE_BYTES))
    _expect(premultiplied == 0 or (premultiplied == 1 and has_alpha))
    space = list(SPACES)[space_number]
    dtype = list(SAMPLE_BYTES)[dtype_number]
    if _is_wide(dtype):
        white = (1 << white) - 1
    sampling = Sampling(space, dtype, maximum=white or None, premultiplied=bool(premultiplied))
    _expect(sampling.bits <= 8 * SAMPLE_BYTES[dtype])
    _expect(not (white and sampling._is_float))
    return sampling


def unpack_sampling(data: bytes, channels: int, has_alpha: bool) -> Sampling:
    """Read the chunk that `pack_sampling` wrote, and check that it fits the stream's channels and alpha."""
    sampling = _unpack_header(data, has_alpha)
    rest = data[_HEADER.size :]
    _expect(channels >= SPACES[sampling.space])
    if sampling.space not in ("grey", "rgb", "cmyk"):  # the others are plain uint8, with no further bands
        _expect(sampling == Sampling(sampling.space) and channels == SPACES[sampling.space])
    if sampling.space == "palette":
        colours, spare_bytes = divmod(len(rest), _COLOUR_BYTES)
        _expect(0 < colours <= _MOST_COLOURS and not spare_bytes and not has_alpha)
        return sampling._replace(palette=rest)
    if not rest:
        return sampling
    _expect(has_alpha and channels in (1, 3) and sampling.dtype in _FORMAT_2_TYPES)
    _expect(len(rest) == _KEY_BYTES * channels)
    return sampling._replace(key=struct.unpack(f"<{channels}H", rest))
