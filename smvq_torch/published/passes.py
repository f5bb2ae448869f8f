"""One wavefront over a batch of planes: from blocks to symbols in their codes, and back."""

from smvq_torch.options import thousandths
from smvq_torch.published.entropy import Order, RankCode, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.states import NEAREST, NO_ESCAPE, Search, StateRule
from smvq_torch.published.symbols import Sent
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.schedule import Schedule


@kept
def escape_search(escape: float | None) -> Search:
    return Search(limit=NO_ESCAPE if escape is None else thousandths(escape) ** 2 // 10**6)


def encode_waves(
    backend: Backend,
    rule: StateRule,
    search: Search,
    code: RankCode,
    schedule: Schedule,
    blocks: Array,
    writers: Writers,
) -> Sent:
    coder = backend.state_coder(rule, search, schedule, blocks, None)
    run_waves(coder, coder.waves())
    symbols, codewords = coder.results()
    writers.write(code, Order.by_slot(schedule), symbols)
    return Sent(slice(None), symbols, codewords, rule.size)


def decode_waves(backend: Backend, rule: StateRule, code: RankCode, schedule: Schedule, readers: Readers) -> Array:
    """Returns each slot's codeword, wherever the backend has it."""
    coder = backend.state_coder(rule, NEAREST, schedule, None, readers.read(code, Order.by_slot(schedule)))
    run_waves(coder, coder.waves())
    return coder.codewords()
