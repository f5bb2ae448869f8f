"""The side distortions: how badly a candidate block would continue the block above it.

n₃ n₂ n₁ n₀ | y₀ y₁        The neighbour's lines of pixels and the candidate's, counted away from their boundary.

`smvq_torch.nn.functional` offers these functions, and the published methods' cost tables come from them. In float64
they are exact on whole numbers, on every device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import require_float64
from smvq_torch.errors import OptionError

Distortion = Callable[[Tensor, Tensor], Tensor]
ROUGHNESS_FLOOR = 32.0  # of twice Yang's W′, in pixel levels. W′ is 0 for a flat neighbour. Chosen on training images.


def _check_blocks(above: Tensor, candidates: Tensor, name: str, depths: tuple[int, int]) -> None:
    for blocks in (above, candidates):
        if not isinstance(blocks, Tensor) or blocks.ndim < 4 or blocks.is_complex():
            found = tuple(blocks.shape) if isinstance(blocks, Tensor) else type(blocks).__name__
            raise OptionError(f"{name} takes two real tensors of blocks, each (n, C, b, b), not {found}")
    if (above.shape[-3], above.shape[-1]) != (candidates.shape[-3], candidates.shape[-1]):
        shapes = f"{tuple(above.shape)} and {tuple(candidates.shape)}"
        raise OptionError(f"{name} takes blocks with the same channels and width, not {shapes}")
    if above.shape[-2] < depths[0] or candidates.shape[-2] < depths[1]:
        raise OptionError(
            f"{name} needs blocks of at least {depths[0]}×{depths[0]}, and these are {above.shape[-2]} high"
        )


def _lines(above: Tensor, candidates: Tensor, name: str, depths: tuple[int, int]) -> tuple[list[Tensor], list[Tensor]]:
    """Returns the neighbours' lines n and the candidates' lines y, from the boundary outwards.

    `depths` says how many of each. A line is (..., blocks, C b). `name` is the distortion's, for errors.
    """
    _check_blocks(above, candidates, name, depths)
    dtype = torch.promote_types(above.dtype, candidates.dtype)
    if not dtype.is_floating_point:
        require_float64(above.device, f"{name} gives float64 for integers", "pass floats")
    dtype = torch.promote_types(dtype, torch.float32) if dtype.is_floating_point else torch.float64
    n = [above[..., -1 - line, :].flatten(-2).to(dtype) for line in range(depths[0])]
    y = [candidates[..., line, :].flatten(-2).to(dtype) for line in range(depths[1])]
    return n, y


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Returns the squared distances (..., n, m) between rows (..., n, d) and (..., m, d), from one matrix product."""
    if b.shape[-2]:  # far from the origin, the three terms would cancel
        origin = b[..., :1, :].detach()
        a, b = a - origin, b - origin
    with torch.autocast(a.device.type, enabled=False):
        a_norms = a.square().sum(-1, keepdim=True)
        b_norms = b.square().sum(-1)[..., None, :]
        return (a_norms + b_norms - 2 * a @ b.mT).clamp_min(0)


