"""Finds vectors that LBG's fast searches cannot resolve, such as data with a fill value like netCDF's 9.97e36.

Those searches subtract the mean and square what is left, often in float32. So they fail if the squares leave the type's
range, or if a few huge vectors drag the mean so far that subtracting it rounds the others away.
"""

import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU

# For each type, the largest component must lie between 2**-this and 2**this, which leaves room for sums of squares.
_MOST_EXPONENT = {torch.float32: 50, torch.float64: 480}
_MOST_SPREADS = 2**18  # between the mean and the median. There float32 still has 6 bits for one spread.
_SAMPLE_SIZE = 256


def squares_fit(largest: float, dtype: torch.dtype) -> bool:
    """Return whether this type can hold the squared distances of vectors whose largest component has this size."""
    limit = 2.0 ** _MOST_EXPONENT[dtype]
    return 1 / limit <= largest <= limit


def _even_sample(vectors: Tensor) -> Tensor:
    step = len(vectors) // _SAMPLE_SIZE + 1
    return vectors[::step].to(CPU).double()


def _lies_far_from(sample: Tensor, mean: Tensor) -> bool:
    median = sample.median(0).values
    distances = (sample - median).abs().amax(1)
    if not distances.any():
        return True
    spread = distances[distances > 0].median()
    return bool((mean - median).abs().max() > _MOST_SPREADS * spread)


def mean_is_far_out(mean: Tensor, vectors: Tensor, distinct: Tensor, shared: bool) -> bool:
    """Return whether the mean lies far from the typical vector. With `shared`, all processes get the same answer.

    `distinct` holds the first distinct vectors, which settle the usual case. They may be unlike the rest, as silence
    at the start of a recording is, so a sample of all the vectors has the last word.
    """
    mean = mean.to(CPU)
    if not _lies_far_from(_even_sample(distinct), mean):
        return False
    sample = _even_sample(vectors)
    if shared:
        sample = torch.cat(distributed.gather(sample))
    return _lies_far_from(sample.unique(dim=0), mean)
