"""LBG's assignment step: each vector's nearest codeword."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.images.pattern import pattern
from smvq_torch.runtime.backends import settle_backend
from smvq_torch.runtime.trial import Trial


class Assignment(NamedTuple):
    cells: Callable[[Tensor, Tensor], Tensor]  # vectors (n, d) and codewords (N, d) -> int64 (n,)
    fused: bool  # or else it holds n × N distances


def _by_product(vectors: Tensor, codebook: Tensor) -> Tensor:
    distances = torch.addmm(codebook.square().sum(1) / 2, vectors, codebook.T, alpha=-1)
    if distances.is_cpu:  # numpy's argmin is vectorised, and several times faster than torch's
        return torch.from_numpy(distances.numpy().argmin(1))
    return distances.argmin(1)


def _by_kernel(vectors: Tensor, codebook: Tensor) -> Tensor:
    from smvq_torch.training.assignment_kernel import assign

    return assign(vectors, codebook)


def choose_assignment(backend: str, device: torch.device, dtype: torch.dtype) -> Assignment:
    def kernel_is_right() -> bool:
        vectors = pattern(100, 7).flatten(0, 1).to(dtype)  # whole numbers, so the answer is exact
        codebook = vectors[::7]
        known = _by_product(vectors.double(), codebook.double())
        return torch.equal(_by_kernel(vectors.to(device), codebook.to(device)).cpu(), known)

    fused = settle_backend(backend, device, Trial(("lbg", dtype), kernel_is_right)) == "triton"
    return Assignment(_by_kernel if fused else _by_product, fused)
