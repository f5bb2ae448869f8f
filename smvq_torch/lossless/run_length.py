"""Codes alpha, or a map of `learned`, without loss, as runs of correctly predicted samples and the errors between them.

Deflate would do, but its bytes differ between builds of zlib, and a stream's bytes must not.
"""

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel
from smvq_torch.entropy.models.tables import TableSet, make_table_set
from smvq_torch.entropy.table_coding import Reader, Writer, read_run
from smvq_torch.errors import StreamError

_LONGEST = 255  # a run of this length is followed by another run, not by an error


@cached
def _table_set() -> TableSet:
    """Sixteen shapes of decay, each with five shares for the last symbol."""
    symbol = np.arange(256)
    decays = [(1 << 30) // (1 + symbol // width) ** power for width in (1, 2, 6, 20) for power in (1, 2, 3, 5)]
    rows = [np.append(row[:-1], row.sum() * share >> 4) for row in decays for share in (0, 2, 16, 128, 4096)]
    return make_table_set("rans", np.array(rows))


@inline
def _prediction(alpha: np.ndarray, y: int, x: int) -> int:
    """The median of the left sample, the upper one and the gradient between them."""
    if y == 0 or x == 0:
        return i64(alpha[y - 1, 0] if y else alpha[0, x - 1]) if x or y else 255
    left = i64(alpha[y, x - 1])
    up = i64(alpha[y - 1, x])
    return max(min(left, up), min(max(left, up), left + up - i64(alpha[y - 1, x - 1])))


@kernel
def _to_runs(alpha: np.ndarray, runs: np.ndarray, errors: np.ndarray) -> tuple[int, int]:
    run = run_count = error_count = 0
    for y in range(alpha.shape[0]):
        for x in range(alpha.shape[1]):
            error = (i64(alpha[y, x]) - _prediction(alpha, y, x) + 128 & 255) - 128
            run += error == 0
            if error or run == _LONGEST:
                runs[run_count] = run
                run = 0
                run_count = run_count + 1
            if error:
                errors[error_count] = 2 * error - 1 if error > 0 else -2 * error - 2
                error_count += 1
    return run_count, error_count


@helper
def _from_runs(runs: np.ndarray, errors: np.ndarray, alpha: np.ndarray) -> None:
    """`errors` has an entry for each run that is not of the longest length."""
    run = run_count = error_count = 0
    for y in range(alpha.shape[0]):
        for x in range(alpha.shape[1]):
            error = 0
            if run_count < len(runs):
                if run == runs[run_count]:
                    code = i64(errors[error_count])
                    error = (code + 1) // 2 if code & 1 else -code // 2 - 1
                    run = 0
                    run_count = run_count + 1
                    error_count = error_count + 1
                elif run == _LONGEST - 1:
                    run = 0
                    run_count = run_count + 1
                else:
                    run += 1
            alpha[y, x] = _prediction(alpha, y, x) + error & 255


@kernel
def _read_plane(
    table_set: TableSet, data: np.ndarray, state: int, end: int, count: int, alpha: np.ndarray
) -> tuple[int, int]:
    """In one call, since each small picture has a step map. Returns the state and the position after it.

    `alpha` is filled only if that position is the code's `end`.
    """
    runs = np.empty(count, np.uint16)
    position = 0
    if count:
        _, state, position = read_run(table_set, data, state, position, runs)
    if position > end:
        return state, position
    error_count = 0
    for run in runs:
        error_count += i64(run < _LONGEST)
    errors = np.empty(error_count, np.uint16)
    if error_count:
        _, state, position = read_run(table_set, data, state, position, errors)
    if position == end:
        _from_runs(runs, errors, alpha)
    return state, position


def pack_runs(alpha: np.ndarray) -> bytes:
    runs, errors = np.empty(alpha.size, np.uint16), np.empty(alpha.size, np.uint16)
    run_count, error_count = _to_runs(np.ascontiguousarray(alpha), runs, errors)
    writer = Writer("rans")
    writer.write(_table_set(), runs[:run_count])
    writer.write(_table_set(), errors[:error_count])
    return run_count.to_bytes(5, "little") + writer.finish()


def unpack_runs(data: bytes, height: int, width: int) -> np.ndarray:
    count = int.from_bytes(data[:5], "little")
    reader = Reader("rans", data[5:])
    if count > height * width:
        raise StreamError("damaged stream: its alpha has more runs than the picture has pixels")
    alpha = np.empty((height, width), np.uint8)
    reader.move_to(*_read_plane(_table_set(), reader.data, reader.state, reader.end, count, alpha))
    reader.finish()
    return alpha
