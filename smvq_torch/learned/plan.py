"""A picture's plan: what the encoder settles before the first block, and the header that tells the decoder."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.bitstream.alpha import pack_alpha, unpack_alpha
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import StreamError
from smvq_torch.learned.lattice import EMPHASES, MAX_STEP, MIN_STEP, LearnedModel
from smvq_torch.learned.scales import CHROMA_STEP_BITS, rounded
from smvq_torch.waves.schedule import Size, grid_of

STEP_CELL, PLAIN_CELL = 32, 16  # pixels on a side
STEP_MAP_ZERO = 12  # a cell's step is the picture's, times 2 ** ((its number - STEP_MAP_ZERO) / 3)
STEP_MAP_LIMIT = 2 * STEP_MAP_ZERO
MAX_LUMA_SHRINK, MAX_CHROMA_SHRINK = 1, 2
MAX_LANES = 16
MAX_COLOURS = 255
RATIO_BITS = 6  # a chroma plane's step, as a share of luma's

# The header: switches, emphases, lanes, luma's step, and the two chroma planes' ratios.
_HEADER = struct.Struct("<BBBHBB")
_GREY, _STEP_MAP, _PLAIN = 1, 2, 4
_FLIPS_SHIFT, _LUMA_SHRINK_SHIFT, _CHROMA_SHRINK_SHIFT = 3, 5, 6
_EMPHASIS_BITS = 3
FIRST_HEADER_BYTES = 2  # in format 1, the step alone


class Plain(NamedTuple):
    """Cells whose pixels all have one colour."""

    colours: np.ndarray  # uint8 (n, planes)
    cells: np.ndarray  # uint8 (rows, columns): 1 + the colour's number, or 0


class Plan(NamedTuple):
    """The first generation leaves all from `shrinks` on as it is. Pairs are for luma and for chroma."""

    size: Size
    planes: int  # 1 or 3
    step: int
    ratios: tuple[int, int]  # the chroma planes' steps, in 1/256 of luma's
    shrinks: tuple[int, int] = (0, 0)  # how many times the planes are halved
    emphases: tuple[int, int] = (0, 0)
    flips: int = 0  # 1 for left and right, plus 2 for up and down
    lanes: int = 1
    step_map: np.ndarray | None = None  # uint8, a number for each cell
    plain: Plain | None = None

    def plane_step(self, plane: int) -> int:
        """At full size, and before the step map."""
        return (
            min(max(self.step * self.ratios[plane - 1] >> CHROMA_STEP_BITS, MIN_STEP), MAX_STEP) if plane else self.step
        )

    @property
    def code_count(self) -> int:
        """With several lanes, each plane has its own."""
        return self.lanes * self.planes if self.lanes > 1 else 1


def first_plan(model: LearnedModel, size: Size, planes: int, step: int) -> Plan:
    return Plan(size, planes, step, (model.chroma_step, model.chroma_step))


def storable_ratio(ratio: int) -> int:
    """The nearest that a header holds."""
    shift = CHROMA_STEP_BITS - RATIO_BITS
    return min(max(rounded(ratio, shift), 1), 255) << shift


def pack_codes(plan: Plan, codes: Sequence[bytes], version: int) -> tuple[bytes, ...]:
    """A stream's chunks of code."""
    if version == 1:
        return (plan.step.to_bytes(FIRST_HEADER_BYTES, "little") + codes[0],)
    switches = _GREY * (plan.planes == 1) | _STEP_MAP * (plan.step_map is not None) | _PLAIN * (plan.plain is not None)
    switches |= plan.flips << _FLIPS_SHIFT
    switches |= plan.shrinks[0] << _LUMA_SHRINK_SHIFT | plan.shrinks[1] << _CHROMA_SHRINK_SHIFT
    emphases = plan.emphases[0] | plan.emphases[1] << _EMPHASIS_BITS
    ratios = (ratio >> CHROMA_STEP_BITS - RATIO_BITS for ratio in plan.ratios)
    chunks = [_HEADER.pack(switches, emphases, plan.lanes, plan.step, *ratios)]
    if plan.step_map is not None:
        chunks.append(pack_alpha(plan.step_map))
    if plan.plain is not None:
        colours, cells = plan.plain
        chunks += [colours.tobytes(), b"" if (cells == 1).all() else pack_alpha(cells)]
    return (*chunks, *codes)


