"""The training loop of the first two generations."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch.learned.frozen.model import parse_learned
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.training.float_convolutional import train_filter
from smvq_torch.learned.training.frozen.float_model import FloatModel, FloatPlane
from smvq_torch.learned.training.frozen.lloyd import first_entries
from smvq_torch.learned.training.frozen.plane_loss import Fit
from smvq_torch.learned.training.frozen.rounds import CROP, Round, random_crops
from smvq_torch.learned.training.frozen.samples import Samples, in_chunks
from smvq_torch.learned.training.optimiser import RotatedAdam

_BATCH = 1024  # blocks
_LEARNING_RATE = 1.5e-3
_LONG_RUN, _LONG_RUN_SHARE = 500, 0.45  # so many rounds have time to settle again, so they take larger steps
_LLOYD_SHARE = 0.25  # of the rounds, when a second-generation model starts from nothing


class Start(enum.Enum):
    """What the model has learned already, and the share of the learning rate that suits."""

    NOTHING = 1.0
    ENTRIES = 0.9  # its networks are new
    FIRST_GENERATION = 0.6
    EVERYTHING = 0.2


class _Phase(NamedTuple):
    first: bool  # there are no entries yet
    lloyd: bool  # entries are fitted afresh, and not refined
    memory: float  # what running sums keep of themselves


class FrozenTrainer:
    def __init__(self, model: FloatModel, device: torch.device, crops: int, start: Start) -> None:
        self.model, self.device, self.crops, self.start = model.to(device), device, crops, start
        model.filter.to(memory_format=torch.channels_last)
        matrices = [p for name, p in model.named_parameters() if name.endswith("weight")]
        others = [p for name, p in model.named_parameters() if not name.endswith("weight")]
        self.optimiser = RotatedAdam([{"params": matrices, "weight_decay": 0.03, "rotate": True}, {"params": others}])
        self.luma, self.chroma, self.filter = map(
            distributed.data_parallel, (model.luma.loss, model.chroma.loss, model.filter)
        )

    def _descend(self, loss: Tensor, frozen: nn.Module | None = None) -> Tensor:
        self.optimiser.zero_grad()
        loss.backward()
        if frozen is not None:
            frozen.zero_grad()
        self.optimiser.step()
        return loss.detach()

    @torch.no_grad()
    def _count_levels(self, plane: FloatPlane, samples: Samples, memory: float, random: np.random.Generator) -> None:
        """Before any step, so that the coefficients are those that the levels were chosen for."""
        statistics = plane.statistics
        some = samples.some(in_chunks(samples.entries[:, 1], len(samples.entries) // 4 + 1, random))
        coded = some.entries[:, 0] > 0
        coefficients = plane.loss(some, statistics.bases, statistics.log_variance()).coefficients
        statistics.count_levels(coefficients[coded], some.levels[coded], some.buckets[coded], memory)

    def _train_network(
        self, plane: FloatPlane, loss: nn.Module, samples: Samples, order: Tensor, lloyd: bool
    ) -> tuple[Fit, Tensor]:
        """Returns the mean loss with what was seen of the coded blocks, and their entries."""
        bases, log_variance, fits = plane.statistics.bases, plane.statistics.log_variance(), []
        for rows in order.split(_BATCH):
            fit = loss(samples.some(rows), bases, log_variance)
            fits.append(fit._replace(nats=self._descend(fit.nats, plane.loss.refinement if lloyd else None)[None]))
            if plane.loss.refinement is not None:
                plane.loss.refinement.limit_likeness()
        nats, *columns = map(torch.cat, zip(*fits, strict=True))
        entries = samples.entries[order]
        coded = entries[:, 0] > 0
        return Fit(nats.mean(), *(column[coded] for column in columns)), entries[coded]

    def _train_plane(
        self,
        plane: FloatPlane,
        loss: nn.Module,
        samples: Samples,
        count: int,
        phase: _Phase,
        random: np.random.Generator,
    ) -> float:
        statistics = plane.statistics

        def cluster(residual: Tensor) -> Tensor:
            entries = first_entries(residual, len(statistics.bases), seed=0)
            statistics.refit(residual[entries[:, 0] > 0], entries[entries[:, 0] > 0], 0.0)
            return entries

        if phase.first:
            samples = samples._replace(entries=cluster(samples.target))
        else:
            self._count_levels(plane, samples, min(phase.memory, 0.9), random)
        order = in_chunks(samples.entries[:, 1], count, random)
        fit, entries = self._train_network(plane, loss, samples, order, phase.lloyd)
        if phase.first:  # the clusters are of residuals from the mean, which the network has just learned to beat
            cluster(fit.residual)
        elif phase.lloyd:
            statistics.refit(fit.residual, entries, phase.memory)
        else:
            coded = samples.entries[:, 0] > 0
            statistics.count_buckets(samples.entries[coded], samples.buckets[coded], min(phase.memory, 0.9))
            plane.turn(statistics.turn(fit.coefficients, fit.weights, entries[:, 1], phase.memory))
        return float(fit.nats)

    def _phase(self, number: int, rounds: int) -> _Phase:
        fresh = self.start is Start.NOTHING
        lloyd = self.model.sizes.generation == 1 or (fresh and number < _LLOYD_SHARE * rounds)
        # Sums forget quickly while the entries are still moving, and average many rounds at the end.
        memory = min(0.98, 1 - 1 / (1.5 + number / 12 + 10 * (not fresh)))
        return _Phase(fresh and number == 0, lloyd, memory)

    def run(self, pictures: Sequence[Tensor], number: int, rounds: int, seed: int) -> dict[str, float]:
        """Round `number` of `rounds`. Its crops depend only on the seed and the number.

        So on a CPU a resumed run ends with the same model. On CUDA, sums are added in any order, and no two runs do.
        """
        random, phase = np.random.default_rng([seed, number, distributed.rank()]), self._phase(number, rounds)
        share = max(self.start.value, _LONG_RUN_SHARE * min(1.0, rounds / _LONG_RUN))
        for group in self.optimiser.param_groups:
            group["lr"] = _LEARNING_RATE * share * min(1.0, 0.01 + 1.5 * (1 - number / rounds))
        data = Round(
            random_crops(pictures, self.crops, random), parse_learned(self.model.export()), self.device, random
        )
        count = self.crops * (CROP // BLOCK) ** 2
        return {
            "luma": self._train_plane(self.model.luma, self.luma, data.samples([0], count), count, phase, random),
            "chroma": self._train_plane(
                self.model.chroma, self.chroma, data.samples([1, 2], count // 2), count // 2, phase, random
            ),
            "filter": train_filter(
                self.filter, data.filter_cases(), max(1, self.crops * 5 // 8), self._descend, random
            ),
        }
