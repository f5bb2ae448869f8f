"""The third generation's block coder in Triton. A batch may mix sizes and plans."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream import paired
from smvq_torch.bitstream.fixed_point import TOTAL, code_lengths
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, SPLIT_TOLL_BITS
from smvq_torch.learned.blocks.kernels.triton import room
from smvq_torch.learned.blocks.kernels.triton.read import read_wave
from smvq_torch.learned.blocks.kernels.triton.search import AREA_STEPS, SETTINGS, search_wave
from smvq_torch.learned.blocks.kernels.triton.sheet import Sheet, laid_out
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import weights_on
from smvq_torch.learned.blocks.kernels.triton.write import write_codes
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices_for
from smvq_torch.learned.kernels.triton.batch import DecodedBatch, starts_of
from smvq_torch.learned.kernels.triton.rectangles import rectangles_on
from smvq_torch.learned.kernels.triton.samples import shrink_into, sources_of
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.stages import Coded, Search
from smvq_torch.runtime.devices.batching import batches
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue

WARPS = WIDTH.value // 32
MOST_ROOM_BYTES = 768 << 20  # of the rows that are searched at once


@kept
def _search_tables(model: BlockModel, search: Search, queue: DeviceQueue) -> tuple[Tensor, Tensor, Tensor]:
    """The `settings`, `levels` and `estimates` of `search_wave`."""
    prices = prices_for(model, search.rate_share)
    settings = np.array(
        [*EFFORTS[search.effort][: SETTINGS - 1], prices.rate_weight, *SPLIT_TOLL_BITS.ravel()], np.int32
    )
    lengths = code_lengths(np.maximum(np.arange(TOTAL + 1), 1))
    estimates = np.concatenate([prices.estimates.ravel(), lengths.astype(np.int16)])
    return (
        queue.upload(settings),
        queue.upload(np.stack([prices.points, prices.rates], -1).astype(np.int32)),
        queue.upload(estimates),
    )


def _room_lines(model: BlockModel, search: Search) -> int:
    residuals = max(len(book.bases) * book.band**2 // 2 for book in model.codebooks)
    return (room.LAST + max(residuals, room.FINALIST_WORDS * EFFORTS[search.effort].finalists)) // room.LINE


def _sources(sheet: Sheet, pixels: Sequence[Tensor]) -> Tensor:
    """What the coded planes should be, laid out like their samples."""
    sources, (picture, planes), adopted = sheet.like_samples(), sheet.coded(), sheet.queue.adopt(pixels)
    targets = laid_out(sources, planes)
    shrink_into(rectangles_on(sheet.queue), sources_of(adopted)[picture], planes.number, planes.shrink, targets)
    return sources


def encode(
    model: BlockModel, device: torch.device, pixels: Sequence[Tensor], plans: Sequence[Plan], search: Search
) -> list[Coded]:
    """Each row of areas has a room of its own, so many small pictures are taken in parts."""

    def rows_of(number: int) -> int:
        return plans[number].planes * -(-plans[number].size[0] // c.AREA_SIDE)

    queue, coded = DeviceQueue.current(device), []
    most_rows = MOST_ROOM_BYTES // (torch.int32.itemsize * room.LINE * _room_lines(model, search))
    for part in batches(range(len(plans)), rows_of, most_rows):
        coded += _encode(model, queue, [pixels[k] for k in part], [plans[k] for k in part], search)
    return coded


def _encode(
    model: BlockModel, queue: DeviceQueue, pixels: Sequence[Tensor], plans: Sequence[Plan], search: Search
) -> list[Coded]:
    sheet, lines = Sheet(queue, plans, np.zeros(len(plans), np.int64)), _room_lines(model, search)
    room_for_steps, rows = AREA_STEPS * (sheet.rows.end - sheet.rows.start).astype(np.int64), len(sheet.row_table)
    row_steps, steps = queue.upload(starts_of(room_for_steps)), queue.empty([room_for_steps.sum()], torch.int64)
    rooms, totals = queue.empty([rows, lines, room.LINE], torch.int32), queue.empty([rows, 2], torch.int64)
    tables = weights_on(model, queue, True), rooms, lines, *_search_tables(model, search, queue)
    sheet.walk(search_wave, *tables, _sources(sheet, pixels), row_steps, steps, totals, num_warps=WARPS)
    codes = write_codes(sheet, row_steps, steps, totals)
    return [Coded(plan._replace(lanes=len(code)), code) for plan, code in zip(plans, codes, strict=True)]


def decode(
    model: BlockModel,
    device: torch.device,
    finish: Callable[[DeviceQueue, DecodedBatch], list[Tensor]],
    keeps_residual: bool,
    plans: Sequence[Plan],
    codes: Sequence[Sequence[bytes]],
) -> list[Tensor]:
    """The host waits once, at the end, to learn whether each picture's codes ended with it."""
    queue, counts = DeviceQueue.current(device), np.array(list(map(len, codes)))
    data, cursors, ends = paired.open_lanes([code for lanes in codes for code in lanes])
    words = np.ndarray(len(data) - paired.STEP_BYTES + 1, ">i4", data, strides=(1,)).astype(np.int32)
    sheet, weights = Sheet(queue, plans, counts), weights_on(model, queue, False)
    rooms, on_device = queue.empty([len(sheet.row_table), room.DECODER_WORDS], torch.int32), queue.upload(cursors)
    residuals = sheet.like_samples() if keeps_residual else None
    code = on_device, queue.upload(words), len(words) - 1
    kept_residuals = sheet.arrays.samples if residuals is None else residuals, int(keeps_residual)
    sheet.walk(read_wave, weights, rooms, *code, *kept_residuals, num_warps=WARPS)
    pixels = finish(queue, sheet.decoded(residuals))
    paired.check_ends(queue.download(on_device).tolist(), ends)
    return pixels
