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
_LEAST_CROP_SIDE = 256
_PLANE_CROP_SIDE = 256  # of the crops that the published methods' parts are trained on
CHROMA_SHARE = 4  # luma is trained on this many times as much as chroma
_MEASURED_PIXELS = 4 << 20
_MEASURED_CROP_SIDE = 512


def _read_folder(folder: PathLike) -> list[Tensor]:
    """Read the images under a folder. Large ones give only their middles, so that all fit in memory."""
    paths = [path for path in walk(folder) if path.is_file()]
    pixels_each = _PIXEL_BUDGET / max(1, len(paths))
    side = max(_LEAST_CROP_SIDE, int(pixels_each**0.5))

    def read(path: PathLike) -> Tensor | None:
        try:
            pixels = read_picture(path).pixels
        except NotAnImageError:
            return None
        except (ImageError, FileError) as error:
            warnings.warn(f"left out {error}", SmvqWarning, stacklevel=2)
            return None
        _, height, width = pixels.shape
        top = max(0, (height - side) // 2)
        left = max(0, (width - side) // 2)
        return pixels[:, top : top + side, left : left + side].clone()

    return [pixels for pixels in parallel_map(read, paths) if pixels is not None]


def load_pictures(source: TrainingImages, least_side: int = 4) -> list[Tensor]:
    """Return uint8 (1 or 3, H, W) pictures on the CPU. A damaged file is left out with a warning."""
    if isinstance(source, str | os.PathLike):
        name = str(source)
        found = _read_folder(source)
    else:
        name = "the training images"
        found = [picture.pixels.cpu() for picture in as_pictures(source)]
    if not found:
        raise TrainingError(f"{name}: there are no images to train on")
    pictures = [pixels for pixels in found if min(pixels.shape[1:]) >= least_side]
    if not pictures:
        raise TrainingError(f"{name}: too few blocks: no image is at least {least_side} pixels on each side")
    return pictures


def fingerprint(pictures: Sequence[Tensor]) -> str:
    """Return a digest of the pictures, by which a checkpoint knows its training set."""
    digest = hashlib.sha256()
    for pixels in pictures:
        digest.update(pixels.contiguous().numpy().data)
    return digest.hexdigest()[:16]


def hold_out(pictures: Sequence[Tensor], share: float) -> tuple[list[Tensor], list[Tensor]]:
    """Divide pictures into those to train on and those to hold out, which are evenly spaced, whatever the seed.

    One picture alone is cut in two.
    """
    if not 0 < share <= 0.5:
        raise OptionError(f"held_out must be over 0 and at most 0.5, not {share!r}")
    if len(pictures) == 1:
        [picture] = pictures
        cut = picture.shape[1] * 3 // 4
        return [picture[:, :cut]], [picture[:, cut:]]
    every = round(1 / share)
    kept = [picture for number, picture in enumerate(pictures) if number % every != 0]
    return kept, list(pictures[::every])


def sample_crops(pictures: Sequence[Tensor], pixels: int, side: int, random: np.random.Generator) -> list[Tensor]:
    """Return random square crops of about `pixels` in all, or the pictures themselves if they hold no more."""
    if sum(picture[0].numel() for picture in pictures) <= pixels:
        return list(pictures)
    crops = []
    count = max(1, pixels // side**2)
    for number in np.resize(random.permutation(len(pictures)), count).tolist():
        picture = pictures[number]
        _, height, width = picture.shape
        top = random.integers(max(1, height - side + 1))
        left = random.integers(max(1, width - side + 1))
        crops.append(picture[:, top : top + side, left : left + side].contiguous())
    return crops


def measured_crops(held_out: Sequence[Tensor]) -> list[Tensor]:
    """Return the parts of the held-out pictures on which a trained model is measured, whatever the seed."""
    return sample_crops(held_out, _MEASURED_PIXELS, _MEASURED_CROP_SIDE, np.random.default_rng(0))


def check_counts(**counts: int) -> None:
    """Raise unless each value is a whole number of at least 1. A seed may be 0."""
    for name, value in counts.items():
        least = 0 if name == "seed" else 1
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value < 2**63:
            raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")


def planes_by_kind(pictures: Sequence[Tensor]) -> dict[str, list[Tensor]]:
    """Return the planes that the published methods code. There is no chroma if every picture is grey."""
    split = [to_ycbcr(picture) if len(picture) == 3 else [picture[0]] for picture in pictures]
    luma = [planes[0] for planes in split]
    chroma = [plane for planes in split for plane in planes[1:]]
    return {"luma": luma, "chroma": chroma}


def sample_planes(planes: Sequence[Tensor], pixels: int, random: np.random.Generator) -> list[Tensor]:
    """Sample planes (H, W) as `sample_crops` samples pictures."""
    pictures = [plane[None] for plane in planes]
    return [crop[0] for crop in sample_crops(pictures, pixels, _PLANE_CROP_SIDE, random)]


def sample_blocks(planes: Sequence[Tensor], side: int, most: int, random: np.random.Generator) -> Tensor:
    """Return the planes' whole blocks as uint8 (n, side²), thinned evenly to about `most`."""
    whole = [plane[: len(plane) // side * side, : plane.shape[1] // side * side] for plane in planes]
    pixels = sum(plane.numel() for plane in whole)
    share = min(1.0, most * side**2 / max(1, pixels))
    parts = [to_blocks(plane, side) for plane in whole if plane.numel()]
    kept = [part[torch.from_numpy(random.random(len(part)) < share)] for part in parts]
    if not kept:
        return torch.empty(0, side * side, dtype=torch.uint8, device=CPU)
    return torch.cat(kept)
