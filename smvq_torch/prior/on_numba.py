"""The integer prior on the CPU. A thread takes a grid, and a few indices of a wave go through each layer together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from smvq_torch._runtime.devices.transfer import Array, as_array, contiguous_array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import allocating, helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.layers import Stack, multiply, multiply_row, pack
from smvq_torch._runtime.numba.long_vectors import load_long_ints, load_long_words, long_splat
from smvq_torch._runtime.numba.simd import add, aligned, maximum, minimum, shift_right, store
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.entropy.coders import range_coder
from smvq_torch.entropy.models.softmax import LOGIT_BITS, NEVER, spare_bits
from smvq_torch.entropy.models.softmax_simd import RUN, read_symbol, set_frequencies, write_symbol
from smvq_torch.prior.context import MARGIN, Shape, frames_back
from smvq_torch.prior.integer import FLAG, TILE, Dense, IntegerPrior
from smvq_torch.prior.network import ACTIVATION_LIMIT, EMBEDDING
from smvq_torch.side_match.numba.any_size import ROWS, distance_layer, measure
from smvq_torch.side_match.states import StateFunction

_FIRST, _SECOND, _HEADS, _MEMBERS = range(4)  # layers of the stack. Each group has its own of members.
_WRITE, _READ, _SEARCH = range(3)
_MOST_TABLE_BYTES = 8 << 20
_NO_BLOCKS = np.zeros((0, 0), np.uint8)
_NO_LAYER = pack([])


class _Packed(NamedTuple):
    stack: Stack  # its first layer does not shift
    first_shift: np.ndarray
    embedding: np.ndarray
    # If it has rows, each is the first layer's sum for one neighbour with one index, or for one position. That layer of
    # the stack then takes only the flags.
    table: np.ndarray
    codewords: int
    members: int
    side: int
    group_spare: int
    member_spare: int


class _Scratch(NamedTuple):
    neighbours: np.ndarray  # for each index of a wave, with its position last
    later: np.ndarray  # likewise, the heads for its member
    inputs: np.ndarray
    sums: np.ndarray
    first: np.ndarray
    second: np.ndarray
    heads: np.ndarray
    frequencies: np.ndarray
    ends: np.ndarray


def _padded(layer: Dense, multiple: int, bias: int = 0) -> Dense:
    more = 0, -len(layer.weight) % multiple
    weight = np.pad(layer.weight, (more, (0, layer.weight.shape[1] % 2)))
    return Dense(weight, np.pad(layer.bias, more, constant_values=bias), np.pad(layer.shift, more))


def _part(layer: Dense, start: int, stop: int | None) -> Dense:
    return Dense(*(array[start:stop] for array in layer))


def _table(prior: IntegerPrior) -> np.ndarray:
    design = prior.design
    width = len(prior.first.weight)
    span = design.codebook_size + 1
    if 4 * width * (design.neighbours * span + design.positions) > _MOST_TABLE_BYTES:
        return np.zeros((0, width), np.int32)
    embedding = torch.from_numpy(prior.embedding).double()
    weights = torch.from_numpy(prior.first.weight).double().split(EMBEDDING, 1)
    parts = [embedding[:span] @ weight.T for weight in weights[: design.neighbours]]
    return aligned(torch.cat([*parts, embedding[span:] @ weights[design.neighbours].T]).int().numpy())


@cached
def _packed(prior: IntegerPrior) -> _Packed:
    design = prior.design
    table = _table(prior)
    weight = prior.first.weight[:, -design.pairs :] if len(table) else prior.first.weight
    first = _padded(Dense(weight, prior.first.bias, np.zeros_like(prior.first.shift)), TILE)
    parts = (
        _padded(_part(prior.heads, 0, design.groups), RUN, NEVER),
        _padded(_part(prior.heads, design.groups, None), TILE),
    )
    layers = [first, prior.second, Dense(*map(np.concatenate, zip(*parts, strict=True)))]
    for start in range(0, design.codebook_size, design.members) if prior.members else ():
        assert prior.members is not None
        layers.append(_padded(_part(prior.members, start, start + design.members), design.members, NEVER))
    sizes = design.codebook_size, design.members, design.side, spare_bits(design.groups), spare_bits(design.members)
    return _Packed(pack(layers), prior.first.shift, aligned(prior.embedding), table, *sizes)


@allocating
def _scratch(prior: _Packed, neighbours: int, widest: int) -> _Scratch:
    layout = prior.stack.layout
    alphabet = max(layout[_HEADS, 3], prior.members)
    return _Scratch(
        np.zeros((widest, neighbours + 1), np.int32),
        np.zeros((widest, neighbours + EMBEDDING), np.int32),
        np.zeros((ROWS, layout[_FIRST, 2]), np.int16),
        np.zeros((ROWS, max(layout[_FIRST, 3], layout[_SECOND, 3])), np.int32),
        np.zeros((ROWS, layout[_FIRST, 3]), np.int16),
        np.zeros((ROWS, layout[_SECOND, 3]), np.int16),
        np.zeros((ROWS, alphabet), np.int32),
        np.zeros(alphabet, np.int32),
        np.zeros(alphabet // 8 + 8, np.int32),
    )


@inline
def _activate(sums: object) -> object:
    return minimum(maximum(sums, long_splat(0)), long_splat(ACTIVATION_LIMIT))


@inline
def _apply(stack: Stack, layer: int, source: np.ndarray, rows: int, result: np.ndarray) -> None:
    multiply(stack, layer, stack.layout[layer, 3], source, i64(0), source.shape[1], rows, i64(1), i64(0), result)


@helper
def _run_network(prior: _Packed, scratch: _Scratch, start: int, rows: int) -> None:
    """heads[r] for the indices start + r of the wave."""
    table = prior.table
    inputs = scratch.inputs
    sums = scratch.sums
    around = scratch.neighbours.shape[1] - 1
    span = prior.codewords + 1
    width = scratch.first.shape[1]
    second_width = scratch.second.shape[1]
    for r in range(rows):
        seen = scratch.neighbours[start + r]
        at = 0
        if not len(table):
            for k in range(around + 1):
                row = seen[k] + span * (k == around)
                store(inputs, r * inputs.shape[1] + at, load_long_words(prior.embedding, row * EMBEDDING))
                at += EMBEDDING
        for a in range(around):
            for b in range(a + 1, around):
                inputs[r, u64(at)], at = FLAG * (seen[u64(a)] == seen[u64(b)]), at + 1
    _apply(prior.stack, i64(_FIRST), inputs, rows, sums)
    for r in range(rows):
        seen = scratch.neighbours[start + r]
        for column in range(0, width, TILE):
            total = load_long_ints(sums, r * sums.shape[1] + column)
            for k in range(around + 1 if len(table) else 0):
                total = add(total, load_long_ints(table, (k * span + seen[u64(k)]) * width + column))
            store(
                scratch.first,
                r * width + column,
                _activate(shift_right(total, load_long_ints(prior.first_shift, column))),
            )
    _apply(prior.stack, i64(_SECOND), scratch.first, rows, sums)
    for r in range(rows):
        for column in range(0, second_width, TILE):
            store(
                scratch.second, r * second_width + column, _activate(load_long_ints(sums, r * sums.shape[1] + column))
            )
    _apply(prior.stack, i64(_HEADS), scratch.second, rows, scratch.heads)


@helper
def _code_symbol(
    mode: int, coder: np.ndarray, data: np.ndarray, scratch: _Scratch, row: int, count: int, spare: int, symbol: int
) -> int:
    """Write `symbol`, or read one, under the logits in a row of the heads."""
    frequencies, ends = scratch.frequencies, scratch.ends
    total = set_frequencies(scratch.heads, row * scratch.heads.shape[1], count, spare, frequencies, ends)
    if mode == _READ:
        return read_symbol(coder, data, frequencies, ends, total, count)
    write_symbol(coder, data, frequencies, ends, total, symbol)
    return symbol


@inline
def _least_cost(distances: np.ndarray, logits: np.ndarray, count: int, weight: int) -> int:
    """The first codeword with the least D + λR. `weight` is λ in thousandths, and R is a constant less the logit."""
    least = 1 << 62
    for k in range(count):
        least = min(least, i64(distances[k]) * (1000 << LOGIT_BITS) - weight * logits[k])
    word = 0
    while i64(distances[u64(word)]) * (1000 << LOGIT_BITS) - weight * logits[u64(word)] != least:
        word += 1
    return word


@kernel
def _code_grid(
    prior: _Packed,
    mode: int,
    coder: np.ndarray,
    data: np.ndarray,
    grid: np.ndarray,
    back: int,
    steps: np.ndarray,
    first_position: int,
    layer: Stack,
    blocks: np.ndarray,
    weight: int,
) -> None:
    """`grid` has its margin. To search, there are `blocks` in raster order, and the `layer` of their distances."""
    rows = grid.shape[1] - 2 * MARGIN
    columns = grid.shape[2] - 2 * MARGIN
    stride = grid.shape[2]
    flat = grid.reshape(-1)
    around = len(steps)
    members = prior.members
    scratch = _scratch(prior, around, min(rows, columns // 2 + 1))
    groups = (prior.codewords + members - 1) // members
    heads = scratch.heads
    copies = (groups + RUN - 1) // RUN * RUN
    query = np.zeros(EMBEDDING, np.int16)
    source, wide = np.zeros((ROWS, blocks.shape[1]), np.uint8), np.zeros((ROWS, blocks.shape[1]), np.int16)
    distances = np.zeros((ROWS, len(layer.biases)), np.int32)
    for frame in range(back, len(grid)):
        for wave in range(2 * rows + columns - 2):
            top = max((wave - columns) // 2 + 1, 0)
            bottom = min(wave // 2 + 1, rows)
            origin = (frame * grid.shape[1] + MARGIN + top) * stride + MARGIN + wave - 2 * top
            step = stride - 2
            for k in range(bottom - top):
                for n in range(around):
                    scratch.neighbours[k, n] = flat[u64(origin + k * step + steps[n])]
                row = min(top + k, prior.side - 1)
                column = min(wave - 2 * (top + k), prior.side - 1)
                scratch.neighbours[k, around] = first_position + row * prior.side + column
            for start in range(0, bottom - top, ROWS):
                count = min(ROWS, bottom - top - start)
                _run_network(prior, scratch, start, count)
                if mode == _SEARCH:
                    for r in range(count):
                        block = (top + start + r) * (columns - 2) + wave
                        for d in range(blocks.shape[1]):
                            source[r, d] = blocks[u64(block), d]
                    measure(layer, source, i64(0), count, wide, distances)
                for r in range(count):
                    at = u64(origin + (start + r) * step)
                    seen = scratch.neighbours[start + r]
                    for n in range(around):
                        if seen[n] < prior.codewords:
                            heads[r, u64(seen[n] if members == 1 else seen[n] // members)] += heads[r, copies + n]
                    if mode == _SEARCH:
                        flat[at] = _least_cost(distances[r], heads[r], prior.codewords, weight)
                    if members == 1:
                        flat[at] = _code_symbol(mode, coder, data, scratch, r, groups, prior.group_spare, i64(flat[at]))
                        continue
                    group = _code_symbol(mode, coder, data, scratch, r, groups, prior.group_spare, flat[at] // members)
                    flat[at] = group * members + flat[at] % members
                    for n in range(around + EMBEDDING):
                        scratch.later[start + r, n] = heads[r, copies + around + n]
            for k in range(bottom - top if members > 1 else 0):  # a wave's members follow all its groups
                at = u64(origin + k * step)
                seen = scratch.neighbours[k]
                first = flat[at] // members * members
                for n in range(EMBEDDING):
                    query[n] = min(max(scratch.later[k, around + n], -ACTIVATION_LIMIT), ACTIVATION_LIMIT)
                multiply_row(prior.stack, _MEMBERS + first // members, query, i64(0), heads)
                size = min(members, prior.codewords - first)
                for n in range(around):
                    if 0 <= seen[n] - first < size:
                        heads[0, seen[n] - first] += scratch.later[k, n]
                member = _code_symbol(mode, coder, data, scratch, i64(0), size, prior.member_spare, flat[at] - first)
                flat[at] = first + member
            if mode == _READ and range_coder.has_failed(coder, data):
                return


class NumbaPriorCoder:
    """See `protocol.PriorCoder`."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None:
        self.design = prior.design
        self.packed = _packed(prior)
        self.first_position = position_class * prior.design.side**2

    def _run(
        self,
        mode: int,
        coder: tuple[np.ndarray, np.ndarray],
        indices: np.ndarray,
        search: tuple[Stack, np.ndarray, int] = (_NO_LAYER, _NO_BLOCKS, 0),
    ) -> np.ndarray:
        back = frames_back(self.design.offsets)
        (frames, rows, columns) = indices.shape
        grid = np.full((back + frames, rows + 2 * MARGIN, columns + 2 * MARGIN), self.design.codebook_size, np.int32)
        inner = grid[back:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        inner[...] = indices
        steps = np.array(self.design.offsets) @ (grid[0].size, grid.shape[2], 1)
        _code_grid(self.packed, mode, coder[0], coder[1], grid, back, steps, self.first_position, *search)
        return inner

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        def encode(grid: np.ndarray) -> bytes:
            coder = range_coder.writer(grid.size * (1 if self.design.members == 1 else 2))
            self._run(_WRITE, coder, grid)
            return range_coder.written(*coder)

        return parallel_map(encode, [as_array(grid) for grid in grids])

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        def decode(number: int) -> Array:
            coder = range_coder.reader(codes[number])
            grid = self._run(_READ, coder, np.broadcast_to(0, shapes[number]))
            range_coder.finish_reading(*coder)
            return grid

        return parallel_map(decode, range(len(codes)))

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        layer = distance_layer(codebook)

        def search(plane: np.ndarray) -> tuple[Array, bytes]:
            rows, columns, dimension = plane.shape
            coder = range_coder.writer(rows * columns)
            blocks = plane.reshape(-1, dimension)
            grid = self._run(_SEARCH, coder, np.broadcast_to(0, (1, rows, columns)), (layer, blocks, weight))
            return grid, range_coder.written(*coder)

        found = parallel_map(search, [contiguous_array(plane) for plane in planes])
        return [grid for grid, _ in found], [code for _, code in found]
