"""The pre-analysis: what is measured of a picture before its plan is chosen."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.planning.adaptive_quantisation import Texture
from smvq_torch.side_match.schedule import Size

MIXED = -1  # in place of the colour of a cell that has several


class Preanalysis(NamedTuple):
    """What a backend measures of a picture, whatever the step."""

    size: Size
    planes: int  # 1 if all channels are equal
    colours: np.ndarray  # int32 for each flat cell: its channels as bytes, the first lowest, or MIXED
    # The energy in each 8×8 block that halving a plane loses, int64. For chroma, both planes' blocks.
    luma_loss: np.ndarray
    chroma_losses: tuple[np.ndarray, ...]  # at full size, and then at half size
    texture: Texture
