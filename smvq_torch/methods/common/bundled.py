"""The trained parts that a plain function takes by default, beside its codebook."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch.methods.common.model import BUNDLED_SIZES, KINDS, read_codebook
from smvq_torch.models.store import Model, bundled_model


class Parts(NamedTuple):
    model: Model
    kind: str


def bundled_parts(codebook: Tensor) -> Parts:
    """Those that were trained with this codebook, in whatever order it is. For any other, luma's of its size or 256."""
    model = bundled_model(f"codebook-{len(codebook) if len(codebook) in BUNDLED_SIZES else BUNDLED_SIZES[0]}")
    words = np.unique(codebook.detach().cpu().numpy(), axis=0)
    for kind in KINDS:
        if np.array_equal(words, np.unique(read_codebook(model, kind), axis=0)):
            return Parts(model, kind)
    return Parts(model, "luma")
