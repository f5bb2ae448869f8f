"""One wavefront over a batch of planes: from blocks to symbols in their codes, and back."""

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.options import thousandths
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import NEAREST, NO_ESCAPE, Search, StateFunction


@cached
def escape_search(escape: float | None) -> Search:
    """Return the search in which a block escapes if its codeword's Euclidean distance is over `escape`."""
    if escape is None:
        return Search(limit=NO_ESCAPE)
    return Search(limit=thousandths(escape) ** 2 // 1000**2)


def encode_waves(
    backend: Backend,
    state_function: StateFunction,
    search: Search,
    code: RankCode,
    schedule: Schedule,
    blocks: Array,
    writers: Writers,
) -> CodedBlocks:
    coder = backend.state_coder(state_function, search, schedule, blocks=blocks, symbols=None)
    run_waves(coder, coder.waves())
    symbols, codewords = coder.results()
    writers.write(code, SymbolOrder.by_slot(schedule), symbols)
    return CodedBlocks(ALL_SLOTS, symbols, codewords, state_function.size)


def decode_waves(
    backend: Backend,
    state_function: StateFunction,
    code: RankCode,
    schedule: Schedule,
    readers: Readers,
    is_first_stage: bool = False,
) -> CodedBlocks:
    symbols = readers.read(code, SymbolOrder.by_slot(schedule, is_first_stage=is_first_stage))
    coder = backend.state_coder(state_function, NEAREST, schedule, blocks=None, symbols=symbols)
    run_waves(coder, coder.waves())
    return CodedBlocks(ALL_SLOTS, symbols, coder.codewords(), state_function.size)
