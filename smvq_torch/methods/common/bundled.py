"""The trained parts that a plain function takes by default, beside its codebook."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch.methods.common.model import BUNDLED_SIZES, DEFAULT_SIZE, KINDS, read_codebook
from smvq_torch.models.store import Model, bundled_model


class Parts(NamedTuple):
    model: Model
    kind: str


def bundled_parts(codebook: Tensor) -> Parts:
    """Return the bundled model and kind of plane that have this codebook, in whatever order its codewords are.

    Any other codebook gets luma of the bundled model of its size, or else of the default size.
    """
    size = len(codebook) if len(codebook) in BUNDLED_SIZES else DEFAULT_SIZE
    model = bundled_model(f"codebook-{size}")
    words = np.unique(codebook.detach().cpu().numpy(), axis=0)
    for kind in KINDS:
        if np.array_equal(words, np.unique(read_codebook(model, kind), axis=0)):
            return Parts(model, kind)
    return Parts(model, "luma")
