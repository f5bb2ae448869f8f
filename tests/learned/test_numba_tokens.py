"""The tables in which numba's decoder finds a token, against the model's own."""

import numba
import numpy as np
import pytest

from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import tables
from smvq_torch.learned.blocks.kernels.numba.buffers import pack
from smvq_torch.learned.blocks.kernels.numba.read_values import _find_token
from smvq_torch.learned.third_generation import parts_of
from smvq_torch.models.store import bundled_model


@numba.njit
def _look_up_every_slot(packed, table, found):
    for slot in range(TOTAL):
        token, value, (start, frequency) = _find_token(packed, table, slot)
        found[0, slot], found[1, slot], found[2, slot], found[3, slot] = token, value, start, frequency


@pytest.mark.parametrize("table", [0, 1, c.BUCKETS, 2 * c.BUCKETS - 1])
def test_every_slot_gives_its_token(table):
    model, _, _ = parts_of(bundled_model("learned-3"))
    starts = tables.token_starts(model)[table]
    slots = np.arange(TOTAL)
    tokens = np.searchsorted(starts, slots, side="right") - 1
    frequencies = model.frequencies[table, tokens]
    is_negative = slots >= starts[tokens] + frequencies
    values = np.where(is_negative, -1, 1) * tables.level_points(model, c.TOKEN_BASES)[table, tokens]
    found = np.empty((4, TOTAL), np.int64)
    _look_up_every_slot(pack(model), table, found)
    assert np.array_equal(found, [tokens, values, starts[tokens] + is_negative * frequencies, frequencies])
