"""A codebook's predictors and bases in floating point. Each round moves them by one step of Newton's method.

The curvature of that step is summed over the rounds, and slowly forgotten, so each round refines what the earlier
ones found.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import PREDICTION_SHIFTS, Codebook, scaled_bases
from smvq_torch.learned.layers import BYTE_LIMIT
from smvq_torch.learned.training.blocks.network import Sizes

_RIDGE = 3e-4  # of the contexts' mean energy: it keeps weights small, and so precise in 8 bits
_LEAST_RIDGE = 1e-6
_EPSILON = 1e-9  # keeps a division by 0 finite
_TURN_DAMPING = 10.0
_LEAST_CURVATURE = 0.02  # of what a pair of basis vectors would have if their variances were far apart
_NOISE = 0.05  # in squared steps: the error that is left in a coefficient that is sent
_DEAD_ZONE, _DEAD_ZONE_EDGE = 0.62, 0.08  # in steps: where a coefficient starts to be sent, and how gradually
_BASIS_SCALE = 2.0 ** (c.BASIS_BITS + c.ROW_SCALE_BITS)
_LARGEST_PREDICTOR = BYTE_LIMIT - 1  # leaves room for the rounding error that a weight is handed
_DIRECTION_WEIGHT, _PLACE_WEIGHT = 5, 0.5  # in the first modes, of a block's gradients as a whole and by their place
_PLACES = 3  # on a side of a block


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve the systems one at a time, since MKL's batched solver fails on large ones after `torch.set_num_threads`."""
    return torch.stack(list(map(torch.linalg.solve, matrices, right)))


class Damping(NamedTuple):
    """What holds a mode back. It has thousands of weights, and a round may show it only a few blocks."""

    rounds: float  # for about so long, the curvature that earlier blocks gave it lasts
    blocks: float  # and it has the curvature of so many usual blocks besides

    def curvature(self, running: Tensor, new: Tensor, blocks: int) -> Tensor:
        """Add a round's curvature, which came from this many blocks, to the running sum. Returns what to divide by."""
        running.mul_(1 - 1 / self.rounds).add_(new)
        return running + new.sum(0) * (self.blocks / blocks)


def sent_magnitudes(coefficients: Tensor) -> Tensor:
    """Return about the magnitudes that the trellis would send, in half steps."""
    magnitudes = coefficients.abs()
    return 2 * magnitudes * torch.sigmoid((magnitudes - _DEAD_ZONE) / _DEAD_ZONE_EDGE)


def _spans(mode: Tensor) -> Iterator[tuple[int, slice]]:
    """Yield each mode that has any blocks, with their span. The blocks are sorted by mode."""
    start = 0
    for number, count in enumerate(torch.bincount(mode).tolist()):
        if count:
            yield number, slice(start, start + count)
        start += count


