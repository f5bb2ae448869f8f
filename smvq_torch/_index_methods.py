"""The error of a codec that is asked for indices and has none. `Published` has the methods themselves."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

from smvq_torch._runtime.loading import load
from smvq_torch.errors import OptionError


class _IndexMethod:
    """On a codec it raises. On the class it shows `Published`'s arguments and help, as `Codec.symbols` always has."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, codec: Any, owner: type | None = None) -> Callable[..., NoReturn]:
        def refuse(codec: Any, *arguments: object, **keywords: object) -> NoReturn:
            raise OptionError(f"only the published methods have symbols, and {codec.method.name} is not one")

        if codec is not None:
            return functools.partial(refuse, codec)
        method = getattr(load("methods.common.published:Published"), self.name)
        return functools.update_wrapper(refuse, method)


def index_method(name: str) -> Any:
    """What stands in `Codec` for the method of this name."""
    return _IndexMethod(name)
