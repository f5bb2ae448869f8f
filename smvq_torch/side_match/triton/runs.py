"""A pass's runs of symbols, as the kernels that write and read rANS codes take them."""

from typing import NamedTuple

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.entropy import fixed_point
from smvq_torch.entropy.coders import rans
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.entropy.table_coding import NUMBER_SHIFT
from smvq_torch.side_match.plane_codes import RankCode, SymbolOrder
from smvq_torch.side_match.schedule import Schedule

# Which of a plane's blocks a run takes, and what it sends of each: all their symbols, or their escape flags, or the
# symbols of those that stayed, or of those that escaped.
ALL, FLAGS, STAYED, ESCAPED = map(tl.constexpr, range(4))
PROBABILITY_BITS, TOTAL = tl.constexpr(fixed_point.PROBABILITY_BITS), tl.constexpr(fixed_point.TOTAL)
LOW = tl.constexpr(rans.LOW)
TABLE_SHIFT = tl.constexpr(NUMBER_SHIFT)
TABLE_FREQUENCY = tl.constexpr(1 << NUMBER_SHIFT)
WORD_BITS, WORD_MASK = tl.constexpr(16), tl.constexpr(0xFFFF)
STATE_WORDS = 3  # on the device a code starts with a byte of padding, so that its words are aligned
_EDGES = tl.constexpr(3)  # for each plane: where its basic blocks start, where the others do, and where those end


class SymbolRun(NamedTuple):
    table_set: TableSet
    part: int  # 0 for a plane's basic blocks, 1 for the others
    kind: int
    base: int  # a block's symbol is what the run sends, plus this


class DeviceTableSet(NamedTuple):
    """The arrays of a `TableSet` for rANS, whose symbols lie in the order of their intervals."""

    start: Tensor
    frequency: Tensor
    bits: Tensor  # int32 (A, K)
    bounds: Tensor
    coarse: Tensor


class DeviceOrder(NamedTuple):
    edges: Tensor  # int64 (planes, _EDGES): places in `slots`
    slots: Tensor  # int32: the place of each symbol in its array, plane after plane


def runs_of(code: RankCode, order: SymbolOrder) -> list[SymbolRun]:
    if code.indices is None:
        return [SymbolRun(code.ranks, 1, ALL.value, 0)]
    runs = [SymbolRun(code.indices, 0, ALL.value, code.size)] * any(order.basic)
    if code.flags is None:
        return [*runs, SymbolRun(code.ranks, 1, ALL.value, 0)]
    flags = SymbolRun(code.flags, 1, FLAGS.value, 0)
    escaped = SymbolRun(code.indices, 1, ESCAPED.value, code.size)
    return [*runs, flags, SymbolRun(code.ranks, 1, STAYED.value, 0), escaped]


class _Same:
    """Lets a table set, whose arrays cannot be hashed, be the key of a kept table."""

    def __init__(self, table_set: TableSet) -> None:
        self.table_set = table_set

    def __hash__(self) -> int:
        return id(self.table_set)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.table_set is self.table_set


@cached
def _device_table_set(key: _Same, queue: DeviceQueue) -> DeviceTableSet:
    table_set = key.table_set
    return DeviceTableSet(
        *map(queue.upload, (table_set.start, table_set.frequency, table_set.bits.T, table_set.bounds, table_set.coarse))
    )


def device_table_set(table_set: TableSet, queue: DeviceQueue) -> DeviceTableSet:
    return _device_table_set(_Same(table_set), queue)


def _upload_order(order: SymbolOrder, queue: DeviceQueue) -> DeviceOrder:
    ends = np.cumsum(order.counts)
    starts = ends - order.counts
    slots = np.arange(ends[-1], dtype=np.int32)
    if order.schedule is not None:
        slots = np.concatenate([slots[slot] for slot in order.schedule.slots])
    return DeviceOrder(queue.upload(np.stack([starts, starts + order.basic, ends], 1)), queue.upload(slots))


@cached
def _order_by_slot(schedule: Schedule, basic: bool, queue: DeviceQueue) -> DeviceOrder:
    return _upload_order(SymbolOrder.by_slot(schedule, basic), queue)


def device_order(order: SymbolOrder, queue: DeviceQueue) -> DeviceOrder:
    if order.schedule is None:
        return _upload_order(order, queue)
    return _order_by_slot(order.schedule, any(order.basic), queue)


@gpu_helper
def run_span(edges: Pointer, part: Tile) -> tuple[Tile, Tile]:
    """The places in `slots` of a run's blocks in this program's plane."""
    address = edges + _EDGES * tl.program_id(0).to(tl.int64) + part
    return tl.load(address), tl.load(address + 1)
