"""Side match under a distortion of the user's own, whose cost tables `make_model` stored in the model."""

import numpy as np

from smvq_torch.errors import ModelError
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.side_match import SideMatch
from smvq_torch.published.states import StateFunction
from smvq_torch.published.super_codebook import SuperCodebook
from smvq_torch.runtime.memory.cache import cached

COSTS = "custom.costs"  # int32 (2, N, N): with a neighbour above, and with one on the left
MOST_COST = 1 << 20


@cached
def _costs(model: Model, size: int) -> np.ndarray:
    return np.pad(model.get(COSTS, np.int32, (2, size, size), (0, MOST_COST)), ((0, 0), (0, 1), (0, 0)))


@cached
def _state_function(super_codebook: SuperCodebook, size: int) -> StateFunction:
    return StateFunction(super_codebook.words, _costs(super_codebook.model, len(super_codebook.words)), size)


class Custom(SideMatch):
    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if model is None or COSTS not in model:
            problem = "the method custom needs a model" if model is None else f"{model.name}: has no costs for custom"
            raise ModelError(f"{problem}; make one with smvq_torch.make_model(codebook, distortion=...)")
        model, options = super().resolve_options(options, given, model)
        _costs(model, options["codebook_size"])
        return model, options

    def state_function(self, super_codebook: SuperCodebook) -> StateFunction:
        return _state_function(super_codebook, self.options["state_size"])
