"""Every option of every method: its values, its help, and its number in a stream. This module imports quickly."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypedDict

from smvq_torch.errors import OptionError, StreamError

BACKENDS = ("auto", "torch", "numba", "triton")
DEFAULT_TUNE = "visual"
_TUNES = ("psnr", DEFAULT_TUNE, "ms-ssim", "features")
Options = dict[str, Any]


class MethodOptions(Protocol):
    """A method's options, and how a stream records them."""

    @property
    def number(self) -> int: ...

    @property
    def name(self) -> str: ...

    @property
    def defaults(self) -> Options: ...

    def to_numbers(self, options: Options) -> tuple[int, ...]: ...

    def from_numbers(self, numbers: tuple[int, ...]) -> Options: ...


@dataclass(frozen=True)
class Option:
    """One option: the values that it takes, and the numbers by which a stream records them."""

    name: str
    help: str
    kind: type = int
    low: float = 0
    high: float = 0
    choices: tuple[str, ...] = ()
    stored: bool = True  # whether a stream records it. A stored float is kept to three decimals.
    can_be_off: bool = False  # whether False differs from leaving it out
    span: str = ""  # how an error words its range, if `low` and `high` do not say it all
    version: int = 1  # the format that brought it. A stream leaves out later options that are off and come last.
    stored_as_off: str | None = None  # a later choice whose number is 0, since earlier releases refuse a new number

    def check(self, value: Any) -> Any:
        """Return a user's value as a codec holds it, or raise an `OptionError`."""
        if self.choices:
            return self._check_choice(value)
        if self.kind is bool:
            return self._check_flag(value)
        return self._check_number(value)

    def _check_choice(self, value: Any) -> str:
        if not isinstance(value, str) or value not in self.choices:
            raise OptionError(f"{self.name} must be one of {', '.join(self.choices)}, not {value!r}")
        return value

    def _check_flag(self, value: Any) -> bool | None:
        if not isinstance(value, bool):
            raise OptionError(f"{self.name} must be True or False, not {value!r}")
        if value or self.can_be_off:
            return value
        return None

    def _check_number(self, value: Any) -> int | float:
        is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_in_range = is_real and self.low <= value <= self.high
        if not is_in_range or (self.kind is int and value != math.floor(value)):
            kind = "whole number" if self.kind is int else "number"
            span = self.span or f"from {self.low:g} to {self.high:g}"
            raise OptionError(f"{self.name} must be a {kind} {span}, not {value!r}")
        if self.kind is float and self.stored:
            return round(float(value), 3)
        return self.kind(value)

    def to_number(self, value: Any) -> int:
        """Return the number that a stream records for a value. 0 stands for an option that is off."""
        if value is None or value == self.stored_as_off:
            return 0
        if self.choices:
            return 1 + self.choices.index(value)
        if self.kind is float:
            return 1 + thousandths(value)
        return 1 + value

    def from_number(self, number: int) -> Any:
        """Return the value that a stream's number stands for."""
        if number == 0:
            return self.stored_as_off
        if self.choices:
            if number > len(self.choices):
                raise StreamError(f"damaged stream: {self.name} has no value number {number}")
            return self.choices[number - 1]
        if self.kind is bool:
            if number != self.to_number(True):
                raise StreamError(f"damaged stream: {self.name} has no value number {number}")
            return True
        if self.kind is float:
            return (number - 1) / 1000
        return number - 1


def thousandths(value: float) -> int:
    """Return a float option in whole thousandths, so that what is worked out from it needs no floating point."""
    return round(value * 1000)


