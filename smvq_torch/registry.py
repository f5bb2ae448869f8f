"""The methods, with their numbers in a stream and their options. A stream stores the options in this order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smvq_torch._runtime.loading import load
from smvq_torch.errors import OptionError, StreamError
from smvq_torch.options import OPTIONS, Options

if TYPE_CHECKING:
    from smvq_torch.codec import Codec

DEFAULT_METHOD = "learned"


@dataclass(frozen=True, eq=False)
class Method:
    """A method's entry in the registry. Its codec's module is imported only when it is needed."""

    number: int
    name: str
    target: str  # module:class, under smvq_torch
    paper: str
    summary: str
    defaults: Options  # None: off, or settled by the model or by other options
    added: tuple[str, ...] = ()  # the options that it gained in format 4. A stream leaves out those that it can.

    def codec_class(self) -> type["Codec[Any]"]:
        return load(self.target)

    def sibling(self, number: int) -> "Method":
        return numbered_method(number)

    def check(self, given: Mapping[str, Any]) -> Options:
        """Validate the options that a user gave, and return them. None leaves an option at its default."""
        for name in given:
            if name not in self.defaults:
                others = f"its options are {', '.join(self.defaults)}" if self.defaults else "it takes none"
                raise OptionError(f"{self.name} has no option {name!r}; {others}")
        checked = {name: OPTIONS[name].check(value) for name, value in given.items() if value is not None}
        return {name: value for name, value in checked.items() if value is not None}

    def _stored_names(self) -> list[str]:
        return [name for name in self.defaults if OPTIONS[name].stored]

    def _is_later(self, name: str) -> bool:
        """Whether the option came after the method's first format, so that a stream may lack it."""
        return OPTIONS[name].version > 1 or name in self.added

    def _can_leave_out(self, name: str, value: Any) -> bool:
        """Whether a stream that lacks the option implies this value."""
        if name in self.added:
            return value == self.defaults[name]
        return self._is_later(name) and value is None

    def uses_added(self, options: Options) -> bool:
        """Whether an option that the method gained in format 4 differs from its default."""
        return any(options[name] != self.defaults[name] for name in self.added)

    def to_numbers(self, options: Options) -> tuple[int, ...]:
        """Return the numbers by which a stream records the options."""
        names = self._stored_names()
        while names and self._can_leave_out(names[-1], options[names[-1]]):
            names.pop()
        return tuple(OPTIONS[name].to_number(options[name]) for name in names)

    def from_numbers(self, numbers: tuple[int, ...]) -> Options:
        """Return the options that a stream's numbers record."""
        names = self._stored_names()
        while len(names) > len(numbers) and self._is_later(names[-1]):
            names.pop()
        if len(names) != len(numbers):
            raise StreamError(f"damaged stream: {len(numbers)} options, where {self.name} has {len(names)}")
        options = {name: OPTIONS[name].from_number(number) for name, number in zip(names, numbers, strict=True)}
        try:
            return self.check(options)
        except OptionError as error:
            raise StreamError(f"damaged stream: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return find_method, (self.name,)


def _sizes(codebook: int, state: int, **others: Any) -> Options:
    """Return the defaults of a method that has a super codebook and state codebooks, of these sizes."""
    return {"codebook_size": codebook, "state_size": state, "entropy": "rans", **others}


def _waves(codebook: int, state: int, layout: str, **others: Any) -> Options:
    """Return the defaults of a method that also offers both layouts and an escape."""
    return _sizes(codebook, state, layout=layout, escape=None, **others)


_LBG = "Y. Linde, A. Buzo and R. M. Gray, An algorithm for vector quantizer design, 1980"
_KIM = "T. Kim, Side match and overlap match vector quantizers for images, 1992"
_YANG = "S.-B. Yang, Smooth side-match weighted vector quantiser with variable block size for image coding, 2005"
_GRADIENT = "Entropy-constrained gradient-match VQ (ECGMVQ), 1998"
_ZHANG = "S. Zhang, Side-match vector quantizers using neural network based variance predictor for image coding"
_KIM_KO = "Y. T. Kim and H. H. Ko, Image coding using FSVQ with dynamic states according to the edges in the DCT domain"
_CHANG = "C.-C. Chang, Y.-C. Chou and C.-Y. Lin, An indicator elimination method for side-match VQ, 2013"
_PAPERS = "methods."
_STAGES = {"stages": 1, "first_stage_size": None}
_LIKE_ITS_RELATIVES = {"layout": "raster", **_STAGES, "rate_weight": None}  # what `custom` gained in format 4
_MERGING = {"high_detail_blocks": 128, "low_detail": 0.2, "state_size_8": 4, "state_size_16": 4}
_EDGES = {"th0": 30.0, "th1": 0.8, "th2": 0.3, "thd": 30, "ths": 200.0}

METHODS = {
    method.name: method
    for method in (
        Method(
            number=12,
            name="learned",
            target="learned.codec:Learned",
            paper="this project",
            summary="Side match with every part learned.",
            defaults={"quality": 75, "bpp": None, "effort": 3, "tune": None, "fast_decode": None},
        ),
        Method(
            number=13,
            name="lossless",
            target="lossless_codec:Lossless",
            paper="this project",
            summary="Every sample exactly: integers and floats of up to 64 bits, any number of channels, and palettes.",
            defaults={},
        ),
        Method(
            number=1,
            name="vq",
            target=_PAPERS + "vq:VQ",
            paper=_LBG,
            summary="Exhaustive search.",
            defaults={"codebook_size": 256, "entropy": "rans"},
        ),
        Method(
            number=2,
            name="smvq",
            target=_PAPERS + "smvq:SMVQ",
            paper=_KIM,
            summary="Side match.",
            defaults=_waves(codebook=256, state=16, layout="raster", **_STAGES),
        ),
        Method(
            number=3,
            name="ssmvq",
            target=_PAPERS + "ssmvq:SSMVQ",
            paper=_YANG,
            summary="Smooth side match.",
            defaults=_waves(codebook=1024, state=8, layout="diagonal", **_STAGES),
        ),
        Method(
            number=4,
            name="ssmwvq1",
            target=_PAPERS + "ssmwvq1:SSMWVQ1",
            paper=_YANG,
            summary="Neighbours weighted by their smoothness.",
            defaults=_waves(codebook=1024, state=8, layout="diagonal"),
        ),
        Method(
            number=5,
            name="ssmwvq2",
            target=_PAPERS + "ssmwvq2:SSMWVQ2",
            paper=_YANG,
            summary="Codes each block again, matched on every side.",
            defaults=_waves(codebook=1024, state=8, layout="diagonal", first_stage_size=8),
        ),
        Method(
            number=6,
            name="ssmwvq3",
            target=_PAPERS + "ssmwvq3:SSMWVQ3",
            paper=_YANG,
            summary="Two stages, with high-detail basic blocks and merged flat ones.",
            defaults=_waves(codebook=1024, state=8, layout="diagonal", first_stage_size=8, **_MERGING),
        ),
        Method(
            number=7,
            name="gmvq",
            target=_PAPERS + "gmvq:GMVQ",
            paper=_GRADIENT,
            summary="Gradient match.",
            defaults=_waves(codebook=512, state=32, layout="raster"),
        ),
        Method(
            number=8,
            name="ecgmvq",
            target=_PAPERS + "ecgmvq:ECGMVQ",
            paper=_GRADIENT,
            summary="Gradient match with a cost for each bit.",
            defaults=_waves(codebook=512, state=256, layout="raster", rate_weight=100.0),
        ),
        Method(
            number=9,
            name="nn-smvq",
            target=_PAPERS + "nn_smvq:NNSMVQ",
            paper=_ZHANG,
            summary="A predicted variance narrows the candidates.",
            defaults=_sizes(codebook=256, state=8, escape=60.0, window=60, window_before=None),
        ),
        Method(
            number=10,
            name="dct-fsvq",
            target=_PAPERS + "dct_fsvq:DCTFSVQ",
            paper=_KIM_KO,
            summary="Follows the edges that run into a block, on DCT coefficients.",
            defaults=_sizes(codebook=256, state=16, **_EDGES),
        ),
        Method(
            number=11,
            name="ie-smvq",
            target=_PAPERS + "ie_smvq:IESMVQ",
            paper=_CHANG,
            summary="Hides the escape flags in the indices.",
            defaults=_sizes(codebook=256, state=8, escape=20.0),
        ),
        Method(
            number=15,
            name="prior-vq",
            target=_PAPERS + "prior_vq:PriorVQ",
            paper="this project",
            summary="VQ under a learned side match.",
            defaults={"codebook_size": 256, "rate_weight": 0.0},
        ),
        Method(
            number=14,
            name="custom",
            target=_PAPERS + "custom:Custom",
            paper="you",
            summary="Side match under your own distortion: see make_model.",
            defaults=_sizes(codebook=256, state=16, escape=None, **_LIKE_ITS_RELATIVES),
            added=tuple(_LIKE_ITS_RELATIVES),
        ),
    )
}
LOSSY = [name for name in METHODS if name not in ("lossless", "custom")]  # those that need no model of the user's
PUBLISHED = [name for name in LOSSY if name not in ("learned", "prior-vq")]


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise OptionError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name]


def numbered_method(number: int) -> Method:
    for method in METHODS.values():
        if method.number == number:
            return method
    raise StreamError(f"the stream uses method {number}, which this version does not know; upgrade smvq-torch")
