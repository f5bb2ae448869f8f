"""The third generation's block coder in Triton. A batch may mix sizes and plans."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.batching import split_by_area
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.entropy.coders import paired_rans
from smvq_torch.entropy.fixed_point import TOTAL, code_lengths
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, SPLIT_PENALTY_BITS
from smvq_torch.learned.blocks.kernels.triton import scratch
from smvq_torch.learned.blocks.kernels.triton.batch_layout import BatchLayout, laid_out
from smvq_torch.learned.blocks.kernels.triton.read import read_wave
from smvq_torch.learned.blocks.kernels.triton.search import SETTINGS, SUPERBLOCK_STEPS, search_wave
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import weights_on
from smvq_torch.learned.blocks.kernels.triton.write import write_codes
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices_for
from smvq_torch.learned.kernels.triton.batch import DecodedBatch, starts_of
from smvq_torch.learned.kernels.triton.rectangles import rectangles_on
from smvq_torch.learned.kernels.triton.samples import downscale_into, sources_of
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.stages import CodedPicture, SearchSettings

WARPS = WIDTH.value // 32
MOST_SCRATCH_BYTES = 768 << 20  # of the rows that are searched at once


@cached
def _search_tables(model: BlockModel, search: SearchSettings, queue: DeviceQueue) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `settings`, `levels` and `estimates` of `search_wave`."""
    prices = prices_for(model, search.rate_share)
    of_effort = EFFORTS[search.effort][: SETTINGS - 1]  # the last setting is the rate's weight
    settings = np.array([*of_effort, prices.rate_weight, *SPLIT_PENALTY_BITS.ravel()], np.int32)
    levels = np.stack([prices.points, prices.rates], -1).astype(np.int32)
    lengths = code_lengths(np.maximum(np.arange(TOTAL + 1), 1))
    estimates = np.concatenate([prices.estimates.ravel(), lengths.astype(np.int16)])
    return queue.upload(settings), queue.upload(levels), queue.upload(estimates)


def _scratch_lines(model: BlockModel, search: SearchSettings) -> int:
    """Return how many cache lines of scratch a program needs to search."""
    residual_words = max(len(codebook.bases) * codebook.band**2 // 2 for codebook in model.codebooks)
    trellis_words = scratch.FINALIST_WORDS * EFFORTS[search.effort].finalists
    return (scratch.LAST + max(residual_words, trellis_words)) // scratch.LINE


def _sources(batch_layout: BatchLayout, pixels: Sequence[Tensor]) -> Tensor:
    """Return the planes that are to be coded, laid out like the batch's samples."""
    sources = batch_layout.like_samples()
    picture, planes = batch_layout.coded()
    adopted = batch_layout.queue.adopt(pixels)
    targets = laid_out(sources, planes)
    rectangles = rectangles_on(batch_layout.queue)
    downscale_into(rectangles, sources_of(adopted)[picture], planes.number, planes.downscale, targets)
    return sources


def encode(
    model: BlockModel, device: torch.device, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings
) -> list[CodedPicture]:
    """Encode a batch. Each row of superblocks has a scratch of its own, so many small pictures are taken in parts."""

    def rows_of(number: int) -> int:
        return plans[number].planes * -(-plans[number].size[0] // c.SUPERBLOCK_SIDE)

    queue = DeviceQueue.current(device)
    coded = []
    row_bytes = torch.int32.itemsize * scratch.LINE * _scratch_lines(model, search)
    most_rows = MOST_SCRATCH_BYTES // row_bytes
    for part in split_by_area(range(len(plans)), rows_of, most_rows):
        coded += _encode(model, queue, [pixels[k] for k in part], [plans[k] for k in part], search)
    return coded


def _encode(
    model: BlockModel, queue: DeviceQueue, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings
) -> list[CodedPicture]:
    batch_layout = BatchLayout(queue, plans, lanes=np.zeros(len(plans), np.int64))
    lines = _scratch_lines(model, search)
    most_steps = SUPERBLOCK_STEPS * (batch_layout.rows.end - batch_layout.rows.start).astype(np.int64)
    rows = len(batch_layout.row_table)
    row_steps = queue.upload(starts_of(most_steps))
    steps = queue.empty([most_steps.sum()], torch.int64)
    scratches = queue.empty([rows, lines, scratch.LINE], torch.int32)
    totals = queue.empty([rows, 2], torch.int64)
    weights = weights_on(model, queue, True)
    settings, levels, estimates = _search_tables(model, search, queue)
    sources = _sources(batch_layout, pixels)
    arguments = weights, scratches, lines, settings, levels, estimates, sources, row_steps, steps, totals
    batch_layout.walk(search_wave, *arguments, num_warps=WARPS)
    codes = write_codes(batch_layout, row_steps, steps, totals)
    return [CodedPicture(plan._replace(lanes=len(code)), code) for plan, code in zip(plans, codes, strict=True)]


def decode(
    model: BlockModel,
    device: torch.device,
    finish: Callable[[DeviceQueue, DecodedBatch], list[Tensor]],
    keeps_residual: bool,
    plans: Sequence[Plan],
    codes: Sequence[Sequence[bytes]],
) -> list[Tensor]:
    """Decode a batch, and give it to `finish` for its pixels.

    The host waits once, at the end, to learn whether each picture's codes ended with it.
    """
    queue = DeviceQueue.current(device)
    counts = np.array(list(map(len, codes)))
    data, cursors, ends = paired_rans.open_lanes([code for lanes in codes for code in lanes])
    # A big-endian word starts at each byte.
    words = np.ndarray(len(data) - paired_rans.STEP_BYTES + 1, ">i4", buffer=data, strides=(1,)).astype(np.int32)
    batch_layout = BatchLayout(queue, plans, counts)
    weights = weights_on(model, queue, False)
    scratches = queue.empty([len(batch_layout.row_table), scratch.DECODER_WORDS], torch.int32)
    device_cursors = queue.upload(cursors)
    residuals = batch_layout.like_samples() if keeps_residual else None
    device_words = queue.upload(words)
    last_word = len(words) - 1
    residuals_or_unused = batch_layout.arrays.samples if residuals is None else residuals
    arguments = weights, scratches, device_cursors, device_words, last_word, residuals_or_unused, int(keeps_residual)
    batch_layout.walk(read_wave, *arguments, num_warps=WARPS)
    pixels = finish(queue, batch_layout.decoded(residuals))
    paired_rans.check_ends(queue.download(device_cursors).tolist(), ends)
    return pixels
