"""A plan in a stream: the header and the maps that come before the rANS codes."""

import struct
from collections.abc import Sequence

import numpy as np

from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import StreamError
from smvq_torch.learned.plan import (
    AQ_CELL,
    AQ_MAP_LIMIT,
    FLAT_CELL,
    MAX_CHROMA_DOWNSCALE,
    MAX_COLOURS,
    MAX_LANES,
    RATIO_BITS,
    Calibration,
    FlatCells,
    Plan,
    first_plan,
)
from smvq_torch.learned.scales import CHROMA_STEP_BITS, MAX_STEP, MIN_STEP, WEIGHTING_STRENGTHS
from smvq_torch.lossless.run_length import pack_runs, unpack_runs
from smvq_torch.side_match.schedule import Size, grid_of

# The header: switches, frequency weightings, lanes, luma's step, and the two chroma planes' ratios.
_HEADER = struct.Struct("<BBBHBB")
_GREY, _AQ_MAP, _FLAT = 1, 2, 4  # the lowest bits of the switches. The flips and the downscales lie above them.
_FLIPS_SHIFT, _LUMA_DOWNSCALE_SHIFT, _CHROMA_DOWNSCALE_SHIFT = 3, 5, 6
_FLIPS_MASK, _LUMA_DOWNSCALE_MASK = 0b11, 0b1
_WEIGHTING_BITS = 3
_RATIO_SHIFT = CHROMA_STEP_BITS - RATIO_BITS
FIRST_HEADER_BYTES = 2  # in format 1, the step alone


def _pack_header(plan: Plan) -> bytes:
    switches = plan.flips << _FLIPS_SHIFT
    switches |= plan.downscales[0] << _LUMA_DOWNSCALE_SHIFT
    switches |= plan.downscales[1] << _CHROMA_DOWNSCALE_SHIFT
    if plan.planes == 1:
        switches |= _GREY
    if plan.aq_map is not None:
        switches |= _AQ_MAP
    if plan.flat is not None:
        switches |= _FLAT
    luma_weighting, chroma_weighting = plan.weighting_strengths
    weightings = luma_weighting | (chroma_weighting << _WEIGHTING_BITS)
    ratios = [ratio >> _RATIO_SHIFT for ratio in plan.ratios]
    return _HEADER.pack(switches, weightings, plan.lanes, plan.step, *ratios)


def pack_codes(plan: Plan, codes: Sequence[bytes], version: int) -> tuple[bytes, ...]:
    """Return a stream's chunks: the header, the maps, and the rANS code of each lane."""
    if version == 1:
        return (plan.step.to_bytes(FIRST_HEADER_BYTES, "little") + codes[0],)
    chunks = [_pack_header(plan)]
    if plan.aq_map is not None:
        chunks.append(pack_runs(plan.aq_map))
    if plan.flat is not None:
        colours, cells = plan.flat
        chunks.append(colours.tobytes())
        chunks.append(b"" if (cells == 1).all() else pack_runs(cells))  # a picture of one colour needs no map
    return (*chunks, *codes)


def _expect(holds: bool, what: str) -> None:
    if not holds:
        raise StreamError(f"damaged stream: {what}")


def _checked_step(step: int) -> int:
    _expect(MIN_STEP <= step <= MAX_STEP, f"its step is {step}, outside {MIN_STEP} to {MAX_STEP}")
    return step


def _unpack_map(data: bytes, size: Size, cell: int, most: int, name: str) -> np.ndarray:
    try:
        cells = unpack_runs(data, *grid_of(size, cell))
    except StreamError:
        raise StreamError(f"damaged stream: its {name} cannot be read") from None
    _expect(max(cells.tobytes()) <= most, f"its {name} holds a number over {most}")  # NumPy is slow from a cold cache
    return cells


def _unpack_flat_cells(colour_data: bytes, map_data: bytes, plan: Plan) -> FlatCells:
    values = np.frombuffer(bytearray(colour_data), np.uint8)
    _expect(len(values) % plan.planes == 0 and 0 < len(values) <= MAX_COLOURS * plan.planes, "its colours are cut")
    colours = values.reshape(-1, plan.planes)
    if map_data:
        cells = _unpack_map(map_data, plan.size, FLAT_CELL, most=len(colours), name="map of flat cells")
    else:
        cells = np.ones(grid_of(plan.size, FLAT_CELL), np.uint8)
    return FlatCells(colours, cells)


def _unpack_header(header: bytes, stream: Stream) -> tuple[Plan, int]:
    """Return the plan without its maps, and the switches."""
    _expect(len(header) == _HEADER.size, f"its header has {len(header)} bytes, and should have {_HEADER.size}")
    switches, weightings, lanes, step, first_ratio, second_ratio = _HEADER.unpack(header)
    planes = 1 if switches & _GREY else 3
    luma_downscale = (switches >> _LUMA_DOWNSCALE_SHIFT) & _LUMA_DOWNSCALE_MASK
    chroma_downscale = switches >> _CHROMA_DOWNSCALE_SHIFT
    chroma_weighting, luma_weighting = divmod(weightings, 1 << _WEIGHTING_BITS)
    _expect(planes <= stream.channels, "it has colour planes and is grey")
    _expect(luma_downscale <= chroma_downscale <= MAX_CHROMA_DOWNSCALE, "its planes have sizes that the format lacks")
    _expect(chroma_weighting < WEIGHTING_STRENGTHS, "it has an emphasis that the format lacks")
    _expect(1 <= lanes <= MAX_LANES[stream.version], f"it claims {lanes} lanes")
    plan = Plan(
        size=(stream.height, stream.width),
        planes=planes,
        step=_checked_step(step),
        ratios=(first_ratio << _RATIO_SHIFT, second_ratio << _RATIO_SHIFT),
        downscales=(luma_downscale, chroma_downscale),
        weighting_strengths=(luma_weighting, chroma_weighting),
        flips=(switches >> _FLIPS_SHIFT) & _FLIPS_MASK,
        lanes=lanes,
    )
    return plan, switches


def unpack_codes(stream: Stream, model: Calibration) -> tuple[Plan, Sequence[bytes]]:
    """Return a stream's plan, and the rANS code of each lane."""
    _expect(stream.version == model.generation, f"it is of format {stream.version}, which its model does not write")
    _expect(bool(stream.codes), "it has no coded chunk")
    header, *rest = stream.codes
    if stream.version == 1:
        _expect(not rest, f"it has {len(stream.codes)} coded chunks, and should have 1")
        step = _checked_step(int.from_bytes(header[:FIRST_HEADER_BYTES], "little"))
        plan = first_plan(model, (stream.height, stream.width), stream.channels, step)
        return plan, [header[FIRST_HEADER_BYTES:]]
    plan, switches = _unpack_header(header, stream)
    code_count = plan.code_count if stream.version == 2 else plan.lanes
    count = 1 + code_count
    if switches & _AQ_MAP:
        count += 1
    if switches & _FLAT:
        count += 2
    _expect(len(stream.codes) == count, f"it has {len(stream.codes)} coded chunks, and should have {count}")
    if switches & _AQ_MAP:
        aq_map = _unpack_map(rest.pop(0), plan.size, AQ_CELL, most=AQ_MAP_LIMIT, name="step map")
        plan = plan._replace(aq_map=aq_map)
    if switches & _FLAT:
        colour_data, map_data, *rest = rest
        plan = plan._replace(flat=_unpack_flat_cells(colour_data, map_data, plan))
    return plan, rest
