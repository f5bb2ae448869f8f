"""Side match within a window of the codebook, placed by a neural variance predictor (Zhang §3).

    u u u u
    u u u u      The network reads these 16 pixels, so its answer depends on the two neighbours' codewords alone,
l l X X X X      and the codec finds each state's window once.
l l X X X X

The network of §3.2, equations 3 to 5, is `nn.VariancePredictor`. The steps below are those of §3.3.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.errors import OptionError
from smvq_torch.methods import plain
from smvq_torch.methods.common.any_predictor import (
    DEVIATION_UNIT,
    PredictorLike,
    as_stored,
    deviation_table,
    read_predictor,
    with_predictor,
)
from smvq_torch.methods.common.bundled import bundled_parts
from smvq_torch.methods.common.predictor import float_predictor
from smvq_torch.methods.common.side_match import SideMatch
from smvq_torch.methods.common.super_codebook import SuperCodebook, scaled_variance
from smvq_torch.methods.common.variance import nearest_place
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.side_match.distortions import side_match, squared_distances
from smvq_torch.side_match.states import StateFunction
from smvq_torch.symbols import Symbols

FITTED_WINDOW = 60  # the window for which a model's window_before was fitted


def nn_smvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 8,
    escape: float | None = 60.0,
    window: int = 60,
    window_before: int | None = None,
    predictor: PredictorLike | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b). The indices are of the sorted codebook.

    `predictor` takes the upper and the left neighbours, and gives standard deviations. By default it is the bundled
    one.
    """
    x, y = plain.as_floats(blocks, codebook, stream_options)
    window = min(window, len(y))
    model, kind = bundled_parts(y)
    predictor = read_predictor(model, kind) if predictor is None else as_stored(predictor)
    if window_before is None:
        window_before = fitted_window_before(model, window)
    variances, order = plain.variances(y).sort(stable=True)
    y = y[order]  # step 1
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x):
        upper = y[symbols.indices[wave.i - 1, wave.j]]
        left = y[symbols.indices[wave.i, wave.j - 1]]
        predicted = predictor(upper, left).square()  # step 2
        nearest = (variances - predicted[:, None]).abs().argmin(1, keepdim=True)
        start = (nearest - window_before).clamp(0, len(y) - window)
        candidates = start + torch.arange(window, device=x.device)  # step 3
        vertical = squared_distances(upper[:, -1], y[:, 0])
        horizontal = squared_distances(left[:, :, -1], y[:, :, 0])
        error = (vertical + horizontal).gather(1, candidates)  # step 4: equation 1
        state_codebooks = start + plain.least(error, state_size)  # step 5
        plain.choose(symbols, wave, x, y, state_codebooks, escape)  # steps 6 and 7: equation 2, or a full search
    return symbols


def fitted_window_before(model: Model, window: int) -> int:
    """Return the model's `window_before`, scaled to a window of this size."""
    fitted = model.number("window_before", low=0, high=FITTED_WINDOW - 1)
    return fitted * window // FITTED_WINDOW


@cached
def _predicted_places(super_codebook: SuperCodebook) -> np.ndarray:
    """Return the codeword nearest to the predicted variance, (N, N), by upper and left codeword."""
    order = super_codebook.order
    area = super_codebook.words.shape[1]
    deviations = deviation_table(super_codebook.model, super_codebook.kind)[order][:, order]
    # Both variances are scaled by (area × DEVIATION_UNIT)², which makes them whole.
    variances = torch.from_numpy(scaled_variance(super_codebook.pixels) * DEVIATION_UNIT**2)
    every_deviation = torch.arange(int(deviations.max()) + 1, device=CPU)
    places = nearest_place(variances, (area * every_deviation).square())
    return places.short().numpy()[deviations]


@cached
def _state_function(super_codebook: SuperCodebook, size: int, window: int, before: int) -> StateFunction:
    last_start = len(super_codebook.words) - window
    start = np.clip(_predicted_places(super_codebook) - before, 0, last_start)
    start = np.pad(start, (0, 1))  # for a missing neighbour
    unwindowed = super_codebook.state_function(side_match, "raster", size)
    return dataclasses.replace(unwindowed, window=window, window_start=start)


class NNSMVQ(SideMatch):
    part = "predictor"
    sorted_by = "variance"

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        window = options["window"]
        if options["window_before"] is None:
            options["window_before"] = fitted_window_before(model, window)
        if options["state_size"] > window:
            raise OptionError(
                f"state_size={options['state_size']} is larger than the window of {window} that it is chosen from"
            )
        if options["window_before"] >= window:
            raise OptionError(f"window_before={options['window_before']} must be less than window={window}")
        return model, options

    @property
    def predictor(self) -> nn.Module:
        """A copy of the predictor for grey and luma, or of its table. Assign one to change the codec's model."""
        stored = read_predictor(self.model, "luma")
        module = stored if isinstance(stored, nn.Module) else float_predictor(stored)
        return module.to(self.device)

    def __setattr__(self, name: str, value: Any) -> None:
        """Put an assigned `predictor` into the model. A setter would not do: torch makes a module a child first."""
        if name != "predictor":
            super().__setattr__(name, value)
            return
        changed = self._model_with(value)
        # Floats round our weights, so a copy that comes back unchanged need not give the very same model.
        if changed != self._model_with(self.predictor):
            self._use(changed)

    def _model_with(self, predictor: PredictorLike) -> Model:
        return Model(with_predictor(self.model.tensors, "luma", predictor), "the model with your predictor")

    def state_function_for(self, super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
        return _state_function(super_codebook, size, self.options["window"], self.options["window_before"])
