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
PROBABILITY_BITS = tl.constexpr(fixed_point.PROBABILITY_BITS)
TOTAL = tl.constexpr(fixed_point.TOTAL)
LOW = tl.constexpr(rans.LOW)
# A table's number is sent as the interval of this frequency that starts at number << TABLE_SHIFT.
TABLE_SHIFT = tl.constexpr(NUMBER_SHIFT)
TABLE_FREQUENCY = tl.constexpr(1 << NUMBER_SHIFT)
WORD_BITS = tl.constexpr(rans.WORD_BITS)
WORD_MASK = tl.constexpr(rans.WORD_MASK)
PADDING_BITS = tl.constexpr(8)  # on the device a code starts with a byte of padding, so that its words are aligned
STATE_WORDS = 3  # the padding and the state
_BASIC, _OTHERS = range(2)  # the parts of a plane's blocks
_EDGES = tl.constexpr(3)  # for each plane: where its basic blocks start, where the others do, and where those end


class SymbolRun(NamedTuple):
    table_set: TableSet
    part: int  # _BASIC or _OTHERS
    kind: int  # ALL, FLAGS, STAYED or ESCAPED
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
    """Returns the runs of a pass, in the order in which `RankCode.write` sends them."""
    runs = []
    if code.indices is not None and any(order.basic):
        runs.append(SymbolRun(code.indices, _BASIC, ALL.value, base=code.size))
    if code.indices is None or code.flags is None:
        runs.append(SymbolRun(code.ranks, _OTHERS, ALL.value, base=0))
    else:
        runs.append(SymbolRun(code.flags, _OTHERS, FLAGS.value, base=0))
        runs.append(SymbolRun(code.ranks, _OTHERS, STAYED.value, base=0))
        runs.append(SymbolRun(code.indices, _OTHERS, ESCAPED.value, base=code.size))
    return runs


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
        start=queue.upload(table_set.start),
        frequency=queue.upload(table_set.frequency),
        bits=queue.upload(table_set.bits.T),
        bounds=queue.upload(table_set.bounds),
        coarse=queue.upload(table_set.coarse),
    )


def device_table_set(table_set: TableSet, queue: DeviceQueue) -> DeviceTableSet:
    return _device_table_set(_Same(table_set), queue)


def _upload_order(order: SymbolOrder, queue: DeviceQueue) -> DeviceOrder:
    ends = np.cumsum(order.counts)
    starts = ends - order.counts
    slots = np.arange(ends[-1], dtype=np.int32)
    if order.schedule is not None:
        slots = np.concatenate([slots[slot] for slot in order.schedule.slots])
    edges = np.stack([starts, starts + order.basic, ends], 1)
    return DeviceOrder(queue.upload(edges), queue.upload(slots))


@cached
def _order_by_slot(schedule: Schedule, basic: bool, queue: DeviceQueue) -> DeviceOrder:
    return _upload_order(SymbolOrder.by_slot(schedule, basic), queue)


def device_order(order: SymbolOrder, queue: DeviceQueue) -> DeviceOrder:
    if order.schedule is None:
        return _upload_order(order, queue)
    return _order_by_slot(order.schedule, any(order.basic), queue)


@gpu_helper
def run_span(edges: Pointer, part: Tile) -> tuple[Tile, Tile]:
    """Returns where a run's blocks start and end in `DeviceOrder.slots`, for this program's plane."""
    address = edges + _EDGES * tl.program_id(0).to(tl.int64) + part
    return tl.load(address), tl.load(address + 1)
