"""The decoder. Each superblock of a wave is in a lane of its own, so all of them are read at once."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import download, upload
from smvq_torch.entropy.coders import paired_rans
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at, bit_length
from smvq_torch.learned.blocks.kernels.torch.entropy_model import (
    gain_logits,
    group_logits,
    logits_of,
    sent_buckets,
    starts_of,
)
from smvq_torch.learned.blocks.kernels.torch.planes import BlockPlaces, TorchPlane, rows_of
from smvq_torch.learned.blocks.kernels.torch.reconstruction import Choice, reconstruct
from smvq_torch.learned.blocks.kernels.torch.state import TorchState, find_state, split_frequency
from smvq_torch.learned.blocks.kernels.torch.weights import Common, TorchCodebook
from smvq_torch.learned.scales import STEP


class LaneReader:
    """The lanes of several pictures. Each method takes the numbers of the lanes that it reads."""

    def __init__(self, codes: Sequence[Sequence[bytes]], device: torch.device) -> None:
        data, cursors, self.ends = paired_rans.open_lanes([code for lanes in codes for code in lanes])
        counts = np.array(list(map(len, codes)))
        self.data = upload(data, device)
        self.cursors = upload(cursors, device)
        self.counts = upload(counts, device)
        self.firsts = upload(counts.cumsum() - counts, device)
        self.rows_before = 0  # of superblocks, in the planes that have been read
        self.next_bytes = torch.arange(paired_rans.STEP_BYTES, device=device)

    def lanes_of(self, blocks: BlockPlaces) -> Tensor:
        row = self.rows_before + blocks.row // c.SUPERBLOCK_UNITS
        return self.firsts[blocks.picture] + row % self.counts[blocks.picture]

    def slots(self, lanes: Tensor) -> Tensor:
        state = self.cursors[lanes, 0]
        return torch.stack([state, state >> PROBABILITY_BITS], 1) % TOTAL

    def take_two(self, lanes: Tensor, starts: Tensor, frequencies: Tensor) -> None:
        """Move each lane past a step, whose two intervals have these (n, 2) starts and frequencies."""
        state, position = self.cursors[lanes].unbind(1)
        offsets = self.slots(lanes) - starts
        state = frequencies[:, 1] * (state >> 2 * PROBABILITY_BITS) + offsets[:, 1]
        state = frequencies[:, 0] * state + offsets[:, 0]

        # Refill the state with as many whole bytes as it has room for.
        count = (paired_rans.STATE_BITS - bit_length(state)) // 8
        first = position.clamp_max(len(self.data) - paired_rans.STEP_BYTES)
        following = self.data[first[:, None] + self.next_bytes]
        big_endian = (following << 8 * self.next_bytes.flip(0)).sum(1)
        refill = big_endian >> 8 * (paired_rans.STEP_BYTES - count)
        self.cursors[lanes] = torch.stack([(state << 8 * count) | refill, position + count], 1)

    def symbol(self, lanes: Tensor, starts: Tensor) -> Tensor:
        """Read a lone symbol from each lane. Symbol k has the interval from starts[k] to starts[k + 1]."""
        symbol = (starts[:, 1:-1] <= self.slots(lanes)[:, :1]).sum(1)
        start = at(starts, symbol)
        end = at(starts, symbol + 1)
        pair = torch.stack([start, end - start, torch.zeros_like(end), torch.full_like(end, TOTAL)], 1)
        self.take_two(lanes, pair[:, ::2], pair[:, 1::2])
        return symbol

    def check_ends(self) -> None:
        paired_rans.check_ends(download(self.cursors).tolist(), self.ends)


def _read_pair(common: Common, reader: LaneReader, lanes: Tensor, tables: Tensor) -> tuple[Tensor, Tensor]:
    """Read two levels from each lane, with (n, 2) code tables. Returns the levels' magnitudes, and their values."""
    slots = reader.slots(lanes)
    starts = common.token_starts[tables]
    token = (starts <= slots[..., None]).sum(2) - 1
    start = at(starts, token)
    frequency = common.token_frequencies[tables, token]
    negative = slots >= start + frequency
    reader.take_two(lanes, torch.where(negative, start + frequency, start), frequency)
    magnitude = common.least_magnitudes[tables, token]
    level = common.token_bases[token]
    if (token >= c.FIRST_RAW_TOKEN).any():  # a step without raw bits changes nothing
        spare_bits = PROBABILITY_BITS - common.raw_bits[token]
        extra = reader.slots(lanes) >> spare_bits
        reader.take_two(lanes, extra << spare_bits, 1 << spare_bits)
        magnitude = magnitude + STEP * extra
        level = level + extra
    return level, torch.where(negative, -magnitude, magnitude)


def _read_values(common: Common, reader: LaneReader, lanes: Tensor, buckets: Tensor, length: Tensor) -> Tensor:
    values = torch.zeros_like(buckets)
    trellis = torch.zeros_like(length)
    next_state = common.next_state
    for k in range(0, int(length.max()), 2):
        live = (length > k).nonzero()[:, 0]
        state = trellis[live]
        is_odd = torch.stack([state, next_state[state, 0]], 1) % 2  # the second does not depend on the first level
        tables = 2 * buckets[live, k : k + 2] + is_odd
        levels, pair_values = _read_pair(common, reader, lanes[live], tables)
        values[live, k : k + 2] = pair_values
        trellis[live] = next_state[next_state[state, levels[:, 0] % 2], levels[:, 1] % 2]
    return values


def _read_choice(codebook: TorchCodebook, state: TorchState, reader: LaneReader) -> Choice:
    lanes = reader.lanes_of(state.blocks)
    cfl_symbols = torch.full_like(state.fits, c.NO_CFL)

    def read(logits: Tensor) -> Tensor:
        return reader.symbol(lanes, starts_of(logits))

    group = read(logits_of(state, c.GROUP_HEAD)).clamp_max(codebook.modes // c.ALPHABET - 1)
    mode = c.ALPHABET * group + read(group_logits(state, c.MODE_HEAD, group[:, None])[:, 0])
    gain = read(gain_logits(codebook, state, mode[:, None])[:, 0])
    for reference in range(state.context.references.shape[1]):
        cfl_symbols[:, reference] = read(logits_of(state, c.CFL_HEAD + reference))
    buckets, length = sent_buckets(codebook, state, mode, gain)
    values = _read_values(codebook.common, reader, lanes, buckets, length)
    return Choice(mode, gain, cfl_symbols, values)


def read_blocks(plane: TorchPlane, blocks: BlockPlaces, size: int, reader: LaneReader) -> None:
    blocks = rows_of(blocks, plane.sent_of(blocks, size))
    if size and len(blocks.row):
        frequency = split_frequency(plane, blocks, size)
        edges = torch.stack([torch.zeros_like(frequency), frequency, torch.full_like(frequency, TOTAL)], 1)
        is_split = reader.symbol(reader.lanes_of(blocks), edges) == 0
        if is_split.any():
            for quarter in rows_of(blocks, is_split).quarters(size):
                read_blocks(plane, quarter, size - 1, reader)
        blocks = rows_of(blocks, ~is_split)
    if len(blocks.row):
        codebook = plane.books[size]
        state = find_state(plane, blocks, size)
        reconstruct(plane, codebook, state, _read_choice(codebook, state, reader))
