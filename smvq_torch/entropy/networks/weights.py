"""Keeps each parameter's rounded weights from one call of a network to the next."""

import contextvars
from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor, nn

from smvq_torch.entropy.networks.sums import Factor, as_weight


class RoundedWeights:
    """An entry lasts until its parameter is written to, or is given other memory."""

    def __init__(self) -> None:
        # By the parameter's id: its memory, which is held so that no other gets that address, and each view's weights.
        self.entries: dict[int, tuple[Any, int, dict[Hashable, Factor]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return RoundedWeights, ()

    def views_of(self, parameter: Tensor) -> dict[Hashable, Factor]:
        state = parameter.untyped_storage(), parameter._version
        entry = self.entries.get(id(parameter))
        if entry is None or entry[:2] != state:
            entry = self.entries[id(parameter)] = *state, {}
        return entry[2]

    def forget(self, written: Tensor) -> None:
        """A write through `.data` leaves a parameter's version as it was."""
        memory = written.untyped_storage()
        for key, entry in list(self.entries.items()):
            if entry[0] is memory:
                self.entries.pop(key, None)


in_use: contextvars.ContextVar[RoundedWeights] = contextvars.ContextVar("rounded weights")


def _parameter_behind(weight: Tensor) -> nn.Parameter | None:
    """The parameter that a tensor is, or is a view of."""
    base = weight if weight._base is None else weight._base
    return base if isinstance(base, nn.Parameter) else None


def rounded(weight: Tensor, arrange: Callable[[Tensor], Tensor], arrangement: Hashable) -> Factor:
    """`as_weight(arrange(weight))`. `arrangement` tells one way of arranging a parameter from another."""
    parameter = _parameter_behind(weight)
    if parameter is None or parameter.is_inference():
        return as_weight(arrange(weight))
    views = in_use.get().views_of(parameter)
    key = arrangement, weight.storage_offset(), weight.shape, weight.stride()
    if key not in views:
        views[key] = as_weight(arrange(weight))
    return views[key]
