"""Loaders for data sets that `smvq pack` wrote. They read unpacked and mixed trees too."""

from smvq_torch.data.folders import ImageFolder, StreamFolder
from smvq_torch.data.reading import decode_batch, original_size, read_image

__all__ = ["ImageFolder", "StreamFolder", "decode_batch", "original_size", "read_image"]
