"""Side match within a window of the codebook, placed by a neural variance predictor (Zhang §3).

    u u u u
    u u u u      The network reads these 16 pixels, so its answer depends on the two neighbours' codewords alone,
l l X X X X      and each state's window is found once.
l l X X X X
"""

import dataclasses
from typing import Any

import numpy as np
import torch

from smvq_torch.distortions import side_match
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.predictor import (
    MOST_HIDDEN,
    WEIGHT_LIMIT,
    VariancePredictor,
    float_predictor,
    predictor_tensors,
)
from smvq_torch.published.side_match import SideMatch
from smvq_torch.published.states import StateFunction
from smvq_torch.published.super_codebook import SuperCodebook, scaled_variance
from smvq_torch.published.variance import INPUTS, Predictor, nearest_place, predict_variance, predictor_inputs
from smvq_torch.runtime.memory.cache import cached

_WEIGHTS = (-WEIGHT_LIMIT, WEIGHT_LIMIT)
FITTED_WINDOW = 60  # the window for which a model's window_before was fitted


def read_predictor(model: Model, kind: str) -> Predictor:
    hidden = model.get(f"{kind}.predictor.hidden", np.int32, (None, INPUTS + 1), _WEIGHTS)
    if len(hidden) > MOST_HIDDEN:
        raise ModelError(f"{model.name}: its predictor has more than {MOST_HIDDEN} hidden units")
    return Predictor(hidden, model.get(f"{kind}.predictor.output", np.int32, (len(hidden) + 1,), _WEIGHTS))


@cached
def _predicted_places(super_codebook: SuperCodebook) -> np.ndarray:
    """(N, N), by upper and left codeword."""
    predictor, words = (
        read_predictor(super_codebook.model, super_codebook.kind),
        torch.from_numpy(super_codebook.pixels),
    )
    rows = []
    for upper in words.split(max(1, 8192 // len(words))):
        inputs = predictor_inputs(upper.repeat_interleave(len(words), 0), words.repeat(len(upper), 1, 1))
        rows.append(
            nearest_place(torch.from_numpy(scaled_variance(super_codebook.pixels)), predict_variance(predictor, inputs))
        )
    return torch.cat(rows).view(len(words), -1).short().numpy()


@cached
def _state_function(super_codebook: SuperCodebook, size: int, window: int, before: int) -> StateFunction:
    start = np.pad(np.clip(_predicted_places(super_codebook) - before, 0, len(super_codebook.words) - window), (0, 1))
    return dataclasses.replace(
        super_codebook.state_function(side_match, "raster", size), window=window, window_start=start
    )


class NNSMVQ(SideMatch):
    part = "predictor"
    sorted_by = "variance"

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        window = options["window"]
        if options["window_before"] is None:
            options["window_before"] = model.number("window_before", 0, FITTED_WINDOW - 1) * window // FITTED_WINDOW
        if options["state_size"] > window:
            raise OptionError(
                f"state_size={options['state_size']} is larger than the window of {window} that it is chosen from"
            )
        if options["window_before"] >= window:
            raise OptionError(f"window_before={options['window_before']} must be less than window={window}")
        return model, options

    @property
    def predictor(self) -> VariancePredictor:
        """A copy of the predictor for grey and luma. Assign one to change the codec's model."""
        return float_predictor(read_predictor(self.model, "luma")).to(self.device)

    def __setattr__(self, name: str, value: Any) -> None:
        """torch would make a module a child, before any property's setter saw it."""
        if name != "predictor":
            super().__setattr__(name, value)
        elif not isinstance(value, VariancePredictor):
            raise OptionError(f"predictor must be an nn.VariancePredictor, not a {type(value).__name__}")
        else:
            tensors, present = predictor_tensors(value, "luma"), predictor_tensors(self.predictor, "luma")
            if not all(np.array_equal(tensors[key], present[key]) for key in tensors):
                self._use(Model(self.model.tensors | tensors, "the model with your predictor"))

    def state_function(self, super_codebook: SuperCodebook) -> StateFunction:
        return _state_function(
            super_codebook, self.options["state_size"], self.options["window"], self.options["window_before"]
        )
