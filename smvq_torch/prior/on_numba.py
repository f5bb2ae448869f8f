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
from smvq_torch.entropy.models.softmax import NEVER, spare_bits
from smvq_torch.entropy.models.softmax_simd import RUN, read_symbol, set_frequencies, write_symbol
from smvq_torch.prior.context import MARGIN, Shape, frames_back
from smvq_torch.prior.integer import FLAG, TILE, Dense, IntegerPrior
from smvq_torch.prior.network import ACTIVATION_LIMIT, EMBEDDING
from smvq_torch.prior.protocol import DISTANCE_SCALE
from smvq_torch.side_match.numba.any_size import ROWS, distance_layer, measure
from smvq_torch.side_match.states import StateFunction

_FIRST, _SECOND, _HEADS, _MEMBERS = range(4)  # layers of the stack. Each group has its own of members.
_INPUTS, _OUTPUTS = 2, 3  # columns of a stack's layout
_WRITE, _READ, _SEARCH = range(3)  # what `_code_grid` does. A search writes too.
_MOST_TABLE_BYTES = 8 << 20
_NO_BLOCKS = np.zeros((0, 0), np.uint8)
_NO_LAYER = pack([])


class _Packed(NamedTuple):
    """An `IntegerPrior` as the kernel takes it."""

    stack: Stack  # its first layer does not shift
    first_shift: np.ndarray
    embedding: np.ndarray
    # If it has rows, each is the first layer's sum for one neighbour with one index, or for one position. That layer of
    # the stack then takes only the flags.
    table: np.ndarray
    codewords: int
    members: int
    side: int
    group_spare: int  # the `spare_bits` of each stage's softmax
    member_spare: int


class _Scratch(NamedTuple):
    """The arrays that one thread works in."""

    neighbours: np.ndarray  # for each index of a wave, with its position last
    member_heads: np.ndarray  # for each index of a wave: the neighbours' own logits, and then the query
    inputs: np.ndarray  # this and the next four have a row for each index that goes through the network at once
    sums: np.ndarray
    first: np.ndarray
    second: np.ndarray
    heads: np.ndarray
    frequencies: np.ndarray  # of one softmax
    ends: np.ndarray


def _padded(layer: Dense, multiple: int, bias: int = 0) -> Dense:
    """Pad a layer to an even number of inputs, and to a multiple of outputs. The new outputs get this bias."""
    outputs, inputs = layer.weight.shape
    more_outputs = (0, -outputs % multiple)
    more_inputs = (0, inputs % 2)
    return Dense(
        weight=np.pad(layer.weight, (more_outputs, more_inputs)),
        bias=np.pad(layer.bias, more_outputs, constant_values=bias),
        shift=np.pad(layer.shift, more_outputs),
    )


def _part(layer: Dense, start: int, stop: int | None = None) -> Dense:
    """Return a run of a layer's outputs."""
    return Dense(layer.weight[start:stop], layer.bias[start:stop], layer.shift[start:stop])


def _table(prior: IntegerPrior) -> np.ndarray:
    """Return `_Packed.table`, which has no rows if it would be too large."""
    design = prior.design
    width = len(prior.first.weight)
    span = design.codebook_size + 1  # with the missing neighbour
    rows = design.neighbours * span + design.positions
    if rows * width * np.dtype(np.int32).itemsize > _MOST_TABLE_BYTES:
        return np.zeros((0, width), np.int32)
    embedding = torch.from_numpy(prior.embedding).double()
    weights = torch.from_numpy(prior.first.weight).double().split(EMBEDDING, 1)
    of_neighbours = [embedding[:span] @ weight.T for weight in weights[: design.neighbours]]
    of_positions = embedding[span:] @ weights[design.neighbours].T
    return aligned(torch.cat([*of_neighbours, of_positions]).int().numpy())


def _padded_heads(prior: IntegerPrior) -> Dense:
    """Return the heads, with the groups' logits padded to whole runs of the softmax."""
    groups = _padded(_part(prior.heads, 0, prior.design.groups), RUN, bias=NEVER)
    others = _padded(_part(prior.heads, prior.design.groups), TILE)
    return Dense(
        weight=np.concatenate([groups.weight, others.weight]),
        bias=np.concatenate([groups.bias, others.bias]),
        shift=np.concatenate([groups.shift, others.shift]),
    )