def _side_terms(above: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    n, y = _lines(above, candidates, "side_match", depths=(1, 1))
    return n[0], y[0]


def _gradient_terms(above: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    n, y = _lines(above, candidates, "gradient_match", depths=(2, 2))
    of_neighbours = torch.cat([2 * n[0] - n[1], n[0]], -1)
    of_candidates = torch.cat([y[0], 2 * y[0] - y[1]], -1)
    return of_neighbours, of_candidates


def side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """Kim's side match: Σ (n₀ − y₀)², the squared differences between the pixels that touch.

    For a neighbour on the left, pass both blocks transposed. All four distortions have gradients, and take further
    batch dimensions in front.

    Args:
        above: (n, C, b, b): neighbours.
        candidates: (m, C, b, b): blocks that might stand below them.

    Returns:
        (n, m): the cost of each candidate below each neighbour. It is at least float32, and float64 for integers.

    Raises:
        OptionError: The shapes do not fit.

    Example:
        >>> side_match(torch.zeros(1, 1, 2, 2), torch.tensor([0.0, 3.0]).view(2, 1, 1, 1).expand(2, 1, 2, 2))
        tensor([[ 0., 18.]])
    """
    return squared_distances(*_side_terms(above, candidates))


def gradient_match(above: Tensor, candidates: Tensor) -> Tensor:
    """The step across the boundary should equal those before and after it: Σ (n₁ − 2n₀ + y₀)² + (n₀ − 2y₀ + y₁)².

    Args:
        above: (n, C, b, b): neighbours, with b at least 2.
        candidates: (m, C, b, b): blocks that might stand below them.

    Returns:
        (n, m): the cost of each candidate below each neighbour.

    Raises:
        OptionError: The shapes do not fit, or the blocks are too small.

    Example:
        >>> ramp = torch.arange(4.0)[:, None].expand(1, 1, 4, 2)
        >>> gradient_match(ramp[:, :, :2], ramp[:, :, 2:])
        tensor([[0.]])
    """
    return squared_distances(*_gradient_terms(above, candidates))


def smooth_side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """The step across the boundary should be the mean of the steps beside it: Σ |n₁ − 3n₀ + 3y₀ − y₁|.

    That is twice Yang's equations 12 to 15.

    Args:
        above: (n, C, b, b): neighbours, with b at least 2.
        candidates: (m, C, b, b): blocks that might stand below them.

    Returns:
        (n, m): the cost of each candidate below each neighbour.

    Raises:
        OptionError: The shapes do not fit, or the blocks are too small.

    Example:
        >>> smooth_side_match(torch.zeros(1, 1, 2, 2), torch.ones(1, 1, 2, 2))
        tensor([[4.]])
    """
    n, y = _lines(above, candidates, "smooth_side_match", depths=(2, 2))
    return torch.cdist(n[1] - 3 * n[0], y[1] - 3 * y[0], p=1)


def weighted_side_match(above: Tensor, candidates: Tensor, floor: float | Tensor = ROUGHNESS_FLOOR) -> Tensor:
    """`smooth_side_match`, divided by the neighbour's own roughness, Σ |n₃ − 3n₂ + 3n₁ − n₀|.

    That is a term of Yang's equation 16, without the weights' common denominator, which changes no ranking.

    Args:
        above: (n, C, b, b): neighbours, with b at least 4.
        candidates: (m, C, b, b): blocks that might stand below them.
        floor: The least roughness that it divides by. The default suits pixels from 0 to 255.

    Returns:
        (n, m): the cost of each candidate below each neighbour.

    Raises:
        OptionError: The shapes do not fit, or the blocks are too small.

    Example:
        >>> weighted_side_match(torch.zeros(1, 1, 4, 4), torch.full((1, 1, 4, 4), 8.0))
        tensor([[2.]])
    """
    n, _ = _lines(above, candidates, "weighted_side_match", depths=(4, 2))
    roughness = (n[3] - 3 * n[2] + 3 * n[1] - n[0]).abs().sum(-1, keepdim=True)
    return smooth_side_match(above, candidates) / roughness.clamp_min(floor)


NAMED: dict[str, Distortion] = {
    "side-match": side_match,
    "smooth": smooth_side_match,
    "smooth-weighted": weighted_side_match,
    "gradient": gradient_match,
}
# The distortions that are a squared distance between a vector of the neighbour and one of the candidate.
TERMS: dict[Distortion, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    side_match: _side_terms,
    gradient_match: _gradient_terms,
}


def find_distortion(distortion: str | Distortion) -> Distortion:
    if callable(distortion):
        return distortion
    if not isinstance(distortion, str) or distortion not in NAMED:
        raise OptionError(f"distortion must be a function or one of {', '.join(NAMED)}, not {distortion!r}")
    return NAMED[distortion]


def checked_costs(distortion: Distortion, above: Tensor, candidates: Tensor, finite: bool = True) -> Tensor:
    """Call a distortion that a user may have written, check its costs, and return them as float64 (n, m).

    With `finite`, NaN and infinity are refused too. That check makes the host wait for a GPU.
    """
    costs = distortion(above, candidates)
    name = getattr(distortion, "__name__", type(distortion).__name__)
    shape = len(above), len(candidates)
    if not isinstance(costs, Tensor) or costs.shape != shape or costs.is_complex():
        found = f"shape {tuple(costs.shape)}" if isinstance(costs, Tensor) else f"a {type(costs).__name__}"
        raise OptionError(f"the distortion {name} returned {found}, and should return a real tensor of shape {shape}")
    if finite and not costs.isfinite().all():
        found = "NaN" if costs.isnan().any() else "infinity"
        raise OptionError(f"the distortion {name} returned {found}")
    return costs.detach().double()
