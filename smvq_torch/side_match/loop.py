"""The one loop that every method runs, on every backend, to encode and to decode."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

State = TypeVar("State")
Symbols = TypeVar("Symbols")


class WaveCoder(Protocol[State, Symbols]):
    """What a backend supplies. It encodes if it was given source blocks, and decodes otherwise."""

    def state(self, wave: slice) -> State:
        """What the decoded neighbours say about each block of the wave."""

    def choose(self, wave: slice, state: State) -> Symbols:
        """Each block's symbols: found by search when encoding, or already read from the stream."""

    def reconstruct(self, wave: slice, state: State, symbols: Symbols) -> None:
        """Make the wave's blocks available as neighbours."""


def run_waves(
    coder: WaveCoder[State, Symbols], waves: Iterable[slice], read: Callable[[slice, State], Symbols] | None = None
) -> None:
    """`read` is the exchange with the host, for a decoder whose entropy code depends on the state."""
    choose = read or coder.choose
    for wave in waves:
        state = coder.state(wave)
        coder.reconstruct(wave, state, choose(wave, state))