OPTIONS = {
    option.name: option
    for option in (
        Option("quality", "From 1 (smallest) to 100 (close to lossless).", kind=int, low=1, high=100),
        Option("bpp", "Aim at this many bits per pixel, from below.", kind=float, low=1e-6, high=1e6, stored=False),
        Option("effort", "From 1 (fastest) to 5 (smallest). Decoding does not depend on it.", kind=int, low=1, high=5),
        Option(
            "tune",
            "What the bits are spent on: looks, a metric, or a model's features.",
            kind=str,
            choices=_TUNES,
            version=2,
            stored_as_off="features",
        ),
        Option(
            "fast_decode",
            "A little larger, and decodes several times as fast. The default for the tunes visual and features.",
            kind=bool,
            version=2,
            can_be_off=True,
        ),
        Option("codebook_size", "N, the size of the super codebook.", kind=int, low=2, high=4096),
        Option("state_size", "M, the size of a state codebook.", kind=int, low=1, high=1024),
        Option("entropy", "How ranks become bits.", kind=str, choices=("rans", "huffman", "fixed")),
        Option("layout", "Which blocks are basic, and where the waves go.", kind=str, choices=("raster", "diagonal")),
        Option(
            "escape",
            "Send a full index when the chosen codeword's Euclidean distance is over this.",
            kind=float,
            low=0,
            high=4080,
            span="from 0 to 1020, or to 255 times the side of a larger block",
        ),
        Option("stages", "2 codes each block again, seeing all four neighbours.", kind=int, low=1, high=2),
        Option("first_stage_size", "M in the first of two stages. 1 sends nothing.", kind=int, low=1, high=1024),
        Option(
            "high_detail_blocks", "How many blocks of the highest variance become basic.", kind=int, low=0, high=1 << 30
        ),
        Option(
            "low_detail",
            "The share of the codebook, by least variance, whose blocks may merge.",
            kind=float,
            low=0,
            high=1,
        ),
        Option("state_size_8", "M for 8×8 blocks.", kind=int, low=1, high=256),
        Option("state_size_16", "M for 16×16 blocks.", kind=int, low=1, high=256),
        Option(
            "rate_weight",
            "The Lagrange multiplier: the squared error that one bit is worth.",
            kind=float,
            low=0,
            high=50000,
        ),
        Option(
            "window", "How many codewords around the predicted variance are side-matched.", kind=int, low=1, high=4096
        ),
        Option(
            "window_before",
            "How many of them come before the predicted place. Fitted with the model.",
            kind=int,
            low=0,
            high=4096,
        ),
        Option("th0", "A block whose edge strength is under this is shade.", kind=float, low=0, high=1020),
        Option("th1", "The share of AC energy that makes a vertical or horizontal edge.", kind=float, low=0, high=1),
        Option("th2", "The imbalance under which an edge is diagonal.", kind=float, low=0, high=1),
        Option("thd", "The step of the DC coefficient.", kind=int, low=1, high=1020),
        Option(
            "ths",
            "Send a full index when the mean squared error of the AC part is over this.",
            kind=float,
            low=0,
            high=65025,
        ),
    )
}
KEEP_METADATA = Option(
    "keep_metadata", "Keep EXIF, XMP, text and georeferences, which may tell who, when and where.", kind=bool
)
PNG = Option("png", "Write what was a.jpg as a.jpg.png, since writing a JPEG loses more detail.", kind=bool)
SHORT_SIDE = Option(
    "short_side", "Scale larger pictures down to this many pixels on their shorter side.", kind=int, low=1, high=1 << 30
)
SCALED_QUALITY = 88  # the default with `short_side`
PRUNE = Option("prune", "Remove what pack wrote for files that are gone from the source.", kind=bool)
VERIFY = Option("verify", "Decode each stream before it is written, and fail if a lossless one differs.", kind=bool)
PRESERVE = Option("preserve", "Give each output its input's times and permissions.", kind=bool)
OUTPUT_QUALITY = Option(
    "quality",
    "Of a JPEG, WebP or AVIF output. Without it JPEG gets 95, and the others are lossless.",
    kind=int,
    low=1,
    high=100,
)
FAST = Option(
    "fast", "Use the light filter on every stream of format 3, which is quicker and a little less true.", kind=bool
)


class OptionValues(TypedDict, total=False):
    """`OPTIONS` as keywords that an editor can complete. None leaves an option at its default."""

    quality: int | None
    bpp: float | None
    effort: int | None
    tune: Literal["psnr", "visual", "ms-ssim", "features"] | None
    fast_decode: bool | None
    codebook_size: int | None
    state_size: int | None
    entropy: Literal["rans", "huffman", "fixed"] | None
    layout: Literal["raster", "diagonal"] | None
    escape: float | None
    stages: int | None
    first_stage_size: int | None
    high_detail_blocks: int | None
    low_detail: float | None
    state_size_8: int | None
    state_size_16: int | None
    rate_weight: float | None
    window: int | None
    window_before: int | None
    th0: float | None
    th1: float | None
    th2: float | None
    thd: int | None
    ths: float | None
