"""Entropy coding that gives the same bytes on every machine, for the probabilities of any network.

`coders` turn probabilities into bytes, `models` supply the probabilities, and `networks` makes a network exact.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smvq_torch.entropy.models.categorical import Categorical
    from smvq_torch.entropy.models.continuous import Gaussian, Laplace
    from smvq_torch.entropy.networks.exact import exact
    from smvq_torch.entropy.schedule import wavefronts
    from smvq_torch.entropy.streams import Decoder, Encoder

# These load on first use, since every codec imports this package.
_HOMES = {
    "Categorical": "models.categorical",
    "Decoder": "streams",
    "Encoder": "streams",
    "Gaussian": "models.continuous",
    "Laplace": "models.continuous",
    "exact": "networks.exact",
    "wavefronts": "schedule",
}

__all__ = ["Categorical", "Decoder", "Encoder", "Gaussian", "Laplace", "exact", "wavefronts"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
