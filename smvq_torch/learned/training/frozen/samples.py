"""The blocks that a state network learns from, each with its inputs and its chosen entry."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch._runtime.devices.transfer import as_array, upload

CHUNK = 8  # blocks of one basis, which share its matrices


class Samples(NamedTuple):
    """Blocks, with samples in units of their step."""

    inputs: Tensor  # (n, inputs)
    tags: Tensor
    scale: Tensor  # (n, 1)
    target: Tensor  # (n, 64): the source less the context's mean
    likely: Tensor  # (n, LIKELY - 1, 64): without the prediction
    weighting: Tensor  # (n,)
    worth: Tensor  # (n,): how much a bit matters to its picture
    entries: Tensor  # (n, 2)
    levels: Tensor  # (n, 64)
    buckets: Tensor  # (n, 64)
    odd: Tensor  # (n, 64): whether the trellis was in an odd state

    def some(self, rows: slice | Tensor) -> "Samples":
        return Samples(*(column[rows] for column in self))


def in_chunks(basis: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` places, in runs of CHUNK that have one basis. The runs come in random order, and repeat if need be."""
    shuffled, known = random.permutation(len(basis)), as_array(basis)
    ordered = shuffled[np.argsort(known[shuffled], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(known[ordered])) + 1)
    chunks = np.concatenate([np.resize(group, (-(-len(group) // CHUNK), CHUNK)) for group in groups])
    return upload(chunks[np.resize(random.permutation(len(chunks)), -(-count // CHUNK))].ravel(), basis.device)