def _expect(holds: bool, what: str) -> None:
    if not holds:
        raise StreamError(f"damaged stream: {what}")


def _checked_step(step: int) -> int:
    _expect(MIN_STEP <= step <= MAX_STEP, f"its step is {step}, outside {MIN_STEP} to {MAX_STEP}")
    return step


def _unpack_map(data: bytes, size: Size, cell: int, most: int, name: str) -> np.ndarray:
    try:
        cells = unpack_alpha(data, *grid_of(size, cell))
    except StreamError:
        raise StreamError(f"damaged stream: its {name} cannot be read") from None
    _expect(cells.max() <= most, f"its {name} holds a number over {most}")
    return cells


def _unpack_header(header: bytes, stream: Stream) -> tuple[Plan, int]:
    """The plan without its maps, and the switches."""
    _expect(len(header) == _HEADER.size, f"its header has {len(header)} bytes, and should have {_HEADER.size}")
    switches, emphases, lanes, step, *ratios = _HEADER.unpack(header)
    planes = 1 if switches & _GREY else 3
    shrinks = switches >> _LUMA_SHRINK_SHIFT & 1, switches >> _CHROMA_SHRINK_SHIFT
    chroma_emphasis, luma_emphasis = divmod(emphases, 1 << _EMPHASIS_BITS)
    _expect(planes <= stream.channels, "it has colour planes and is grey")
    _expect(shrinks[0] <= shrinks[1] <= MAX_CHROMA_SHRINK, "its planes have sizes that the format lacks")
    _expect(chroma_emphasis < EMPHASES, "it has an emphasis that the format lacks")
    _expect(1 <= lanes <= MAX_LANES, f"it claims {lanes} lanes")
    blue, red = (ratio << CHROMA_STEP_BITS - RATIO_BITS for ratio in ratios)
    size, flips = (stream.height, stream.width), switches >> _FLIPS_SHIFT & 3
    plan = Plan(size, planes, _checked_step(step), (blue, red), shrinks, (luma_emphasis, chroma_emphasis), flips, lanes)
    return plan, switches


def unpack_codes(stream: Stream, model: LearnedModel) -> tuple[Plan, Sequence[bytes]]:
    """The plan, and the rANS code of each lane."""
    _expect(stream.version == model.generation, f"it is of format {stream.version}, which its model does not write")
    _expect(bool(stream.codes), "it has no coded chunk")
    header, *rest = stream.codes
    if stream.version == 1:
        _expect(not rest, f"it has {len(stream.codes)} coded chunks, and should have 1")
        step = _checked_step(int.from_bytes(header[:FIRST_HEADER_BYTES], "little"))
        return first_plan(model, (stream.height, stream.width), stream.channels, step), [header[FIRST_HEADER_BYTES:]]
    plan, switches = _unpack_header(header, stream)
    count = 1 + bool(switches & _STEP_MAP) + 2 * bool(switches & _PLAIN) + plan.code_count
    _expect(len(stream.codes) == count, f"it has {len(stream.codes)} coded chunks, and should have {count}")
    if switches & _STEP_MAP:
        plan = plan._replace(step_map=_unpack_map(rest.pop(0), plan.size, STEP_CELL, STEP_MAP_LIMIT, "step map"))
    if switches & _PLAIN:
        values = np.frombuffer(bytearray(rest.pop(0)), np.uint8)
        _expect(len(values) % plan.planes == 0 and 0 < len(values) <= MAX_COLOURS * plan.planes, "its colours are cut")
        colours = values.reshape(-1, plan.planes)
        cells, data = np.ones(grid_of(plan.size, PLAIN_CELL), np.uint8), rest.pop(0)
        if data:
            cells = _unpack_map(data, plan.size, PLAIN_CELL, len(colours), "map of plain cells")
        plan = plan._replace(plain=Plain(colours, cells))
    return plan, rest
