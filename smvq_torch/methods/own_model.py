"""`make_model`: a model for the published methods from a user's codebook, and perhaps a distortion or a predictor."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import host_defaults
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.methods.common.any_predictor import PredictorLike, with_predictor
from smvq_torch.methods.common.model import KINDS, OPEN_FORMAT
from smvq_torch.methods.common.super_codebook import ALL_SIDES
from smvq_torch.methods.custom import COSTS, MOST_COST
from smvq_torch.models.store import MORE_COSTS, Model, bundled_model, in_format
from smvq_torch.side_match.costs import turned
from smvq_torch.side_match.distortions import Distortion, checked_costs, find_distortion
from smvq_torch.side_match.states import BLOCK_SIZES, FAST_BLOCK, MAX_CODEBOOK_SIZE

_RANK_TABLES = ("ranks.", "hidden.ranks.", "constrained")
_SIDE_OF_SHAPE: dict[tuple[int, ...], int] = {
    shape: side for side in BLOCK_SIZES for shape in ((side * side,), (side, side), (1, side, side))
}
_ROUNDING_SLACK = 0.5
_NEAR_SHARE = 1 / 16  # a row's usual cost is this quantile of its costs
_USUAL_COST = 1 << 8  # the least that a usual cost is scaled to, even if that clips the greatest
_COSTS_AT_ONCE = 1 << 20  # how many costs a distortion is asked for in one call


def _pixels(codebook: Tensor | np.ndarray) -> np.ndarray:
    """Check a user's codebook, and return it as uint8 (N, b, b)."""
    if not isinstance(codebook, Tensor | np.ndarray):
        raise ModelError(f"a codebook is a tensor or a NumPy array, not a {type(codebook).__name__}")
    block = _SIDE_OF_SHAPE.get(tuple(codebook.shape[1:]))
    if block is None:
        raise ModelError(
            f"the codebook's shape is {tuple(codebook.shape)}, and should be (N, 4, 4) or (N, 16), "
            "or the like for blocks of 2, 8 or 16"
        )
    if not 2 <= len(codebook) <= MAX_CODEBOOK_SIZE:
        raise ModelError(f"the codebook has {len(codebook)} codewords, and must have from 2 to {MAX_CODEBOOK_SIZE}")
    values = codebook.detach().cpu().double().numpy() if isinstance(codebook, Tensor) else codebook.astype(np.float64)
    if not np.isfinite(values).all():
        raise ModelError("the codebook holds NaN or infinity")
    low = values.min()
    high = values.max()
    if low < -_ROUNDING_SLACK or high >= 255 + _ROUNDING_SLACK:
        raise ModelError(f"the codebook runs from {low:g} to {high:g}, and must lie within 0 to 255")
    if high <= 1 and (values != np.rint(values)).any():
        raise ModelError("the codebook lies within 0 to 1, and pixels run from 0 to 255: multiply it by 255")
    return np.rint(values).astype(np.uint8).reshape(-1, block, block)


