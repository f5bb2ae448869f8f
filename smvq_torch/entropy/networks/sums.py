"""Sums, and sums of products, that give the same bits in any order of adding.

A float64 holds whole numbers up to 2**53. So the terms are rounded to whole numbers of a unit, few enough that no sum
is ever rounded, on any BLAS or GPU.

An input to a product is rounded to a fixed unit, and not to one that the data set. So an output depends only on the
inputs that have a weight in it: not on the rest of the batch, on masked positions, or on how long a sequence is.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.entropy.functions import exponent_of, power_of_two
from smvq_torch.errors import ModelError

EXACT_BITS = 53
INPUT_BITS = 22  # after the point
INPUT_UNIT = 2.0**-INPUT_BITS
WEIGHT_BITS = 20  # under the power of two above an output's greatest weight
TERM_BITS = 30  # likewise, for the terms of a plain sum
SLICE_BITS = 18
_SAFE_BOUND = 0.999 * 2**EXACT_BITS  # the norms that are held against it are not exact themselves
_LEAST = 2.0**-960  # of a greatest term, as it sets a unit. So a weight's unit times an input's is a normal float64.


class Factor(NamedTuple):
    """One side of a sum of products."""

    values: Tensor  # float64, in whole numbers of some unit
    norm: float  # in that unit, at least the Euclidean norm of the values that meet in one sum
    is_weight: bool = False  # if not, the unit is 1


def _bits_for(count: int) -> int:
    return max(count - 1, 0).bit_length()


def _greatest_norm(values: Tensor, dimensions: list[int]) -> float:
    norm = float(torch.linalg.vector_norm(values, dim=dimensions).max()) if values.numel() else 0.0
    if not math.isfinite(norm):
        raise ModelError("one of its inputs holds NaN or infinity")
    return norm


def _units(x: Tensor, dimensions: list[int], bits: int) -> Tensor:
    """The power of two above the greatest magnitude, over 2**bits."""
    greatest = x.abs().amax(dimensions, keepdim=True).double().nan_to_num_().clamp_min_(_LEAST)
    return power_of_two(exponent_of(greatest) + (1 - bits))


def as_input(x: Tensor, dimension: int) -> Factor:
    """Round a tensor to whole numbers of `INPUT_UNIT`. The sums run along `dimension`."""
    if x.dtype not in (torch.float32, torch.float64):
        raise ModelError(f"it is given {x.dtype}; call float() on the network and on its inputs")
    values = (x * (1 << INPUT_BITS)).round_().double()
    return Factor(values, _greatest_norm(values, [dimension]))


def as_weight(weight: Tensor) -> Factor:
    """Round a matrix with a row for each output. Its values include `INPUT_UNIT`, so their products are the result."""
    units = _units(weight, [-1], WEIGHT_BITS)
    whole = (weight / units).round_()
    norm = _greatest_norm(whole, [-1])
    return Factor(whole.mul_(units * INPUT_UNIT), norm, is_weight=True)


def slices(values: Tensor, terms: int) -> Iterator[Tensor]:
    """Split whole numbers into parts of so few bits that any sum of that many terms is exact. The lowest come first."""
    bits = min(SLICE_BITS, EXACT_BITS - WEIGHT_BITS - _bits_for(terms))
    place = 1.0
    while True:
        place *= 1 << bits
        higher = (values * (1 / place)).trunc_().mul_(place)
        yield values - higher
        if not higher.any():
            return
        values = higher


def product(multiply: Callable[[Tensor, Tensor], Tensor], left: Factor, right: Factor, terms: int) -> Tensor:
    """Apply a function that only adds up products, `terms` of them for each output.

    By the Cauchy-Schwarz inequality one call is usually exact. Otherwise there is one for each slice, and the results
    are added in a fixed order. That gives the same bits wherever one call would do, so the choice cannot be seen.
    """
    if left.norm * right.norm < _SAFE_BOUND:
        return multiply(left.values, right.values)
    right_parts = [right.values] if right.is_weight else list(slices(right.values, terms))
    results = (multiply(part, other) for part in slices(left.values, terms) for other in right_parts)
    total = next(results)
    for result in results:
        total += result
    return total


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`torch.matmul` of two inputs."""
    factors = as_input(left, -1), as_input(right, -min(right.ndim, 2))
    return product(torch.matmul, *factors, terms=left.shape[-1]).mul_(INPUT_UNIT * INPUT_UNIT).to(left.dtype)


def einsum(equation: str, left: Tensor, right: Tensor) -> Tensor:
    """`torch.einsum` of two inputs. It is always done in slices, since its norms would need the equation."""
    ones = (torch.ones_like(x, dtype=torch.float64) for x in (left, right))
    counts = torch.einsum(equation, *ones)
    terms = int(counts.max()) if counts.numel() else 0
    first, second = (as_input(x, -1)._replace(norm=math.inf) for x in (left, right))
    result = product(partial(torch.einsum, equation), first, second, terms)
    return result.mul_(INPUT_UNIT * INPUT_UNIT).to(left.dtype)


def total(x: Tensor, dimensions: list[int]) -> Tensor:
    """The float64 sum over some dimensions, which are kept. Each sum's greatest term sets its unit."""
    if not x.numel():
        return x.double().sum(dimensions, keepdim=True)
    terms = math.prod(x.shape[dimension] for dimension in dimensions)
    units = _units(x, dimensions, min(TERM_BITS, EXACT_BITS - _bits_for(terms)))
    return (x / units).round_().sum(dimensions, keepdim=True).mul_(units)


def divided(x: Tensor, number: float) -> Tensor:
    """x / number. Given a Python number, CUDA would multiply by its reciprocal, and round twice."""
    return x / x.new_full((), number)


def mean(x: Tensor, dimensions: list[int]) -> Tensor:
    """The float64 mean over some dimensions, which are kept."""
    return divided(total(x, dimensions), math.prod(x.shape[dimension] for dimension in dimensions))
