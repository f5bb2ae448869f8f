"""Everything that training changes, and its export as an integer model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from smvq_torch.errors import OptionError
from smvq_torch.learned.lattice import FIRST_BASIS_TAG, GAINS, LearnedModel
from smvq_torch.learned.slots import LOGIT_SLOT, NEIGHBOURS
from smvq_torch.models.store import Model
from smvq_torch.training.learned.lloyd import LatticeStatistics
from smvq_torch.training.learned.networks import Filter, StateNetwork


@dataclass(frozen=True)
class Architecture:
    """The sizes of a `learned` model. Widths and counts of bases are multiples of 16."""

    luma_width: int = 256
    luma_depth: int = 3
    luma_bases: int = 96
    chroma_width: int = 96
    chroma_depth: int = 2
    chroma_bases: int = 32
    filter_width: int = 32
    filter_depth: int = 7
    rate_weight: int = 270  # λ, in 1/4096 of a squared step for a bit
    chroma_step: int = 208  # in 1/256 of luma's

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            multiple = 16 if name.endswith(("width", "bases")) else 1
            if not isinstance(value, int) or value < 1 or value % multiple:
                raise OptionError(f"{name} must be a positive multiple of {multiple}, not {value!r}")

    @classmethod
    def of(cls, model: LearnedModel) -> "Architecture":
        luma, chroma = (
            (len(plane.network.layers[0].bias), len(plane.network.layers) - 1, len(plane.lattices.bases))
            for plane in (model.luma, model.chroma)
        )
        post = len(model.filter[0].bias), len(model.filter) - 1
        return cls(*luma, *chroma, *post, model.luma.lattices.rate_weight, model.chroma_step)


class FloatPlane(nn.Module):
    def __init__(self, guides: int, width: int, depth: int, bases: int, luma_bases: int) -> None:
        super().__init__()
        self.network = StateNetwork(guides, width, depth, bases, luma_bases)
        self.statistics = LatticeStatistics(bases)


class FloatModel(nn.Module):
    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.sizes = sizes
        self.luma = FloatPlane(0, sizes.luma_width, sizes.luma_depth, sizes.luma_bases, sizes.luma_bases)
        self.chroma = FloatPlane(2, sizes.chroma_width, sizes.chroma_depth, sizes.chroma_bases, sizes.luma_bases)
        self.filter = Filter(sizes.filter_width, sizes.filter_depth)

    def export(self) -> Model:
        tensors = self.filter.export("filter") | {"chroma_step": np.array([self.sizes.chroma_step], np.int32)}
        for name, plane in (("luma", self.luma), ("chroma", self.chroma)):
            tensors |= plane.network.export(name) | plane.statistics.export(name)
            tensors[f"{name}.rate_weight"] = np.array([self.sizes.rate_weight], np.int32)
        return Model(tensors, "the model in training")

    def restore(self, model: LearnedModel) -> None:
        self.filter.restore(model.filter)
        for plane, source in ((self.luma, model.luma), (self.chroma, model.chroma)):
            plane.network.restore(source)
            plane.statistics.restore(source.lattices, source.odd_share)

    @torch.no_grad()
    def sort_bases(self) -> None:
        """Put the most used bases first, because low efforts try only the first few."""
        luma_order = self.luma.statistics.popularity()
        for plane in (self.luma, self.chroma):
            order, network, statistics = plane.statistics.popularity(), plane.network, plane.statistics
            rows = [statistics.bases, statistics.variance, statistics.scatter, statistics.members, network.basis_bias.T]
            for table in [
                *rows,
                network.output.weight[LOGIT_SLOT + GAINS :],
                network.output.bias[LOGIT_SLOT + GAINS :],
            ]:
                table.copy_(table[order])
            for source, tags in enumerate(network.embedding.split(network.tag_count)):
                told = luma_order if source == NEIGHBOURS else order  # the first guide is luma
                tags[FIRST_BASIS_TAG:][: len(told)] = tags[FIRST_BASIS_TAG:][told]