@torch.no_grad()
def _side_costs(distortion: Distortion, pixels: np.ndarray, side: int) -> Tensor:
    """Return the costs for one side, float64 (N, N), by neighbour and candidate.

    The function gets float32, which torch's layers and constants are by default.
    """
    blocks = turned(torch.from_numpy(pixels)[:, None], side).float().contiguous()
    parts = blocks.split(_COSTS_AT_ONCE // len(blocks))
    with host_defaults():
        rows = [checked_costs(distortion, part.clone(), blocks.clone()) for part in parts]
    return torch.cat(rows).cpu()


def _whole_costs(costs: np.ndarray) -> np.ndarray:
    """Turn the four sides' costs, (4, N, N), into whole numbers from 0 to `MOST_COST`.

    Only the differences within a row rank it, so each row starts at 0. The scale is a power of two, which keeps whole
    numbers and their ties. The upper and the left side choose it.
    """
    all_sides = costs / 2 - costs.min(2, keepdims=True) / 2  # halved, so that no difference overflows
    costs = all_sides[:2]
    if not costs.any():
        raise OptionError("the distortion gives every candidate the same cost, so it cannot rank them")
    least_positive = np.where(costs > 0, costs, np.inf).min(2)
    near = np.maximum(np.quantile(costs, _NEAR_SHARE, axis=2, method="higher"), least_positive)
    _, greatest_exponent = np.frexp(costs.max())
    _, usual_exponent = np.frexp(np.median(near[np.isfinite(near)]))
    shift_that_fits = MOST_COST.bit_length() - 1 - greatest_exponent
    shift_that_resolves = _USUAL_COST.bit_length() - usual_exponent
    shift = max(shift_that_fits, shift_that_resolves)
    with np.errstate(over="ignore"):
        return np.minimum(np.rint(np.ldexp(all_sides, shift)), MOST_COST).astype(np.int32)


def make_model(
    codebook: Tensor | np.ndarray, distortion: str | Distortion | None = None, predictor: PredictorLike | None = None
) -> Model:
    """Make a model from a codebook of your own, for `model=`.

    It suits every published method that needs only a codebook, and codes luma and chroma alike. With a `distortion` it
    suits `method="custom"` too. With a `predictor` it suits `nn-smvq`. It holds what those functions return for every
    pair of codewords, so a decoder needs the model and not the functions.

    Args:
        codebook: (N, b, b), or (N, b²) as `lbg` gives it, with b of 2, 4, 8 or 16. Its values run from 0 to 255, and
            are rounded.
        distortion: A function shaped like `nn.functional.side_match`, or the name of one of ours. It gets float32
            blocks on the CPU, turned so that the neighbour lies above. Its costs may have any scale. They are stored in
            20 bits, and those that are thousands of times a near candidate's may count as equal.
        predictor: Any module or function that takes the upper and the left neighbours, each float (n, b, b) from 0 to
            255, and gives the blocks' standard deviations, (n,).

    Returns:
        The model. `model.save(path)` writes it to a file.

    Raises:
        ModelError: The codebook has a wrong shape, or values out of range. Or the predictor returns NaN or infinity.
        OptionError: The distortion returns NaN, infinity, a wrong shape, or one cost for all candidates. Or the
            predictor returns a wrong shape.

    Example:
        >>> def mean_step(above, candidates):
        ...     return (above[:, 0, -1].mean(1)[:, None] - candidates[:, 0, 0].mean(1)).abs()
        >>> model = make_model(255 * torch.rand(64, 4, 4), distortion=mean_step)
        >>> streams = smvq_torch.encode(torch.rand(1, 32, 32), method="custom", model=model, state_size=16)
        >>> smvq_torch.decode(streams, model=model)[0].shape
        torch.Size([1, 32, 32])
    """
    pixels = _pixels(codebook)
    usual = bundled_model("codebook-256").tensors
    tensors = {f"{kind}.codebook": pixels for kind in KINDS}
    # How often each rank is chosen depends little on the codebook, so the bundled model's tables serve.
    for key, table in usual.items():
        _kind, _, name = key.partition(".")
        if name.startswith(_RANK_TABLES):
            tensors[key] = table
    if distortion is not None:
        function = find_distortion(distortion)
        costs = torch.stack([_side_costs(function, pixels, side) for side in ALL_SIDES])
        tensors[COSTS], tensors[MORE_COSTS] = np.split(_whole_costs(costs.numpy()), 2)
    if predictor is not None:
        tensors = with_predictor(tensors, "luma", predictor) | {"window_before": usual["window_before"]}
        luma = {key: array for key, array in tensors.items() if key.startswith("luma.predictor.")}
        tensors |= {key.replace("luma", "chroma"): array for key, array in luma.items()}
    if pixels.shape[1] != FAST_BLOCK:
        tensors |= in_format(OPEN_FORMAT)
    return Model(tensors, "the model from make_model")
