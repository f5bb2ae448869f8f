"""Data sets with a folder for each class."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchvision import datasets
from torchvision.datasets.folder import is_image_file

from smvq_torch.data.reading import file_bytes, load_rgb, original_size
from smvq_torch.datasets.entries import SUFFIX
from smvq_torch.images.io import is_image_name


def _is_usual(path: str) -> bool:
    """Whether torchvision takes the file's old name. A stream that `smvq encode` wrote has none, and passes too."""
    old = path.removesuffix(SUFFIX)
    return is_image_file(old) or (old != path and not is_image_name(old))


def _place_before_packing(sample: tuple[str, int]) -> tuple[int, str, str]:
    path, label = sample
    folder, name = os.path.split(path.removesuffix(SUFFIX))
    return label, folder, name


class ImageFolder(datasets.ImageFolder):
    """torchvision's `ImageFolder` for packed, unpacked and mixed trees, with the same classes, order and images.

    Args:
        root: The folder that holds a folder for each class.
        transform: A function of each image, which is a PIL image in RGB.
        target_transform: A function of each class's number.
        loader: Reads a file, given its path. By default it gives PIL images, and `read_image` gives tensors.
        is_valid_file: Which files to take. It gets the path that a file had before it was packed.
        allow_empty: Whether a folder without images counts as a class.

    Raises:
        FileNotFoundError: There is no class, or a class has no images.

    Example:
        >>> _ = smvq_torch.pack("photos", "classes/any")
        >>> image, label = ImageFolder("classes")[0]
        >>> image.size, label
        ((176, 168), 0)
    """

    def __init__(
        self,
        root: str | Path,
        transform: Callable[..., Any] | None = None,
        target_transform: Callable[..., Any] | None = None,
        loader: Callable[[str], Any] | None = None,
        is_valid_file: Callable[[str], bool] | None = None,
        allow_empty: bool = False,
    ) -> None:
        def is_taken(path: str) -> bool:
            old = path.removesuffix(SUFFIX)
            if old != path and os.path.isfile(old):  # the original stands beside its stream
                return False
            return _is_usual(path) if is_valid_file is None else is_valid_file(old)

        super().__init__(root, transform, target_transform, loader or load_rgb, is_taken, allow_empty)
        # The suffix can change which of two names comes first. It moves no file into another class.
        self.samples.sort(key=_place_before_packing)

    def original_size(self, index: int) -> tuple[int, int]:
        """The width and the height that a sample had before `pack` scaled it down.

        Args:
            index: The sample's number.

        Returns:
            (width, height), as `data.original_size` gives them.
        """
        return original_size(self.samples[index][0])


class StreamFolder(ImageFolder):
    """An `ImageFolder` whose items are (the file's bytes, label). Its workers only read, and `decode_batch` decodes.

    Args:
        root: The folder that holds a folder for each class.
        target_transform: A function of each class's number.
        is_valid_file: Which files to take. It gets the path that a file had before it was packed.
        allow_empty: Whether a folder without images counts as a class.

    Raises:
        FileNotFoundError: There is no class, or a class has no images.

    Example:
        >>> _ = smvq_torch.pack("photos", "classes/any")
        >>> StreamFolder("classes")[0][0][:4]
        b'SMVQ'
    """

    def __init__(
        self,
        root: str | Path,
        target_transform: Callable[..., Any] | None = None,
        is_valid_file: Callable[[str], bool] | None = None,
        allow_empty: bool = False,
    ) -> None:
        super().__init__(
            root,
            target_transform=target_transform,
            loader=file_bytes,
            is_valid_file=is_valid_file,
            allow_empty=allow_empty,
        )
