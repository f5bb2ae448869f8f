"""The compiled rules of masking against plain ones."""

import numpy as np
import pytest

from smvq_torch.learned.planning import adaptive_quantisation
from smvq_torch.learned.planning.tunes import tune_named

from reference import masking as plain

MOST_VARIANCE, MOST_SHADE = 510**2, 1020


@pytest.mark.parametrize("tune", ["visual", "ms-ssim"])
@pytest.mark.parametrize("most_variance", [0, 40, 3000, MOST_VARIANCE])
def test_the_step_and_its_map(tune, most_variance):
    random, settings = np.random.default_rng(most_variance), tune_named(tune, 3).masking
    for _ in range(40):
        grid = random.integers(1, 7, 2)
        busy = random.random(grid) ** 4 * most_variance  # cells differ, as a picture's do
        variances = [np.kron(busy, np.ones((side, side))) * random.random(grid * side) for side in (8, 4, 2, 1)]
        shades = random.integers(0, MOST_SHADE + 1, grid, np.int32)
        texture = adaptive_quantisation.Texture(tuple(own.astype(np.int32) for own in variances), shades)
        assert adaptive_quantisation.step_change(texture, settings) == plain.step_change(texture, settings)
        np.testing.assert_equal(adaptive_quantisation.aq_map(texture, settings), plain.aq_map(texture, settings))
