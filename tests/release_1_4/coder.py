"""What the pinned streams of `entropy.Encoder` hold, and the masks of the pinned waves."""

import math

import torch
from release_1_4.inputs import numbers

from smvq_torch import entropy

COUNT = 200
MOST = 2**31 - 1
MASKS = {
    "above and left": [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
    "raster": (torch.arange(25) < 12).view(5, 5).tolist(),
    "below and right": [[0, 0, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, 1, 0, 0]],
}


def categorical(dtype):
    """Rows of every steepness with impossible symbols, one row of a large alphabet, and an alphabet of one."""
    logits = numbers("logits", COUNT, 11, dtype=dtype) * numbers("steepness", COUNT, 1, dtype=dtype)
    logits[::7, 3:] = -math.inf
    large = numbers("large", 5000, dtype=dtype).expand(COUNT, -1)
    return [
        (numbers("symbols", COUNT, 11).argmax(1), entropy.Categorical(logits)),
        (torch.arange(COUNT) * 25, entropy.Categorical(large)),
        (torch.zeros(3, dtype=torch.long), entropy.Categorical(torch.zeros(3, 1, dtype=dtype))),
    ]


def continuous(distribution, dtype):
    """Likely symbols at scales of every size, then escapes of every length, and then the ends of int32."""
    means = numbers("means", COUNT, dtype=dtype)
    sizes = torch.tensor([2.0 ** (k % 48 - 22) for k in range(COUNT)], dtype=dtype)
    scales = numbers("scales", COUNT, dtype=dtype).abs() * sizes
    likely = (means + scales * numbers("symbols", COUNT, dtype=dtype)).round().long()
    far = torch.tensor([sign * (3**k + 1) for k in range(20) for sign in (1, -1)])
    ends = torch.tensor([MOST, -MOST - 1, MOST, -MOST - 1, 2, 2])
    far_means = torch.tensor([-1e30, 1e30, 2.0**31, -(2.0**31), 1.5, 2.5], dtype=dtype)
    return [
        (likely, distribution(scales, means)),
        (far, distribution(torch.full(far.shape, 0.3, dtype=dtype))),
        (ends, distribution(torch.zeros((), dtype=dtype), far_means)),
    ]


WRITES = {
    "categorical": categorical,
    "gaussian": lambda dtype: continuous(entropy.Gaussian, dtype),
    "laplace": lambda dtype: continuous(entropy.Laplace, dtype),
    "mixed": lambda dtype: [*continuous(entropy.Laplace, dtype)[1:], *categorical(dtype)[:1]],
    "empty": lambda dtype: [],
}


def stream_name(name, dtype, checksum):
    ending = "" if checksum else "-no-checksum"
    return f"{name}-{str(dtype).removeprefix('torch.')}{ending}"


def encoded(name, dtype, checksum):
    encoder = entropy.Encoder(checksum=checksum)
    for symbols, distribution in WRITES[name](dtype):
        encoder.write(symbols, distribution)
    return encoder.finish()


def waves(name):
    return entropy.wavefronts(7, 10, torch.tensor(MASKS[name]))
