"""The one loop that every method runs, on every backend, to encode and to decode."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

State = TypeVar("State")
WaveSymbols = TypeVar("WaveSymbols")


class WaveCoder(Protocol[State, WaveSymbols]):
    """What a backend supplies. It encodes if it was given source blocks, and decodes otherwise."""

    def state(self, wave: slice) -> State:
        """What the decoded neighbours say about each block of the wave."""

    def choose(self, wave: slice, state: State) -> WaveSymbols:
        """Each block's symbols: found by search when encoding, or already read from the stream."""

    def reconstruct(self, wave: slice, state: State, symbols: WaveSymbols) -> None:
        """Make the wave's blocks available as neighbours."""


def run_waves(
    coder: WaveCoder[State, WaveSymbols],
    waves: Iterable[slice],
    read: Callable[[slice, State], WaveSymbols] | None = None,
) -> None:
    """`read` is the exchange with the host, for a decoder whose entropy code depends on the state."""
    choose = read or coder.choose
    for wave in waves:
        state = coder.state(wave)
        coder.reconstruct(wave, state, choose(wave, state))
