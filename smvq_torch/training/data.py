"""Training pictures, from a folder or from memory."""

import hashlib
import os
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.files import PathLike, walk
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.errors import FileError, ImageError, NotAnImageError, OptionError, SmvqWarning, TrainingError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.io import read_picture
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.side_match.colour import to_ycbcr

TrainingImages = PathLike | Images
_PIXEL_BUDGET = 600_000_000  # past this, each picture of a folder gives only a crop


def load_pictures(source: TrainingImages, least_side: int = 4) -> list[Tensor]:
    """uint8 (1 or 3, H, W) pictures on the CPU. A damaged file is left out with a warning."""
    if not isinstance(source, str | os.PathLike):
        name = "the training images"
        found = [picture.pixels.cpu() for picture in as_pictures(source)]
    else:
        name = str(source)
        paths = [path for path in walk(source) if path.is_file()]
        side = max(256, int((_PIXEL_BUDGET / max(1, len(paths))) ** 0.5))

        def read(path: PathLike) -> Tensor | None:
            try:
                pixels = read_picture(path).pixels
            except NotAnImageError:
                return None
            except (ImageError, FileError) as error:
                warnings.warn(f"left out {error}", SmvqWarning, stacklevel=2)
                return None
            top, left = (max(0, (length - side) // 2) for length in pixels.shape[1:])
            return pixels[:, top : top + side, left : left + side].clone()

        found = [pixels for pixels in parallel_map(read, paths) if pixels is not None]
    if not found:
        raise TrainingError(f"{name}: there are no images to train on")
    pictures = [pixels for pixels in found if min(pixels.shape[1:]) >= least_side]
    if not pictures:
        raise TrainingError(f"{name}: too few blocks: no image is at least {least_side} pixels on each side")
    return pictures


def fingerprint(pictures: Sequence[Tensor]) -> str:
    digest = hashlib.sha256()
    for pixels in pictures:
        digest.update(pixels.contiguous().numpy().data)
    return digest.hexdigest()[:16]


def hold_out(pictures: Sequence[Tensor], share: float) -> tuple[list[Tensor], list[Tensor]]:
    """Training and held-out pictures, evenly spaced and the same for every seed. One picture alone is cut in two."""
    if not 0 < share <= 0.5:
        raise OptionError(f"held_out must be over 0 and at most 0.5, not {share!r}")
    if len(pictures) == 1:
        kept, held = pictures[0].tensor_split([pictures[0].shape[1] * 3 // 4], 1)
        return [kept], [held]
    every = round(1 / share)
    return [p for k, p in enumerate(pictures) if k % every], list(pictures[::every])


def sample_crops(pictures: Sequence[Tensor], pixels: int, side: int, random: np.random.Generator) -> list[Tensor]:
    """The pictures themselves if they hold no more than `pixels`, else that many pixels' worth of random crops."""
    if sum(picture[0].numel() for picture in pictures) <= pixels:
        return list(pictures)
    crops = []
    for number in np.resize(random.permutation(len(pictures)), max(1, pixels // side**2)).tolist():
        top, left = (random.integers(max(1, length - side + 1)) for length in pictures[number].shape[1:])
        crops.append(pictures[number][:, top : top + side, left : left + side].contiguous())
    return crops


def check_counts(**counts: int) -> None:
    for name, value in counts.items():
        least = 0 if name == "seed" else 1
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value < 2**63:
            raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")


def planes_by_kind(pictures: Sequence[Tensor]) -> dict[str, list[Tensor]]:
    """The planes that the published methods code. There is no chroma if every picture is grey."""
    split = [to_ycbcr(picture) if len(picture) == 3 else [picture[0]] for picture in pictures]
    return {"luma": [planes[0] for planes in split], "chroma": [plane for planes in split for plane in planes[1:]]}


def sample_planes(planes: Sequence[Tensor], pixels: int, side: int, random: np.random.Generator) -> list[Tensor]:
    return [crop[0] for crop in sample_crops([plane[None] for plane in planes], pixels, side, random)]


def sample_blocks(planes: Sequence[Tensor], side: int, most: int, random: np.random.Generator) -> Tensor:
    """uint8 (n, side²): whole blocks of the planes, thinned evenly to about `most`."""
    whole = [plane[: len(plane) // side * side, : plane.shape[1] // side * side] for plane in planes]
    share = min(1.0, most * side**2 / max(1, sum(plane.numel() for plane in whole)))
    parts = [to_blocks(plane, side) for plane in whole if plane.numel()]
    kept = [part[torch.from_numpy(random.random(len(part)) < share)] for part in parts]
    return torch.cat([torch.empty(0, side * side, dtype=torch.uint8, device=CPU), *kept])
