"""The pictures that an evaluation measures."""

import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from smvq_torch._runtime.files import PathLike, walk
from smvq_torch._runtime.threads.read_ahead import DEFAULT_MEMORY, pixel_budget, read_in_batches
from smvq_torch.errors import NotAnImageError, SmvqError
from smvq_torch.evaluation.record import DIGEST_DIGITS, NAME, ResultsFolder
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.io import read_picture


class NamedImage(NamedTuple):
    name: str  # within its folder
    shown: str  # in messages
    pixels: Tensor
    digest: str


def _named(name: str, shown: str, pixels: Tensor) -> NamedImage:
    contents = str(tuple(pixels.shape)).encode() + pixels.contiguous().numpy().tobytes()
    return NamedImage(name, shown, pixels, hashlib.sha256(contents).hexdigest()[:DIGEST_DIGITS])


def _files(root: Path) -> list[Path]:
    """The files under a folder, without those that any evaluation wrote there."""
    results = functools.cache(ResultsFolder)
    paths = [path for path in walk(root) if path.is_file() and path.name != NAME]
    return [path for path in paths if not results(path.parent).is_ours(path.name)]


class Pictures:
    """The pictures of a folder, of one file, or in memory."""

    def __init__(self, images: PathLike | Images, max_pixels: int | None) -> None:
        self.max_pixels = max_pixels
        self.root: Path | None = None
        self.files: list[Path] = []
        if isinstance(images, str | os.PathLike):
            self.root = Path(images)
            self.files = [self.root] if os.path.isfile(images) else _files(self.root)
            self.items: list[Any] = self.files
        else:
            self.items = list(enumerate(as_pictures(images, max_pixels)))

    def _read_file(self, path: Path, result: Evaluation) -> NamedImage:
        assert self.root is not None
        picture = read_picture(path, self.max_pixels)
        result.notices += [f"{path}: {notice}" for notice in picture.notices]
        if picture.alpha is not None:
            result.notices.append(f"{path}: its alpha is not measured")
        name = path.name if path == self.root else path.relative_to(self.root).as_posix()
        return _named(name, str(path), picture.pixels)

    def batches(self, result: Evaluation) -> Iterator[list[NamedImage]]:
        """Read the pictures. Strays, notices and failures go into `result`."""
        strays = []

        def read(item: Any) -> NamedImage | None:
            if not isinstance(item, Path):
                number, picture = item
                return _named(f"image {number}", f"image {number}", picture.pixels.cpu())
            try:
                return self._read_file(item, result)
            except NotAnImageError:
                strays.append(item)
            except SmvqError as error:
                result.failed.append(str(error))
            return None

        budget = 2 * pixel_budget(DEFAULT_MEMORY)
        yield from read_in_batches(read, self.items, lambda image: image.pixels[0].numel(), budget)
        result.skipped = len(strays)
