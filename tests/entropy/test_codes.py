import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.entropy.models.tables import huffman_lengths, make_table_set
from smvq_torch.entropy.table_coding import Reader, Writer
from smvq_torch.errors import StreamError

from reference.stream import Prefix, Rans

ENTROPIES = ["rans", "huffman", "fixed"]


def written(entropy, *runs):
    writer = Writer(entropy)
    for table_set, symbols in runs:
        writer.write(table_set, np.array(symbols, np.uint16))
    return writer.finish()


@given(
    entropy=st.sampled_from(ENTROPIES),
    shapes=st.lists(st.tuples(st.sampled_from([1, 2, 3, 16, 100, 4096]), st.integers(0, 300)), max_size=4),
    seed=st.integers(0, 99),
)
def test_runs_come_back(entropy, shapes, seed):
    random = np.random.default_rng(seed)
    runs = [
        (make_table_set(entropy, 1 << random.integers(20, size=(2, size))), random.integers(size, size=n))
        for size, n in shapes
    ]
    reader = Reader(entropy, written(entropy, *runs))
    assert [reader.read(table_set, len(symbols)).tolist() for table_set, symbols in runs] == [
        list(symbols) for _, symbols in runs
    ]
    reader.finish()


@pytest.mark.parametrize(("entropy", "code"), [("fixed", "048c00"), ("huffman", "012670"), ("rans", "bb80004000040d")])
def test_literal_bytes(entropy, code):
    counts, symbols = np.array([[8, 4, 2, 2]]), [0, 0, 1, 0, 2, 0, 3, 0, 0]
    assert written(entropy, (make_table_set(entropy, counts), symbols)).hex() == code
    plain = Rans(bytes.fromhex(code)) if entropy == "rans" else Prefix(bytes.fromhex(code), entropy == "fixed")
    assert plain.run(counts, len(symbols)) == symbols


@pytest.mark.parametrize(("entropy", "slack"), [("rans", 1.002), ("huffman", 1.05)])
def test_lengths_are_close_to_the_entropy(entropy, slack):
    p = 0.7 ** np.arange(16) / (0.7 ** np.arange(16)).sum()
    symbols = np.random.default_rng(0).choice(16, 50_000, p=p)
    table_set = make_table_set(entropy, (np.stack([p[::-1], p]) * 1e6).astype(int))
    assert 0.999 < 8 * len(written(entropy, (table_set, symbols))) / -np.log2(p[symbols]).sum() < slack


def test_huffman_lengths_are_limited_and_complete():
    fibonacci = [1, 1]
    while len(fibonacci) < 21:
        fibonacci.append(sum(fibonacci[-2:]))
    lengths = huffman_lengths(np.array(fibonacci))
    assert lengths.max() <= 15
    assert (2.0**-lengths).sum() == 1


def test_bits_that_are_no_symbol():
    with pytest.raises(StreamError, match="invalid"):
        Reader("fixed", b"\xff").read(make_table_set("fixed", np.ones((0, 5))), 2)
