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
_MOVED_LEVELS = 3
_PRIOR_COUNT = 30  # what a table's first guess counts for
_RESTORED_COUNT = 2000  # and what a trained model's table does
_SIGNS = np.where(np.arange(c.ALPHABET) > 0, 2, 1)


def _guessed_probabilities() -> np.ndarray:
    """(tables, ALPHABET): geometric distributions with the buckets' means."""
    table = np.arange(_TABLES)[:, None]
    level = np.arange(c.LEVELS)
    mean = LEAST_MAGNITUDE * 2 ** ((table // 2 + 0.5) / BUCKETS_IN_OCTAVE)
    probabilities = np.where(level > 0, 2 * (mean / (2 + mean)) ** ((2 * level - table % 2) / 2), 1)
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
        """`coefficients` are in steps."""
        sent = samples.tables != NOT_SENT
        table = samples.tables[sent].long()
        level = samples.levels[sent].abs().long()
        token = torch.from_numpy(c.TOKEN_OF).to(level.device)[level]
        self.counts += torch.bincount(c.ALPHABET * table + token, minlength=self.counts.numel()).view_as(self.counts)
        error = (coefficients[sent].abs() - level + table % 2 / 2).clamp(-1, 1).double()
        cell = _MOVED_LEVELS * table + (level - 1).clamp(0, _MOVED_LEVELS - 1)
        moved = (level > 0).double()
        for sums, values in zip(self.errors, (error * moved, moved), strict=True):
            sums += torch.bincount(cell, values, minlength=sums.numel()).view_as(sums)

    def export(self) -> dict[str, np.ndarray]:
        counts = self.counts.cpu().numpy() + _PRIOR_COUNT * _guessed_probabilities()
        (errors, moved) = self.errors.cpu().numpy()
        totals = counts.sum(1)
        frequencies = 1 + (counts / totals[:, None] / _SIGNS * (TOTAL - _SIGNS.sum())).astype(np.int32)
        frequencies[:, 0] += TOTAL - frequencies @ _SIGNS
        centroids = np.rint(STEP * errors / (moved + _PRIOR_COUNT)).clip(-CENTROID_LIMIT, CENTROID_LIMIT)
        return {
            "tokens.frequencies": frequencies,
            "tokens.centroids": centroids.astype(np.int8),
            "tokens.odd_share": (255 * totals[1::2] / (totals[::2] + totals[1::2])).astype(np.uint8),
        }

    def restore(self, model: BlockModel) -> None:
        odd = model.odd_share / 255
        totals = 2 * _RESTORED_COUNT * np.stack([1 - odd, odd], 1).reshape(-1, 1)
        self.counts.copy_(torch.from_numpy(model.frequencies * _SIGNS / TOTAL * totals))
        self.errors[0].copy_(torch.from_numpy(model.centroids / STEP * (_RESTORED_COUNT + _PRIOR_COUNT)))
        self.errors[1].fill_(_RESTORED_COUNT)