@cached
def _packed(prior: IntegerPrior) -> _Packed:
    design = prior.design
    table = _table(prior)
    first_weight = prior.first.weight
    if len(table):
        first_weight = first_weight[:, -design.pairs :]
    first = Dense(first_weight, prior.first.bias, shift=np.zeros_like(prior.first.shift))
    layers = [_padded(first, TILE), prior.second, _padded_heads(prior)]
    if prior.members is not None:
        for start in range(0, design.codebook_size, design.members):
            group = _part(prior.members, start, start + design.members)
            layers.append(_padded(group, design.members, bias=NEVER))
    return _Packed(
        stack=pack(layers),
        first_shift=prior.first.shift,
        embedding=aligned(prior.embedding),
        table=table,
        codewords=design.codebook_size,
        members=design.members,
        side=design.side,
        group_spare=spare_bits(design.groups),
        member_spare=spare_bits(design.members),
    )


@allocating
def _scratch(prior: _Packed, neighbours: int, longest_wave: int) -> _Scratch:
    layout = prior.stack.layout
    first_width = layout[_FIRST, _OUTPUTS]
    second_width = layout[_SECOND, _OUTPUTS]
    alphabet = max(layout[_HEADS, _OUTPUTS], prior.members)
    return _Scratch(
        neighbours=np.zeros((longest_wave, neighbours + 1), np.int32),
        member_heads=np.zeros((longest_wave, neighbours + EMBEDDING), np.int32),
        inputs=np.zeros((ROWS, layout[_FIRST, _INPUTS]), np.int16),
        sums=np.zeros((ROWS, max(first_width, second_width)), np.int32),
        first=np.zeros((ROWS, first_width), np.int16),
        second=np.zeros((ROWS, second_width), np.int16),
        heads=np.zeros((ROWS, alphabet), np.int32),
        frequencies=np.zeros(alphabet, np.int32),
        ends=np.zeros(alphabet // 8 + 8, np.int32),
    )


@inline
def _activate(sums: object) -> object:
    return minimum(maximum(sums, long_splat(0)), long_splat(ACTIVATION_LIMIT))


@inline
def _apply(stack: Stack, layer: int, source: np.ndarray, rows: int, result: np.ndarray) -> None:
    """Put the first `rows` of `source` through a layer."""
    multiply(stack, layer, stack.layout[layer, _OUTPUTS], source, i64(0), source.shape[1], rows, i64(1), i64(0), result)


@helper
def _run_network(prior: _Packed, scratch: _Scratch, start: int, rows: int) -> None:
    """Run the network on `rows` indices of the wave. Row r of `scratch.heads` gets those of index start + r."""
    table = prior.table
    inputs = scratch.inputs
    sums = scratch.sums
    around = scratch.neighbours.shape[1] - 1  # the number of neighbours
    span = prior.codewords + 1
    width = scratch.first.shape[1]
    second_width = scratch.second.shape[1]
    for r in range(rows):
        seen = scratch.neighbours[start + r]
        at = 0
        if not len(table):
            for k in range(around + 1):
                row = seen[k] + span * (k == around)  # without a branch: the positions' rows follow the codewords'
                store(inputs, r * inputs.shape[1] + at, load_long_words(prior.embedding, row * EMBEDDING))
                at += EMBEDDING
        for a in range(around):
            for b in range(a + 1, around):
                inputs[r, u64(at)] = FLAG * (seen[u64(a)] == seen[u64(b)])
                at += 1
    _apply(prior.stack, i64(_FIRST), inputs, rows, sums)
    table_terms = around + 1 if len(table) else 0
    for r in range(rows):
        seen = scratch.neighbours[start + r]
        for column in range(0, width, TILE):
            total = load_long_ints(sums, r * sums.shape[1] + column)
            for k in range(table_terms):
                table_row = k * span + seen[u64(k)]
                total = add(total, load_long_ints(table, table_row * width + column))
            shifted = shift_right(total, load_long_ints(prior.first_shift, column))
            store(scratch.first, r * width + column, _activate(shifted))
    _apply(prior.stack, i64(_SECOND), scratch.first, rows, sums)
    for r in range(rows):
        for column in range(0, second_width, TILE):
            total = load_long_ints(sums, r * sums.shape[1] + column)
            store(scratch.second, r * second_width + column, _activate(total))
    _apply(prior.stack, i64(_HEADS), scratch.second, rows, scratch.heads)


@helper
def _code_symbol(
    mode: int, coder: np.ndarray, data: np.ndarray, scratch: _Scratch, row: int, count: int, spare: int, symbol: int
) -> int:
    """Write `symbol`, or read one, under the logits in a row of the heads."""
    frequencies = scratch.frequencies
    ends = scratch.ends
    total = set_frequencies(scratch.heads, row * scratch.heads.shape[1], count, spare, frequencies, ends)
    if mode == _READ:
        return read_symbol(coder, data, frequencies, ends, total, count)
    write_symbol(coder, data, frequencies, ends, total, symbol)
    return symbol


@inline
def _least_cost(distances: np.ndarray, logits: np.ndarray, count: int, weight: int) -> int:
    """Return the first codeword of least D + λR. `weight` is λ in thousandths, and R is a constant less the logit."""
    least = 1 << 62
    for k in range(count):
        least = min(least, i64(distances[k]) * DISTANCE_SCALE - weight * logits[k])
    word = 0
    while i64(distances[u64(word)]) * DISTANCE_SCALE - weight * logits[u64(word)] != least:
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
    """Write a grid, or read it, or search for its indices and write them, as `mode` says.

    `grid` has its margin, with `back` frames before the first. `steps` lead from a place to those of its neighbours.
    A search also takes the `blocks` in raster order, the `layer` that gives their distances, and λ as `weight`.
    """
    rows = grid.shape[1] - 2 * MARGIN
    columns = grid.shape[2] - 2 * MARGIN
    stride = grid.shape[2]
    flat = grid.reshape(-1)
    around = len(steps)  # the number of neighbours
    members = prior.members
    longest_wave = min(rows, columns // 2 + 1)
    scratch = _scratch(prior, around, longest_wave)
    groups = (prior.codewords + members - 1) // members
    heads = scratch.heads
    copies = (groups + RUN - 1) // RUN * RUN  # the column of the heads where the neighbours' own logits start
    query = np.zeros(EMBEDDING, np.int16)
    source = np.zeros((ROWS, blocks.shape[1]), np.uint8)
    wide = np.zeros((ROWS, blocks.shape[1]), np.int16)
    distances = np.zeros((ROWS, len(layer.biases)), np.int32)
    for frame in range(back, len(grid)):
        for wave in range(2 * rows + columns - 2):
            top = max((wave - columns) // 2 + 1, 0)  # as in `context.wave_rows`
            bottom = min(wave // 2 + 1, rows)
            origin = (frame * grid.shape[1] + MARGIN + top) * stride + MARGIN + wave - 2 * top  # the top's place
            step = stride - 2  # to the wave's next index: one row down and two columns left

            # Gather each index's neighbours and position.
            for k in range(bottom - top):
                for n in range(around):
                    scratch.neighbours[k, n] = flat[u64(origin + k * step + steps[n])]
                row = min(top + k, prior.side - 1)
                column = min(wave - 2 * (top + k), prior.side - 1)
                scratch.neighbours[k, around] = first_position + row * prior.side + column

            # Run the network on a few indices at a time, and code their groups.
            for start in range(0, bottom - top, ROWS):
                count = min(ROWS, bottom - top - start)
                _run_network(prior, scratch, start, count)
                if mode == _SEARCH:
                    for r in range(count):
                        block = (top + start + r) * (columns - 2) + wave  # its number in raster order
                        for d in range(blocks.shape[1]):
                            source[r, d] = blocks[u64(block), d]
                    measure(layer, source, i64(0), count, wide, distances)
                for r in range(count):
                    at = u64(origin + (start + r) * step)
                    seen = scratch.neighbours[start + r]
                    for n in range(around):
                        if seen[n] < prior.codewords:
                            seen_group = seen[n] if members == 1 else seen[n] // members  # spares a division
                            heads[r, u64(seen_group)] += heads[r, copies + n]
                    if mode == _SEARCH:
                        flat[at] = _least_cost(distances[r], heads[r], prior.codewords, weight)
                    if members == 1:
                        flat[at] = _code_symbol(mode, coder, data, scratch, r, groups, prior.group_spare, i64(flat[at]))
                        continue
                    group = _code_symbol(mode, coder, data, scratch, r, groups, prior.group_spare, flat[at] // members)
                    flat[at] = group * members + flat[at] % members
                    for n in range(around + EMBEDDING):
                        scratch.member_heads[start + r, n] = heads[r, copies + around + n]

            # Code the members, which follow all the groups of their wave.
            member_count = bottom - top if members > 1 else 0
            for k in range(member_count):
                at = u64(origin + k * step)
                seen = scratch.neighbours[k]
                first = flat[at] // members * members  # the group's first codeword
                for n in range(EMBEDDING):
                    query[n] = min(max(scratch.member_heads[k, around + n], -ACTIVATION_LIMIT), ACTIVATION_LIMIT)
                multiply_row(prior.stack, _MEMBERS + first // members, query, i64(0), heads)
                size = min(members, prior.codewords - first)
                for n in range(around):
                    if 0 <= seen[n] - first < size:
                        heads[0, seen[n] - first] += scratch.member_heads[k, n]
                member = _code_symbol(mode, coder, data, scratch, i64(0), size, prior.member_spare, flat[at] - first)
                flat[at] = first + member
            if mode == _READ and range_coder.has_failed(coder, data):
                return


class NumbaPriorCoder:
    """A `protocol.PriorCoder` on the CPU."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None:
        self.design = prior.design
        self.packed = _packed(prior)
        self.first_position = position_class * prior.design.side**2

    def _run(
        self,
        mode: int,
        coder: tuple[np.ndarray, np.ndarray],
        indices: np.ndarray,
        *,
        layer: Stack = _NO_LAYER,
        blocks: np.ndarray = _NO_BLOCKS,
        weight: int = 0,
    ) -> np.ndarray:
        """Put a margin round the indices, run `_code_grid`, and return the indices as that leaves them."""
        back = frames_back(self.design.offsets)
        frames, rows, columns = indices.shape
        height, width = rows + 2 * MARGIN, columns + 2 * MARGIN
        grid = np.full((back + frames, height, width), self.design.codebook_size, np.int32)
        inner = grid[back:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        inner[...] = indices
        steps = np.array(self.design.offsets) @ (height * width, width, 1)
        state, data = coder
        _code_grid(self.packed, mode, state, data, grid, back, steps, self.first_position, layer, blocks, weight)
        return inner

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        def encode_one(grid: np.ndarray) -> bytes:
            coder = range_coder.writer(grid.size * self.design.stages)
            self._run(_WRITE, coder, grid)
            return range_coder.written(*coder)

        return parallel_map(encode_one, [as_array(grid) for grid in grids])

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        def decode_one(number: int) -> Array:
            coder = range_coder.reader(codes[number])
            zeros = np.broadcast_to(0, shapes[number])
            grid = self._run(_READ, coder, zeros)
            range_coder.finish_reading(*coder)
            return grid

        return parallel_map(decode_one, range(len(codes)))

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        layer = distance_layer(codebook)

        def search_one(plane: np.ndarray) -> tuple[Array, bytes]:
            rows, columns, dimension = plane.shape
            coder = range_coder.writer(rows * columns)
            zeros = np.broadcast_to(0, (1, rows, columns))
            grid = self._run(_SEARCH, coder, zeros, layer=layer, blocks=plane.reshape(-1, dimension), weight=weight)
            return grid, range_coder.written(*coder)

        found = parallel_map(search_one, [contiguous_array(plane) for plane in planes])
        grids = [grid for grid, _ in found]
        codes = [code for _, code in found]
        return grids, codes
