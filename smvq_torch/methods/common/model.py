"""Reading the parts of a model for the published methods. `kind` is "luma" (and grey) or "chroma"."""

from collections.abc import Sequence

import numpy as np

from smvq_torch.entropy.fixed_point import TOTAL, code_lengths, normalise
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.models.store import Model, bundled_model, made_for_another_method
from smvq_torch.options import thousandths
from smvq_torch.side_match.states import BLOCK_SIZES, FAST_BLOCK, MAX_CODEBOOK_SIZE

KINDS = ("luma", "chroma")
OPEN_FORMAT = 4  # which brought other block sizes, tables of predictions, and priors
BUNDLED_SIZES = (256, 512, 1024)
DEFAULT_SIZE = 256
RATE_WEIGHTS = (0, 25, 50, 100, 200, 300, 600, 1500)  # the λ for which rank probabilities are trained
MOST_TRAINED_RANKS = 256
_MOST_TABLES = 200

# The start of the names of each optional part's tensors, and the command that trains it.
PARTS = {
    "predictor": ("predictor.", "smvq train predictor"),
    "prior": ("prior.", "smvq train prior"),
    "dct": ("dct.codebook", "smvq train codebook --method dct-fsvq"),
    "large": ("codebook_8", "smvq train codebook --method ssmwvq3"),
}


def model_for(method: str, size: int, part: str | None, model: Model | None, size_given: bool) -> Model:
    """Return the user's model, checked against the method and the size asked for; or the bundled one of that size."""
    if model is None:
        if size not in BUNDLED_SIZES:
            raise OptionError(
                f"no codebook of {size} words is bundled: codebook_size must be 256, 512 or 1024, "
                "unless you pass a model from `smvq train codebook`"
            )
        return bundled_model(f"prior-{size}" if part == "prior" else f"codebook-{size}")
    marker, command = PARTS[part] if part else ("codebook", "smvq train codebook")
    for kind in KINDS:
        has_part = any(key.startswith(f"{kind}.{marker}") for key in model.tensors)
        if not has_part or f"{kind}.codebook" not in model:
            raise made_for_another_method(model, method, command)
    if size_given and size != codebook_size(model):
        raise ModelError(f"{model.name}: has {codebook_size(model)} codewords, but codebook_size is {size}")
    return model


def codebook_size(model: Model) -> int:
    size = len(model.get("luma.codebook", np.uint8, shape=(None, None, None)))
    if not 2 <= size <= MAX_CODEBOOK_SIZE:
        raise ModelError(f"{model.name}: has {size} codewords, and must have from 2 to {MAX_CODEBOOK_SIZE}")
    return size


def block_size(model: Model) -> int:
    side = model.get("luma.codebook", np.uint8, shape=(None, None, None)).shape[1]
    if side not in BLOCK_SIZES or (side != FAST_BLOCK and model.version < OPEN_FORMAT):
        raise ModelError(f"{model.name}: luma.codebook has blocks of {side} rows, which its format lacks")
    return side


def read_codebook(model: Model, kind: str) -> np.ndarray:
    size = codebook_size(model)
    side = block_size(model)
    return model.get(f"{kind}.codebook", np.uint8, shape=(size, side, side))


def read_counts(model: Model, key: str, size: int) -> np.ndarray:
    """Return K tables of trained frequencies, (K, size), each cut short or continued by its last entry.

    K is 0 if the model has none.
    """
    if key not in model:
        return np.zeros((0, size), np.int64)
    stored = model.get(key, np.uint16, shape=(None, None), within=(1, TOTAL))
    counts = stored[:_MOST_TABLES, :size].astype(np.int64)
    return np.pad(counts, ((0, 0), (0, size - counts.shape[1])), "edge")


def rank_name(size: int) -> str:
    """Return the name of the rank tables for a state codebook of this size. Each power of two has its own."""
    power_of_two = 1 << (size - 1).bit_length()
    return f"ranks.{min(power_of_two, MOST_TRAINED_RANKS)}"


def nearest_weight(trained: Sequence[int] | np.ndarray, rate_weight: float) -> int:
    """Return the place in `trained` of the λ that is nearest to `rate_weight`."""
    return int(np.abs(1000 * np.asarray(trained) - thousandths(rate_weight)).argmin())


def rank_lengths(model: Model, kind: str, size: int, rate_weight: float) -> np.ndarray:
    """Return each rank's code length, under the probabilities that were trained with the nearest λ."""
    counts = read_counts(model, f"{kind}.constrained", size)
    if len(counts) != len(RATE_WEIGHTS):
        raise ModelError(f"{model.name}: has no rank probabilities for ecgmvq; make them with `smvq train codebook`")
    nearest = nearest_weight(RATE_WEIGHTS, rate_weight)
    return code_lengths(normalise(counts[nearest])).astype(np.int64)
