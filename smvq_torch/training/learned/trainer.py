"""The training loop of `learned`."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned.kernels import Backend
from smvq_torch.learned.lattice import GAINS
from smvq_torch.learned.model import parse_learned
from smvq_torch.learned.slots import AREA
from smvq_torch.runtime import distributed
from smvq_torch.training.learned.float_model import FloatModel, FloatPlane
from smvq_torch.training.learned.lloyd import FLOOR, first_entries
from smvq_torch.training.learned.optimiser import RotatedAdam
from smvq_torch.training.learned.rounds import CROP, Blocks, Round, random_crops

_BATCH = 1024  # blocks
_PATCHES, _PATCH_BLOCKS = 4, 8  # for a step of the filter
_LEARNING_RATE = 1.5e-3


class Trainer:
    def __init__(self, model: FloatModel, backend: Backend, crops: int, fresh: bool) -> None:
        self.model, self.backend, self.crops, self.fresh = model.to(backend.device), backend, crops, fresh
        model.filter.to(memory_format=torch.channels_last)
        matrices = [p for name, p in model.named_parameters() if name.endswith("weight")]
        others = [p for name, p in model.named_parameters() if not name.endswith("weight")]
        self.optimiser = RotatedAdam([{"params": matrices, "weight_decay": 0.03, "rotate": True}, {"params": others}])
        self.luma, self.chroma, self.filter = map(
            distributed.data_parallel, (model.luma.network, model.chroma.network, model.filter)
        )

    def _descend(self, loss: Tensor) -> Tensor:
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return loss.detach()

    def _train_plane(self, plane: FloatPlane, network: nn.Module, blocks: Blocks, first: bool, memory: float) -> float:
        statistics = plane.statistics
        if first:
            entries = first_entries(blocks.target, len(statistics.bases), seed=0)
            statistics.refit(blocks.target[entries[:, 0] > 0], entries[entries[:, 0] > 0], 0.0)
            blocks = blocks._replace(entries=entries)
        precision = (0.25 / (statistics.variance + FLOOR)).flatten(0, 1)
        losses, residuals = [], []
        for inputs, tags, scale, target, entries, _ in zip(*(column.split(_BATCH) for column in blocks), strict=True):
            gain, basis = entries.unbind(1)
            outputs = network(inputs, tags, gain)
            prediction, gain_logits, basis_logits = outputs.split([AREA, GAINS, len(statistics.bases)], 1)
            residual = target - scale * prediction
            # Student's t with four degrees of freedom stands in for the cost of the levels.
            error = statistics.transform(residual, basis).square() * precision[basis * GAINS + gain]
            nats = 2.5 * error.log1p().sum(1) + F.cross_entropy(gain_logits * math.log(2), gain, reduction="none")
            nats = nats + F.cross_entropy(basis_logits * math.log(2), basis, reduction="none") * (gain > 0)
            losses.append(self._descend(nats.mean()))
            residuals.append(residual.detach())
        coded = blocks.entries[:, 0] > 0
        residual, entries = torch.cat(residuals)[coded], blocks.entries[coded]
        if first:  # the clusters are of residuals from the mean, which the network has just learned to beat
            entries = first_entries(residual, len(statistics.bases), seed=0)
            statistics.refit(residual[entries[:, 0] > 0], entries[entries[:, 0] > 0], 0.0)
        else:
            statistics.refit(residual, entries, memory)
        return float(torch.stack(losses).mean())

    @torch.no_grad()
    def _count_levels(self, plane: FloatPlane, blocks: Blocks, memory: float) -> None:
        """Before any step, so that the residuals are those that the levels were chosen for."""
        some = (blocks.entries[:, 0] > 0).nonzero()[: len(blocks.entries) // 4, 0]
        inputs, tags, scale, target, entries, levels = (column[some] for column in blocks)
        plane.statistics.count_levels(target - scale * plane.network(inputs, tags)[:, :AREA], entries, levels, memory)

    def _train_filter(self, data: Round) -> float:
        losses = []
        for _ in range(max(1, self.crops * 5 // 8)):
            inputs, target = data.patches(_PATCHES, _PATCH_BLOCKS)
            before = target.square().mean((1, 2, 3))
            after = (self.filter(inputs)[:, :12] - target).square().mean((1, 2, 3))
            # Relative error is what PSNR counts. The floor keeps flat patches from ruling it.
            self._descend((after / (before + 0.4)).mean())
            losses.append((after.detach() + 1e-3) / (before + 1e-3))
        return float(10 * torch.cat(losses).log10().mean())

    def run(self, pictures: Sequence[Tensor], number: int, rounds: int, seed: int) -> dict[str, float]:
        """Round `number` of `rounds`. Its data depends only on the seed and the number, so a run resumes exactly."""
        random, done = np.random.default_rng([seed, number, distributed.rank()]), number / rounds
        peak = _LEARNING_RATE if self.fresh else _LEARNING_RATE / 5
        for group in self.optimiser.param_groups:
            group["lr"] = peak * min(1.0, 0.01 + 1.5 * (1 - done))
        # Sums forget quickly while the entries are still moving, and average many rounds at the end.
        memory = min(0.98, 1 - 1 / (1.5 + number / 12 + 10 * (not self.fresh)))
        data = Round(
            random_crops(pictures, self.crops, random), parse_learned(self.model.export()), self.backend, random
        )
        count, first, losses = self.crops * (CROP // 8) ** 2, self.fresh and number == 0, {}
        for name, plane, network, blocks in (
            ("luma", self.model.luma, self.luma, data.blocks([0], count)),
            ("chroma", self.model.chroma, self.chroma, data.blocks([1, 2], count // 2)),
        ):
            if not first:
                self._count_levels(plane, blocks, min(memory, 0.9))
            losses[name] = self._train_plane(plane, network, blocks, first, memory)
        return losses | {"filter": self._train_filter(data)}
