"""Side match under a distortion of the user's own, whose cost tables `make_model` stored in the model."""

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.errors import ModelError
from smvq_torch.methods.common.side_match import SideMatch
from smvq_torch.methods.common.super_codebook import SuperCodebook, sides_of
from smvq_torch.models.store import MORE_COSTS, Model
from smvq_torch.options import Options
from smvq_torch.side_match.schedule import DOWN
from smvq_torch.side_match.states import StateFunction

COSTS = "custom.costs"  # int32 (2, N, N): with a neighbour above, and on the left. MORE_COSTS has below, and the right.
MOST_COST = 1 << 20


@cached
def _costs(model: Model, size: int, layout: str) -> np.ndarray:
    sides = sides_of(layout)
    if max(sides) >= DOWN and MORE_COSTS not in model:
        raise ModelError(
            f"{model.name}: has no costs for neighbours below and to the right, which the diagonal layout and a second "
            "stage need; make it again with smvq_torch.make_model"
        )
    names = (COSTS, MORE_COSTS) if max(sides) >= DOWN else (COSTS,)
    stored = [table for name in names for table in model.get(name, np.int32, (2, size, size), (0, MOST_COST))]
    return np.pad(np.stack([stored[side] for side in sides]), ((0, 0), (0, 1), (0, 0)))


@cached
def _state_function(super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
    return StateFunction(super_codebook.words, _costs(super_codebook.model, len(super_codebook.words), layout), size)


class Custom(SideMatch):
    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if model is None or COSTS not in model:
            problem = "the method custom needs a model" if model is None else f"{model.name}: has no costs for custom"
            raise ModelError(f"{problem}; make one with smvq_torch.make_model(codebook, distortion=...)")
        model, options = super().resolve_options(options, given, model)
        _costs(model, options["codebook_size"], "surrounded" if options["stages"] == 2 else options["layout"])
        return model, options

    def state_function_for(self, super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
        return _state_function(super_codebook, layout, size)