def by_mode(matrices: Tensor, mode: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by its own mode's matrix. The vectors are sorted by mode."""
    results = vectors.new_empty(len(vectors), matrices.shape[1])
    for number, span in _spans(mode):
        torch.mm(vectors[span], matrices[number].T, out=results[span])
    return results


def _sums_by_mode(modes: int, mode: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the sum of the outer products of each mode's blocks."""
    sums = left.new_zeros(modes, left.shape[1], right.shape[1])
    for number, span in _spans(mode):
        torch.mm(left[span].T, right[span], out=sums[number])
    return sums


class Modes(nn.Module):
    """The predictors and bases of a codebook.

    Each basis spans the whole band. The model file keeps only its first vectors.
    """

    predictors: Tensor
    bases: Tensor
    predictor_curvature: Tensor
    basis_curvature: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        modes = sizes.modes
        frequencies = sizes.band**2
        context = c.CONTEXT_SIDES * sizes.band
        self.coefficients = sizes.coefficients
        squares = torch.arange(sizes.band).square()
        radii = (squares[:, None] + squares).flatten()  # each frequency's squared distance from the DC
        lowest_first = torch.eye(frequencies)[radii.argsort(stable=True)]
        self.register_buffer("predictors", torch.zeros(modes, frequencies, context))
        self.register_buffer("bases", lowest_first.repeat(modes, 1, 1))
        self.register_buffer("predictor_curvature", torch.zeros(modes, context, context))
        self.register_buffer("basis_curvature", torch.zeros(modes, sizes.coefficients, frequencies))

    def start_predictors(self, context: Tensor, spectrum: Tensor, weight: Tensor) -> None:
        """Give every mode the one predictor that suits all blocks best."""
        weighted = (context * weight[:, None]).double()
        products = weighted.T @ context.double()
        self.predictors[:] = torch.linalg.solve(products + _ridge(products), weighted.T @ spectrum.double()).T

    def move_predictors(self, mode: Tensor, context: Tensor, errors: Tensor, weight: Tensor, damping: Damping) -> None:
        """Move each mode's predictor towards the weighted least-squares fit to its blocks."""
        weighted = context * weight[:, None]
        modes = len(self.bases)
        products = _sums_by_mode(modes, mode, weighted, context)
        ridge = _ridge(products)
        pull = _sums_by_mode(modes, mode, weighted, errors) - ridge @ self.predictors.mT
        curvature = damping.curvature(self.predictor_curvature, products + ridge, len(mode))
        self.predictors += _solved(curvature.double(), pull.double()).mT

    def start_bases(self, mode: Tensor, residuals: Tensor, weight: Tensor) -> None:
        """Set each basis to its mode's Karhunen-Loève transform, drawn towards the DCT where the blocks are few."""
        modes, frequencies = self.bases.shape[:2]
        products = _sums_by_mode(modes, mode, residuals * weight[:, None], residuals)
        counts = torch.bincount(mode, minlength=modes)[:, None, None]
        diagonal = products.diagonal(dim1=1, dim2=2)
        usual = products.sum(0).diagonal() / len(mode)
        trust = counts / (counts + frequencies)
        products = trust * products + (1 - trust) * (diagonal + usual).diag_embed()
        self.bases.copy_(torch.linalg.eigh(products).eigenvectors.flip(2).mT)

    def turn_bases(self, mode: Tensor, coefficients: Tensor, expected: Tensor, worth: Tensor, damping: Damping) -> None:
        """Turn each pair of basis vectors so that less energy falls where little is expected.

        `expected` has the mean magnitudes, in half steps, of the coefficients that can be sent.
        """
        modes, frequencies = self.bases.shape[:2]
        count = self.coefficients
        # The mean of the expected square and the sent one, taken from half steps to steps.
        variances = (expected.square() + sent_magnitudes(coefficients[:, :count]).square()) / 8
        prices = worth[:, None] / (1 + variances / _NOISE)  # of a little more energy in each coefficient
        prices = torch.cat([prices, worth[:, None].expand(-1, frequencies - count)], 1)
        pulls = _sums_by_mode(modes, mode, prices * coefficients, coefficients)
        loads = _sums_by_mode(modes, mode, prices, coefficients.square())
        diagonal = loads.diagonal(dim1=1, dim2=2)
        swapped = (loads + loads.mT)[:, :count]
        curvature = (swapped - diagonal[:, :count, None] - diagonal[:, None]).clamp_min(_LEAST_CURVATURE * swapped)
        curvature = damping.curvature(self.basis_curvature, curvature, len(mode))
        angles = torch.zeros_like(self.bases)
        angles[:, :count] = (pulls.mT - pulls)[:, :count] / (curvature + _TURN_DAMPING)
        angles[:, count:, :count] = -angles[:, :count, count:].mT
        identity = torch.eye(frequencies, device=angles.device)
        turned = _solved(identity - angles / 2, self.bases + angles @ self.bases / 2)  # Cayley's rotation
        self.bases.copy_(turned)

    def export(self) -> dict[str, np.ndarray]:
        predictors = self.predictors.cpu().double()
        bases = self.bases[:, : self.coefficients].cpu()
        largest = predictors.abs().amax((0, 2)).clamp_min(_EPSILON)
        shifts = torch.log2(_LARGEST_PREDICTOR / largest).floor().clamp(*PREDICTION_SHIFTS)
        # Neighbouring samples are alike, so each weight's rounding error is handed on to the next.
        running = (predictors * 2 ** shifts[:, None]).cumsum(2).round()
        weights = F.pad(running, (1, 0)).diff(dim=2).clamp(-BYTE_LIMIT, BYTE_LIMIT)
        rows = (bases * (BYTE_LIMIT / bases.abs().amax(2, keepdim=True))).round()
        return {
            "predictors": weights.numpy().astype(np.int8),
            "prediction_shifts": shifts.numpy().astype(np.uint8),
            "bases": rows.numpy().astype(np.int8),
            "row_scales": (_BASIS_SCALE / rows.norm(dim=2)).round().numpy().astype(np.uint16),
        }

    def restore(self, codebook: Codebook) -> None:
        """Load a stored codebook, and complete each of its bases to an orthonormal one of the whole band."""
        self.predictors.copy_(torch.from_numpy(codebook.predictors / 2.0 ** codebook.prediction_shifts[:, None]))
        rows = torch.from_numpy(scaled_bases(codebook.bases, codebook.row_scales) / _BASIS_SCALE)
        whole, triangle = torch.linalg.qr(rows.mT, mode="complete")
        signs = triangle.diagonal(dim1=1, dim2=2).sign()  # QR may have turned a stored vector round
        whole[:, :, : self.coefficients] *= signs[:, None]
        self.bases.copy_(whole.mT)


def _ridge(products: Tensor) -> Tensor:
    energy = products.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    return (_RIDGE * energy + _LEAST_RIDGE) * torch.eye(products.shape[-1], device=products.device)


def _gradient_features(spectrum: Tensor, band: int) -> Tensor:
    """Describe each block by its structure tensor: the mean over the block, and the means at 3×3 places in it."""
    dct = torch.from_numpy(c.dct_matrix(band)).to(spectrum) / 2**c.DCT_BITS
    blocks = dct.T @ spectrum.unflatten(1, (band, band)) @ dct
    down, across = blocks.diff(dim=1), blocks.diff(dim=2)
    down = down[:, :, 1:] + down[:, :, :-1]
    across = across[:, 1:] + across[:, :-1]
    # The first two give a gradient's direction, at twice its angle, and the last its energy.
    structure = torch.stack([across**2 - down**2, 2 * across * down, across**2 + down**2], 1)
    mean_energy = structure[:, 2:].mean((2, 3), keepdim=True)
    structure = structure / (mean_energy + _EPSILON)
    direction = structure[:, :2].mean((2, 3))
    by_place = F.adaptive_avg_pool2d(structure, _PLACES).flatten(1)
    return torch.cat([_DIRECTION_WEIGHT * direction, _PLACE_WEIGHT * by_place], 1)


def first_modes(spectrum: Tensor, band: int, modes: int) -> Tensor:
    """Sort blocks into equal classes, by the direction of their gradients and by where in the block those lie."""
    features = _gradient_features(spectrum, band)
    labels = torch.zeros(len(features), dtype=torch.int64, device=features.device)

    def split(members: Tensor, first: int, count: int) -> None:
        """Share these blocks among `count` modes from `first` on, by cutting them across their principal axis."""
        if count == 1 or len(members) < 2:
            labels[members] = first
            return
        centred = features[members] - features[members].mean(0)
        axis = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        order = members[(centred @ axis).argsort()]
        half = count // 2
        edge = len(order) * half // count
        split(order[:edge], first, half)
        split(order[edge:], first + half, count - half)

    split(torch.arange(len(features), device=features.device), first=0, count=modes)
    return labels
