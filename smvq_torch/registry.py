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
        """The options that were given, validated. None leaves an option at its default."""
        for name in given:
            if name not in self.defaults:
                others = f"its options are {', '.join(self.defaults)}" if self.defaults else "it takes none"
                raise OptionError(f"{self.name} has no option {name!r}; {others}")
        checked = {name: OPTIONS[name].check(value) for name, value in given.items() if value is not None}
        return {name: value for name, value in checked.items() if value is not None}

    def _stored_names(self) -> list[str]:
        return [name for name in self.defaults if OPTIONS[name].stored]

    def _is_later(self, name: str) -> bool:
        return OPTIONS[name].version > 1 or name in self.added

    def _left_out(self, name: str) -> Any:
        """The value of a later option that a stream leaves out."""
        return self.defaults[name] if name in self.added else None

    def uses_added(self, options: Options) -> bool:
        return any(options[name] != self.defaults[name] for name in self.added)

    def to_numbers(self, options: Options) -> tuple[int, ...]:
        names = self._stored_names()
        while names and self._is_later(names[-1]) and options[names[-1]] == self._left_out(names[-1]):
            names.pop()
        return tuple(OPTIONS[name].to_number(options[name]) for name in names)

    def from_numbers(self, numbers: tuple[int, ...]) -> Options:
        names = self._stored_names()
        while len(names) > len(numbers) and self._is_later(names[-1]):
            names.pop()
        if len(names) != len(numbers):
            raise StreamError(f"damaged stream: {len(numbers)} options, where {self.name} has {len(names)}")
        try:
            return self.check({n: OPTIONS[n].from_number(number) for n, number in zip(names, numbers, strict=True)})
        except OptionError as error:
            raise StreamError(f"damaged stream: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return find_method, (self.name,)


def _sizes(codebook: int, state: int, **others: Any) -> Options:
    return {"codebook_size": codebook, "state_size": state, "entropy": "rans", **others}


def _waves(codebook: int, state: int, layout: str, **others: Any) -> Options:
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
_LIKE_ITS_RELATIVES = {"layout": "raster", **_STAGES, "rate_weight": None}
_MERGING = {"high_detail_blocks": 128, "low_detail": 0.2, "state_size_8": 4, "state_size_16": 4}
_EDGES = {"th0": 30.0, "th1": 0.8, "th2": 0.3, "thd": 30, "ths": 200.0}

# fmt: off
METHODS = {method.name: method for method in (
    Method(12, "learned", "learned.codec:Learned", "this project", "Side match with every part learned.",
           {"quality": 75, "bpp": None, "effort": 3, "tune": None, "fast_decode": None}),
    Method(13, "lossless", "lossless_codec:Lossless", "this project",
           "Every sample exactly: integers and floats of up to 64 bits, any number of channels, and palettes.", {}),
    Method(1, "vq", _PAPERS + "vq:VQ", _LBG, "Exhaustive search.", {"codebook_size": 256, "entropy": "rans"}),
    Method(2, "smvq", _PAPERS + "smvq:SMVQ", _KIM, "Side match.", _waves(256, 16, "raster", **_STAGES)),
    Method(3, "ssmvq", _PAPERS + "ssmvq:SSMVQ", _YANG, "Smooth side match.", _waves(1024, 8, "diagonal", **_STAGES)),
    Method(4, "ssmwvq1", _PAPERS + "ssmwvq1:SSMWVQ1", _YANG, "Neighbours weighted by their smoothness.",
           _waves(1024, 8, "diagonal")),
    Method(5, "ssmwvq2", _PAPERS + "ssmwvq2:SSMWVQ2", _YANG, "Codes each block again, matched on every side.",
           _waves(1024, 8, "diagonal", first_stage_size=8)),
    Method(6, "ssmwvq3", _PAPERS + "ssmwvq3:SSMWVQ3", _YANG,
           "Two stages, with high-detail basic blocks and merged flat ones.",
           _waves(1024, 8, "diagonal", first_stage_size=8, **_MERGING)),
    Method(7, "gmvq", _PAPERS + "gmvq:GMVQ", _GRADIENT, "Gradient match.", _waves(512, 32, "raster")),
    Method(8, "ecgmvq", _PAPERS + "ecgmvq:ECGMVQ", _GRADIENT, "Gradient match with a cost for each bit.",
           _waves(512, 256, "raster", rate_weight=100.0)),
    Method(9, "nn-smvq", _PAPERS + "nn_smvq:NNSMVQ", _ZHANG, "A predicted variance narrows the candidates.",
           _sizes(256, 8, escape=60.0, window=60, window_before=None)),
    Method(10, "dct-fsvq", _PAPERS + "dct_fsvq:DCTFSVQ", _KIM_KO,
           "Follows the edges that run into a block, on DCT coefficients.",
           _sizes(256, 16, **_EDGES)),
    Method(11, "ie-smvq", _PAPERS + "ie_smvq:IESMVQ", _CHANG, "Hides the escape flags in the indices.",
           _sizes(256, 8, escape=20.0)),
    Method(15, "prior-vq", _PAPERS + "prior_vq:PriorVQ", "this project", "VQ under a learned side match.",
           {"codebook_size": 256, "rate_weight": 0.0}),
    Method(14, "custom", _PAPERS + "custom:Custom", "you", "Side match under your own distortion: see make_model.",
           _sizes(256, 16, escape=None, **_LIKE_ITS_RELATIVES), tuple(_LIKE_ITS_RELATIVES)),
)}
# fmt: on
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
