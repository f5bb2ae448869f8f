"""The code tables and reconstruction points of the levels, which are counted from what the encoder sent."""

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import CENTROID_LIMIT, BlockModel
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.training.blocks.network import BUCKETS_IN_OCTAVE, LEAST_MAGNITUDE
from smvq_torch.learned.training.blocks.samples import NOT_SENT, BlockSamples

_TABLES = 2 * c.BUCKETS
_MOVED_LEVELS = 3  # levels 1, 2 and over 2 each have a reconstruction point
_PRIOR_COUNT = 30  # what a table's first guess counts for
_RESTORED_COUNT = 2000  # and what a trained model's table does
_SIGNS = np.where(np.arange(c.ALPHABET) > 0, 2, 1)  # how many signs each token has
_WHOLE_SHARE = 255  # the `odd_share` of a bucket in which only the odd quantiser is used


def _guessed_probabilities() -> np.ndarray:
    """Return geometric distributions with the buckets' means, (tables, ALPHABET)."""
    bucket, is_odd = np.divmod(np.arange(_TABLES)[:, None], 2)
    level = np.arange(c.LEVELS)
    mean = LEAST_MAGNITUDE * 2 ** ((bucket + 0.5) / BUCKETS_IN_OCTAVE)
    magnitude = (2 * level - is_odd) / 2  # in steps
    probabilities = np.where(level > 0, 2 * (mean / (2 + mean)) ** magnitude, 1)
    return np.add.reduceat(probabilities, c.TOKEN_BASES, 1) / probabilities.sum(1, keepdims=True)


class Tokens(nn.Module):
    counts: Tensor
    errors: Tensor  # for levels 1, 2 and over: the sum of how far their coefficients lay from them, and their count

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("counts", torch.zeros(_TABLES, c.ALPHABET, dtype=torch.float64))
        self.register_buffer("errors", torch.zeros(2, _TABLES, _MOVED_LEVELS, dtype=torch.float64))

    def forget(self, memory: float) -> None:
        self.counts *= 1 - 1 / memory
        self.errors *= 1 - 1 / memory

    def count(self, samples: BlockSamples, coefficients: Tensor) -> None:
        """Count the levels that were sent, and how far from them their `coefficients` lay, which are in steps."""
        sent = samples.tables != NOT_SENT
        table = samples.tables[sent].long()
        level = samples.levels[sent].abs().long()
        token = torch.from_numpy(c.TOKEN_OF).to(level.device)[level]
        self.counts += torch.bincount(c.ALPHABET * table + token, minlength=self.counts.numel()).view_as(self.counts)
        error = (coefficients[sent].abs() - level + table % 2 / 2).clamp(-1, 1).double()
        cell = _MOVED_LEVELS * table + (level - 1).clamp(0, _MOVED_LEVELS - 1)
        moved = (level > 0).double()
        error_sums, moved_counts = self.errors
        error_sums += torch.bincount(cell, error * moved, minlength=error_sums.numel()).view_as(error_sums)
        moved_counts += torch.bincount(cell, moved, minlength=moved_counts.numel()).view_as(moved_counts)

    def export(self) -> dict[str, np.ndarray]:
        counts = self.counts.cpu().numpy() + _PRIOR_COUNT * _guessed_probabilities()
        errors, moved = self.errors.cpu().numpy()
        totals = counts.sum(1)
        # Each token gets at least 1 for each of its signs, and token 0 gets what rounding leaves over.
        probabilities = counts / totals[:, None] / _SIGNS
        frequencies = 1 + (probabilities * (TOTAL - _SIGNS.sum())).astype(np.int32)
        frequencies[:, 0] += TOTAL - frequencies @ _SIGNS
        centroids = np.rint(STEP * errors / (moved + _PRIOR_COUNT)).clip(-CENTROID_LIMIT, CENTROID_LIMIT)
        return {
            "tokens.frequencies": frequencies,
            "tokens.centroids": centroids.astype(np.int8),
            "tokens.odd_share": (_WHOLE_SHARE * totals[1::2] / (totals[::2] + totals[1::2])).astype(np.uint8),
        }

    def restore(self, model: BlockModel) -> None:
        odd = model.odd_share / _WHOLE_SHARE
        totals = 2 * _RESTORED_COUNT * np.stack([1 - odd, odd], 1).reshape(-1, 1)
        self.counts.copy_(torch.from_numpy(model.frequencies * _SIGNS / TOTAL * totals))
        self.errors[0].copy_(torch.from_numpy(model.centroids / STEP * (_RESTORED_COUNT + _PRIOR_COUNT)))
        self.errors[1].fill_(_RESTORED_COUNT)
