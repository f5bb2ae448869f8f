"""Stand-ins for the methods on indices, which raise on a codec that has none. `Published` has the real methods."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

from smvq_torch._runtime.loading import load
from smvq_torch.errors import OptionError


class _IndexMethod:
    """A descriptor for a method that raises an `OptionError`.

    Looked up on the class, as in `help(Codec.symbols)`, it has the arguments and the help of `Published`'s method.
    """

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
    """Return the stand-in that `Codec` has for `Published`'s method of this name."""
    return _IndexMethod(name)
