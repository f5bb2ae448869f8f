import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.lossless.run_length import pack_runs, unpack_runs


@given(
    height=st.integers(1, 40),
    width=st.integers(1, 300),
    share=st.sampled_from([0, 0.002, 0.1, 1]),
    ground=st.sampled_from([0, 255]),
)
def test_alpha_is_lossless(height, width, share, ground):
    random = np.random.default_rng(width)
    differs = random.random((height, width)) < share
    alpha = np.where(differs, random.integers(256, size=(height, width)), ground).astype(np.uint8)
    np.testing.assert_array_equal(unpack_runs(pack_runs(alpha), height, width), alpha)


def test_a_plain_alpha_costs_little():
    y, x = np.ogrid[:1000, :1000]
    assert len(pack_runs(np.full((1000, 1000), 255, np.uint8))) < 40
    assert len(pack_runs(np.clip(400 - np.hypot(y - 500, x - 500), 0, 1).astype(np.uint8) * 255)) < 5000
