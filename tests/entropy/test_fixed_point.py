import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.entropy.fixed_point import TOTAL, exp2_table, log2_table, normalise


def test_the_integer_tables_are_the_true_functions_rounded_down():
    np.testing.assert_array_equal(log2_table()[1:], np.floor(256 * np.log2(np.arange(1, 65537))))
    np.testing.assert_array_equal(exp2_table(), np.floor(2 ** (15 - np.arange(513) / 32)))


@given(st.lists(st.integers(0, 10**9), min_size=1, max_size=300))
def test_frequencies_fill_the_table_and_leave_no_symbol_out(counts):
    frequencies = normalise(np.array(counts))
    assert frequencies.sum() == TOTAL
    assert frequencies.min() >= 1
