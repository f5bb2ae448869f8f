"""Everything that training changes, and its export as an integer model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.errors import OptionError
from smvq_torch.learned.frozen.entry_tables import FIRST_BASIS_TAG, GAINS, LearnedModel, PlaneModel
from smvq_torch.learned.frozen.wiring import LOGIT_OUTPUT, NEIGHBOURS
from smvq_torch.learned.scales import STEP_SCALE_BITS
from smvq_torch.learned.training.float_convolutional import FloatFilter
from smvq_torch.learned.training.frozen.lloyd import EntryStatistics
from smvq_torch.learned.training.frozen.networks import StateNetwork
from smvq_torch.learned.training.frozen.plane_loss import PlaneLoss
from smvq_torch.learned.training.frozen.refinement import Refinement
from smvq_torch.learned.training.frozen.weighting import weighting_tensors
from smvq_torch.models.store import Model


@dataclass(frozen=True)
class Architecture:
    """The sizes of a `learned` model of the first two generations. Widths, bases and features are multiples of 16.

    Args:
        luma_width: The size of each hidden layer of luma's network.
        luma_depth: The number of those layers.
        luma_bases: How many transforms luma's codebook has.
        chroma_width: As for luma.
        chroma_depth: As for luma.
        chroma_bases: As for luma.
        filter_width: The channels of the convolutional filter.
        filter_depth: Its hidden layers.
        rate_weight: λ, in 1/4096 of a squared step for a bit.
        chroma_step: Chroma's step, in 1/256 of luma's.
        generation: 1 or 2.
        spread_features: In the second generation, the network's outputs that refine the coefficients' variances.
        mean_features: Likewise, for their means.

    Raises:
        OptionError: A size is out of range.

    Example:
        >>> Architecture(luma_width=64, luma_bases=16).generation
        2
    """

    luma_width: int = 256
    luma_depth: int = 3
    luma_bases: int = 96
    chroma_width: int = 96
    chroma_depth: int = 2
    chroma_bases: int = 32
    filter_width: int = 32
    filter_depth: int = 7
    rate_weight: int = 270
    chroma_step: int = 208
    generation: int = 2
    spread_features: int = 16
    mean_features: int = 32

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            multiple = 16 if name.endswith(("width", "bases", "features")) else 1
            if not isinstance(value, int) or value < 1 or value % multiple:
                raise OptionError(f"{name} must be a positive multiple of {multiple}, not {value!r}")
        if self.generation > 2:
            raise OptionError(f"generation must be 1 or 2, not {self.generation}")

    @classmethod
    def of(cls, model: LearnedModel) -> "Architecture":
        luma, chroma = (
            (len(plane.network.layers[0].bias), len(plane.network.layers) - 1, len(plane.codebook.bases))
            for plane in (model.luma, model.chroma)
        )
        post = len(model.filter.layers[0].bias), len(model.filter.layers) - 1
        refinements = model.luma.refinements
        features = (refinements.spreads.shape[2], refinements.means.shape[2]) if model.generation > 1 else ()
        return cls(
            *luma, *chroma, *post, model.luma.codebook.rate_weight, model.chroma_step, model.generation, *features
        )


LIGHT = Architecture(96, 2, 48, 48, 1, 16, 16, 1, mean_features=16)  # the path for `fast_decode`


class FloatPlane(nn.Module):
    def __init__(self, references: int, width: int, depth: int, bases: int, sizes: Architecture) -> None:
        super().__init__()
        refined = sizes.generation > 1
        features = (sizes.spread_features + sizes.mean_features) * refined
        refinement = Refinement(bases, sizes.spread_features, sizes.mean_features) if refined else None
        self.loss = PlaneLoss(StateNetwork(references, width, depth, bases, sizes.luma_bases, features), refinement)
        self.statistics = EntryStatistics(bases)

    @torch.no_grad()
    def turn(self, rotations: Tensor) -> None:
        """The means follow their bases."""
        assert self.loss.refinement is not None
        self.loss.refinement.means.copy_(rotations @ self.loss.refinement.means)

    def export(self, name: str) -> dict[str, np.ndarray]:
        tensors = self.loss.network.export(name) | self.statistics.export(name)
        if self.loss.refinement is not None:
            tensors |= self.loss.refinement.export(name, self.statistics.log_variance())
        return tensors

    def restore(self, source: PlaneModel) -> None:
        self.loss.network.restore(source)
        self.statistics.restore(source.codebook, source.odd_share)
        if self.loss.refinement is not None and source.hint_count:
            self.loss.refinement.restore(source.refinements, self.statistics.log_variance())

    def tables_by_basis(self) -> list[Tensor]:
        network, statistics, refinement = self.loss.network, self.statistics, self.loss.refinement
        logits = slice(LOGIT_OUTPUT + GAINS, LOGIT_OUTPUT + GAINS + len(statistics.bases))
        tables = [statistics.bases, statistics.variance, statistics.scatter, statistics.members, statistics.usual]
        tables += [network.basis_bias.T, *(part[logits] for part in network.output.parameters())]
        return tables + (
            []
            if refinement is None
            else [refinement.means, refinement.spreads, refinement.by_entry, refinement.by_basis, refinement.tilt]
        )


class FloatModel(nn.Module):
    """One path of a model."""

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.sizes, self.step_scale = sizes, 1 << STEP_SCALE_BITS
        self.luma = FloatPlane(0, sizes.luma_width, sizes.luma_depth, sizes.luma_bases, sizes)
        self.chroma = FloatPlane(2, sizes.chroma_width, sizes.chroma_depth, sizes.chroma_bases, sizes)
        self.filter = FloatFilter(sizes.filter_width, sizes.filter_depth, sizes.generation)

    def export(self) -> Model:
        tensors = self.filter.export("filter") | self.luma.export("luma") | self.chroma.export("chroma")
        numbers = {"chroma_step": self.sizes.chroma_step, "format": self.sizes.generation}
        numbers |= {f"{name}.rate_weight": self.sizes.rate_weight for name in ("luma", "chroma")}
        if self.sizes.generation > 1:
            tensors, numbers["step_scale"] = tensors | weighting_tensors(), self.step_scale
        tensors |= {name: np.array([number], np.int32) for name, number in numbers.items()}
        return Model(tensors, "the model in training")

    def restore(self, model: LearnedModel) -> None:
        """Take up a model of these sizes, which may be of the first generation."""
        self.step_scale = model.step_scale
        self.filter.restore(model.filter.layers)
        self.luma.restore(model.luma)
        self.chroma.restore(model.chroma)

    def borrow_entries(self, model: LearnedModel) -> None:
        """Take the most used bases of a larger model, with their variances and code tables."""
        self.step_scale = model.step_scale
        for plane, source in ((self.luma, model.luma), (self.chroma, model.chroma)):
            plane.statistics.restore(source.codebook, source.odd_share)

    @torch.no_grad()
    def sort_bases(self) -> None:
        """Put the most used bases first, because low efforts try only the first few."""
        luma_order = self.luma.statistics.popularity()
        for plane in (self.luma, self.chroma):
            order, network = plane.statistics.popularity(), plane.loss.network
            for table in plane.tables_by_basis():
                table.copy_(table[order])
            for source, tags in enumerate(network.embedding.split(network.tag_count)):
                told = luma_order if source == NEIGHBOURS else order  # the first reference is luma
                tags[FIRST_BASIS_TAG:][: len(told)] = tags[FIRST_BASIS_TAG:][told]
