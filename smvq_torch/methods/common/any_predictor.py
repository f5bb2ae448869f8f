"""A predictor of any architecture. It is evaluated once on all pairs of codewords, and the model stores that table."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import CPU, host_defaults, working_device
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.methods.common import variance
from smvq_torch.methods.common.model import OPEN_FORMAT, block_size, read_codebook
from smvq_torch.methods.common.predictor import MOST_HIDDEN, WEIGHT_LIMIT, VariancePredictor, integer_predictor
from smvq_torch.models.store import Model, in_format
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.states import FAST_BLOCK

PredictorLike = Callable[[Tensor, Tensor], Tensor]
DEVIATION_UNIT = 256  # a table's standard deviations count 1/256 level
_MOST_DEVIATION = 128 * DEVIATION_UNIT  # no block has more
_TABLE = "predictor.deviations"  # uint16 (N, N), by upper and left codeword
_PAIRS_AT_ONCE = 8192  # how many pairs of codewords a predictor gets in one call


class TablePredictor(nn.Module):
    """Looks up the stored predictions of a user's predictor. A neighbour counts as the codeword nearest to it."""

    codebook: Tensor
    deviations: Tensor

    def __init__(self, codebook: np.ndarray, table: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("codebook", torch.from_numpy(codebook).flatten(1))
        self.register_buffer("deviations", torch.from_numpy(table.astype(np.float32) / DEVIATION_UNIT))

    def forward(self, above: Tensor, left: Tensor) -> Tensor:
        device = working_device(above.device)
        words = self.codebook.to(device).double()
        upper_index = squared_distances(above.flatten(1).to(device).double(), words).argmin(1)
        left_index = squared_distances(left.flatten(1).to(device).double(), words).argmin(1)
        return self.deviations.to(above.device)[upper_index, left_index]


def _is_exactly_ours(predictor: object) -> bool:
    """Whether it is a `VariancePredictor` that its weights describe: nothing is overridden, replaced or hooked."""
    if type(predictor) is not VariancePredictor:
        return False
    layers = (predictor.hidden, predictor.output)
    if any(type(layer) is not nn.Linear or layer.bias is None for layer in layers):
        return False
    for module in (predictor, *layers):
        if "forward" in vars(module) or module._forward_hooks or module._forward_pre_hooks:
            return False
    return len(predictor.hidden.weight) <= MOST_HIDDEN


@contextlib.contextmanager
def _evaluating(predictor: object) -> Iterator[None]:
    """Put a module in evaluation mode meanwhile, so that dropout is off and batch statistics stay as they are."""
    modes = {module: module.training for module in predictor.modules()} if isinstance(predictor, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        with torch.no_grad(), host_defaults():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _float_like(predictor: PredictorLike, blocks: Tensor) -> Tensor:
    """Return a tensor of the type and device that a predictor takes: a module's own, or else float32 by the blocks."""
    if isinstance(predictor, nn.Module):
        for tensor in itertools.chain(predictor.parameters(), predictor.buffers()):
            if tensor.is_floating_point():
                return tensor
    return blocks.new_empty(0, dtype=torch.float32)


def predict(predictor: PredictorLike, above: Tensor, left: Tensor) -> Tensor:
    """Call a predictor on copies of the neighbours, and return its standard deviations, checked to be (n,)."""
    like = _float_like(predictor, above)
    found = predictor(above.to(like, copy=True), left.to(like, copy=True))
    if not isinstance(found, Tensor) or found.is_complex() or found.shape not in ((len(above),), (len(above), 1)):
        what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise OptionError(f"the predictor returned {what}, and should return a real tensor of shape ({len(above)},)")
    return found.reshape(-1).to(above.device)


def as_stored(predictor: PredictorLike) -> PredictorLike:
    """Return a function that predicts what a codec would from this predictor: float64, in whole stored units."""
    if not callable(predictor) or isinstance(predictor, type):
        raise OptionError(
            f"predictor must be a module or a function of (above, left), not a {type(predictor).__name__}"
        )
    if isinstance(predictor, VariancePredictor) and _is_exactly_ours(predictor):
        return integer_predictor(predictor)

    def rounded(above: Tensor, left: Tensor) -> Tensor:
        with _evaluating(predictor):
            deviations = predict(predictor, above, left).double()
        if not deviations.isfinite().all():
            raise ModelError("the predictor returned NaN or infinity")
        return (deviations * DEVIATION_UNIT).round().clamp(0, _MOST_DEVIATION) / DEVIATION_UNIT

    return rounded


def _tabulated(stored: PredictorLike, codebook: np.ndarray) -> np.ndarray:
    """Run a predictor on all pairs of codewords. The result is uint16 (N, N), by upper and left codeword."""
    words = torch.from_numpy(codebook)
    rows = []
    with torch.autocast(CPU.type, enabled=False):
        for some_words in words.split(max(1, _PAIRS_AT_ONCE // len(words))):
            above = some_words.repeat_interleave(len(words), 0)
            left = words.repeat(len(some_words), 1, 1)
            found = stored(above, left)
            rows.append((found * DEVIATION_UNIT).numpy().astype(np.uint16))
    return np.concatenate(rows).reshape(len(words), -1)


def with_predictor(tensors: dict[str, np.ndarray], kind: str, predictor: PredictorLike) -> dict[str, np.ndarray]:
    """Return a model's tensors with this predictor in place of their own for this kind of plane."""
    stored = as_stored(predictor)
    codebook = tensors[f"{kind}.codebook"]
    others = {key: array for key, array in tensors.items() if not key.startswith(f"{kind}.predictor.")}
    if not isinstance(stored, variance.Predictor):
        return others | {f"{kind}.{_TABLE}": _tabulated(stored, codebook)} | in_format(OPEN_FORMAT)
    if codebook.shape[1] != FAST_BLOCK:
        raise OptionError("VariancePredictor reads blocks of 4×4; for another size, give a predictor of your own")
    return others | {f"{kind}.predictor.hidden": stored.hidden, f"{kind}.predictor.output": stored.output}


def _stored_table(model: Model, kind: str, size: int) -> np.ndarray | None:
    if model.version < OPEN_FORMAT or f"{kind}.{_TABLE}" not in model:
        return None
    return model.get(f"{kind}.{_TABLE}", np.uint16, shape=(size, size), within=(0, _MOST_DEVIATION))


def read_predictor(model: Model, kind: str) -> variance.Predictor | TablePredictor:
    codebook = read_codebook(model, kind)
    table = _stored_table(model, kind, len(codebook))
    if table is not None:
        return TablePredictor(codebook, table)
    limits = -WEIGHT_LIMIT, WEIGHT_LIMIT
    hidden = model.get(f"{kind}.predictor.hidden", np.int32, shape=(None, variance.INPUTS + 1), within=limits)
    if len(hidden) > MOST_HIDDEN or block_size(model) != FAST_BLOCK:
        raise ModelError(f"{model.name}: its predictor has more than {MOST_HIDDEN} hidden units, or the wrong blocks")
    output = model.get(f"{kind}.predictor.output", np.int32, shape=(len(hidden) + 1,), within=limits)
    return variance.Predictor(hidden, output)


def deviation_table(model: Model, kind: str) -> np.ndarray:
    """Return the model's prediction for each upper and left codeword, in their stored order: uint16 (N, N)."""
    codebook = read_codebook(model, kind)
    table = _stored_table(model, kind, len(codebook))
    return _tabulated(read_predictor(model, kind), codebook) if table is None else table
