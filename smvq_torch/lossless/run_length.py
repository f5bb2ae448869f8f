"""Codes alpha, or a map of `learned`, without loss, as runs of correctly predicted samples and the errors between them.

Deflate would do, but its bytes differ between builds of zlib, and a stream's bytes must not.
"""

import itertools

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel
from smvq_torch.entropy.models.tables import TableSet, make_table_set
from smvq_torch.entropy.table_coding import Reader, Writer, read_run
from smvq_torch.errors import StreamError

_LONGEST = 255  # a run of this length is followed by another run, not by an error
_OPAQUE = 255  # the prediction of the first sample
_COUNT_BYTES = 5  # of the number of runs, with which the data start


@cached
def _table_set() -> TableSet:
    """Returns the tables for runs and errors: sixteen shapes of decay, each with five shares for the last symbol."""
    symbol = np.arange(256)
    rows = []
    for width, power in itertools.product((1, 2, 6, 20), (1, 2, 3, 5)):
        decay = (1 << 30) // (1 + symbol // width) ** power
        for sixteenths in (0, 2, 16, 128, 4096):
            rows.append(np.append(decay[:-1], decay.sum() * sixteenths // 16))
    return make_table_set("rans", np.array(rows))


@inline
def _prediction(alpha: np.ndarray, y: int, x: int) -> int:
    """Returns the median of the left sample, the upper one and the gradient between them."""
    if y == 0 or x == 0:
        if x or y:
            return i64(alpha[y - 1, 0] if y else alpha[0, x - 1])
        return _OPAQUE
    left = i64(alpha[y, x - 1])
    up = i64(alpha[y - 1, x])
    return max(min(left, up), min(max(left, up), left + up - i64(alpha[y - 1, x - 1])))


@kernel
def _to_runs(alpha: np.ndarray, runs: np.ndarray, errors: np.ndarray) -> tuple[int, int]:
    """Fill `runs` and `errors`, and return how many there are of each. A last run that no error ends is left out."""
    run = run_count = error_count = 0
    for y in range(alpha.shape[0]):
        for x in range(alpha.shape[1]):
            difference = i64(alpha[y, x]) - _prediction(alpha, y, x)
            error = ((difference + 128) & 255) - 128  # modulo 256, from -128 to 127
            run += error == 0
            if error or run == _LONGEST:
                runs[run_count] = run
                run = 0
                run_count += 1
            if error:
                errors[error_count] = 2 * error - 1 if error > 0 else -2 * error - 2  # -1, 1, -2, 2... count from 0
                error_count += 1
    return run_count, error_count


@helper
def _from_runs(runs: np.ndarray, errors: np.ndarray, alpha: np.ndarray) -> None:
    """Fill `alpha` from its runs. `errors` has an entry for each run that is not of the longest length."""
    run = run_count = error_count = 0
    for y in range(alpha.shape[0]):
        for x in range(alpha.shape[1]):
            error = 0
            if run_count < len(runs):
                if run == runs[run_count]:
                    code = i64(errors[error_count])
                    error = (code + 1) // 2 if code & 1 else -code // 2 - 1
                    run = 0
                    run_count += 1
                    error_count += 1
                elif run == _LONGEST - 1:
                    run = 0
                    run_count += 1
                else:
                    run += 1
            alpha[y, x] = (_prediction(alpha, y, x) + error) & 255


@kernel
def _read_plane(
    table_set: TableSet, data: np.ndarray, state: int, end: int, count: int, alpha: np.ndarray
) -> tuple[int, int]:
    """Read `count` runs and their errors. Returns the state and the position after them.

    `alpha` is filled only if that position is the code's `end`. All this is one kernel, since calls would take much of
    the time for a small picture, and each has a step map.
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
    runs = np.empty(alpha.size, np.uint16)
    errors = np.empty(alpha.size, np.uint16)
    run_count, error_count = _to_runs(np.ascontiguousarray(alpha), runs, errors)
    writer = Writer("rans")
    writer.write(_table_set(), runs[:run_count])
    writer.write(_table_set(), errors[:error_count])
    return run_count.to_bytes(_COUNT_BYTES, "little") + writer.finish()


def unpack_runs(data: bytes, height: int, width: int) -> np.ndarray:
    count = int.from_bytes(data[:_COUNT_BYTES], "little")
    reader = Reader("rans", data[_COUNT_BYTES:])
    if count > height * width:
        raise StreamError("damaged stream: its alpha has more runs than the picture has pixels")
    alpha = np.empty((height, width), np.uint8)
    state, position = _read_plane(_table_set(), reader.data, reader.state, reader.end, count, alpha)
    reader.move_to(state, position)
    reader.finish()
    return alpha
