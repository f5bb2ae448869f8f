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

# int32 (2, N, N): the costs with a neighbour above and on the left. `MORE_COSTS` has those below and on the right.
COSTS = "custom.costs"
MOST_COST = 1 << 20


@cached
def _costs(model: Model, size: int, layout: str) -> np.ndarray:
    """Return the model's cost table for each side of the layout, with a row of zeros for a missing neighbour."""
    sides = sides_of(layout)
    needs_more = max(sides) >= DOWN
    if needs_more and MORE_COSTS not in model:
        raise ModelError(
            f"{model.name}: has no costs for neighbours below and to the right, which the diagonal layout and a second "
            "stage need; make it again with smvq_torch.make_model"
        )
    names = (COSTS, MORE_COSTS) if needs_more else (COSTS,)
    by_side: list[np.ndarray] = []
    for name in names:
        by_side.extend(model.get(name, np.int32, shape=(2, size, size), within=(0, MOST_COST)))
    costs = np.stack([by_side[side] for side in sides])
    return np.pad(costs, ((0, 0), (0, 1), (0, 0)))


@cached
def _state_function(super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
    costs = _costs(super_codebook.model, len(super_codebook.words), layout)
    return StateFunction(super_codebook.words, costs, size)


class Custom(SideMatch):
    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if model is None or COSTS not in model:
            problem = "the method custom needs a model" if model is None else f"{model.name}: has no costs for custom"
            raise ModelError(f"{problem}; make one with smvq_torch.make_model(codebook, distortion=...)")
        model, options = super().resolve_options(options, given, model)
        layout = "surrounded" if options["stages"] == 2 else options["layout"]
        _costs(model, options["codebook_size"], layout)  # raises if the model's tables do not serve
        return model, options

    def state_function_for(self, super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
        return _state_function(super_codebook, layout, size)
