"""Tiles that stay in their threads: those of shape (WIDTH,), and (n, WIDTH) where a thread has n values.

Triton moves a tile between threads, through shared memory, wherever a load or a store prefers another layout. That
takes two barriers. These helpers give it no cause. On NVIDIA they fetch a *quad* of four words in one instruction.
"""

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper, is_nvidia

WIDTH = tl.constexpr(128)  # the threads of a program. So many hold a context, a hidden layer or a block's coefficients.
QUAD = tl.constexpr(4)
_WORD_BYTES = tl.constexpr(4)


@gpu_helper
def threads() -> Tile:
    """Return each thread's number. The minimum hides from Triton that they are consecutive."""
    return tl.minimum(tl.arange(0, WIDTH), WIDTH - 1)


@gpu_helper
def quad_at(words: Pointer, FIRST: tl.constexpr = 0) -> tuple[Tile, ...]:
    """Load the quad that starts FIRST words after each pointer. It must be aligned."""
    if is_nvidia():
        code: tl.constexpr = "ld.global.v4.b32 {$0, $1, $2, $3}, [$4 + $5];"
        given = words.to(tl.int64), _WORD_BYTES * FIRST
        return tl.inline_asm_elementwise(
            code, "=r,=r,=r,=r,l,n", given, (tl.int32, tl.int32, tl.int32, tl.int32), is_pure=False, pack=1
        )
    else:
        return (
            tl.load(words + FIRST),
            tl.load(words + FIRST + 1),
            tl.load(words + FIRST + 2),
            tl.load(words + FIRST + 3),
        )


@gpu_helper
def quads_at(words: Pointer, COUNT: tl.constexpr) -> tuple[Tile, ...]:
    """Load the words of COUNT consecutive quads."""
    found = ()
    for quad in tl.static_range(COUNT):
        found += quad_at(words, QUAD * quad)
    return found


@gpu_helper
def store_quads(words: Pointer, values: tl.tuple, mask: Tile, FIRST: tl.constexpr = 0) -> None:
    """Store words as consecutive quads, from FIRST words after each pointer."""
    if is_nvidia():
        code: tl.constexpr = "@$7 st.global.v4.b32 [$1 + $2], {$3, $4, $5, $6};"
        for at in tl.static_range(0, len(values), QUAD):
            given = (
                words.to(tl.int64),
                _WORD_BYTES * (FIRST + at),
                values[at],
                values[at + 1],
                values[at + 2],
                values[at + 3],
                mask,
            )
            tl.inline_asm_elementwise(code, "=r,l,n,r,r,r,r,b", given, tl.int32, is_pure=False, pack=1)
    else:
        for at in tl.static_range(len(values)):
            tl.store(words + FIRST + at, values[at], mask=mask)


@gpu_helper
def stacked(values: tl.tuple) -> Tile:
    """Stack n tiles into one of shape (n, WIDTH). The compiler resolves each `where`, so this costs nothing."""
    row = tl.arange(0, len(values))[:, None]
    result = values[0][None, :]
    for number in tl.static_range(1, len(values)):
        result = tl.where(row == number, values[number][None, :], result)
    return result


@gpu_helper
def _spread(values: Tile, TEAM: tl.constexpr) -> Tile:
    return tl.reshape(tl.broadcast_to(values[:, None], (WIDTH // TEAM, TEAM)), (WIDTH,))


@gpu_helper
def team_sums(values: Tile, TEAM: tl.constexpr) -> Tile:
    """Give each thread the sum of its team's values. A *team* is TEAM neighbouring threads."""
    return _spread(tl.sum(tl.reshape(values, (WIDTH // TEAM, TEAM)), 1), TEAM)


@gpu_helper
def team_maxima(values: Tile, TEAM: tl.constexpr) -> Tile:
    return _spread(tl.max(tl.reshape(values, (WIDTH // TEAM, TEAM)), 1), TEAM)
