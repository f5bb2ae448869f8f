"""One wavefront over a batch of planes: from blocks to symbols in their codes, and back."""

from smvq_torch.options import thousandths
from smvq_torch.published.entropy import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.states import NEAREST, NO_ESCAPE, Search, StateFunction
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.schedule import Schedule


@cached
def escape_search(escape: float | None) -> Search:
    return Search(limit=NO_ESCAPE if escape is None else thousandths(escape) ** 2 // 10**6)


def encode_waves(
    backend: Backend,
    state_function: StateFunction,
    search: Search,
    code: RankCode,
    schedule: Schedule,
    blocks: Array,
    writers: Writers,
) -> CodedBlocks:
    coder = backend.state_coder(state_function, search, schedule, blocks, None)
    run_waves(coder, coder.waves())
    symbols, codewords = coder.results()
    writers.write(code, SymbolOrder.by_slot(schedule), symbols)
    return CodedBlocks(slice(None), symbols, codewords, state_function.size)


def decode_waves(
    backend: Backend, state_function: StateFunction, code: RankCode, schedule: Schedule, readers: Readers
) -> Array:
    """Returns each slot's codeword, wherever the backend has it."""
    coder = backend.state_coder(
        state_function, NEAREST, schedule, None, readers.read(code, SymbolOrder.by_slot(schedule))
    )
    run_waves(coder, coder.waves())
    return coder.codewords()
