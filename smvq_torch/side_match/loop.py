"""The loop over waves, which the published methods' codecs run on every backend, to encode and to decode.

`nn.SideMatchVQ` on torch and the first two generations of `learned` run it too. A backend may fuse many waves into one
step of it. docs/architecture.md lists the other loops over waves.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

State = TypeVar("State")
WaveSymbols = TypeVar("WaveSymbols")


class WaveCoder(Protocol[State, WaveSymbols]):
    """What a backend supplies. It encodes if it was given source blocks, and decodes otherwise."""

    def state(self, wave: slice) -> State:
        """Returns the state of each block of the wave, which depends only on its decoded neighbours."""

    def choose(self, wave: slice, state: State) -> WaveSymbols:
        """Returns each block's symbols: found by search when encoding, or already read from the stream."""

    def reconstruct(self, wave: slice, state: State, symbols: WaveSymbols) -> None:
        """Make the wave's blocks available as neighbours."""


def run_waves(
    coder: WaveCoder[State, WaveSymbols],
    waves: Iterable[slice],
    read: Callable[[slice, State], WaveSymbols] | None = None,
) -> None:
    """Code the waves in turn.

    A decoder whose entropy code depends on the state passes `read`, which gets each wave's symbols from the host.
    """
    choose = read or coder.choose
    for wave in waves:
        state = coder.state(wave)
        symbols = choose(wave, state)
        coder.reconstruct(wave, state, symbols)
