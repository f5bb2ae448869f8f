"""Give a second-generation model more bases: its most used ones are split in two, and its unused ones go.

    python train/more_bases.py SMALL LARGE START OUTPUT --luma 128 --chroma 48

The twins differ only slightly, so the result needs training. See `learned_2.py` for the folders.
"""

import click
import numpy as np
from scipy.linalg import expm

from smvq_torch.api import create_codec
from smvq_torch.learned.frozen.entry_tables import FIRST_BASIS_TAG, GAINS
from smvq_torch.learned.frozen.model import parse_learned
from smvq_torch.learned.frozen.shifts import LOGIT_BITS
from smvq_torch.learned.frozen.wiring import AREA, LOGIT_OUTPUT, NEIGHBOURS
from smvq_torch.learned.layers import BYTE_LIMIT
from smvq_torch.learned.planning.tunes import PSNR_TUNE
from smvq_torch.learned.training.frozen.lloyd import BUCKET_WIDTH
from smvq_torch.learned.training.frozen.rounds import CropGroup, random_crops
from smvq_torch.models.store import Model, load_model

from photographs import training_set

Tensors = dict[str, np.ndarray]
_CROPS = 256
_UNUSED = 0.1  # of the mean use
_TURN = 0.04  # the spread of the angles between twins


def _parents(uses: np.ndarray, count: int) -> np.ndarray:
    """For each new basis, the old one that it starts as. The most used come first."""
    copies = (uses > _UNUSED * uses.mean()).astype(int)
    while copies.sum() < count:
        copies[np.argmax(uses * (copies > 0) / np.maximum(copies, 1))] += 1
    order = np.argsort(-uses, kind="stable")
    return np.concatenate([order[copies[order] > generation] for generation in range(copies.max())])


def _turn_slightly(tensors: Tensors, plane: str, basis: int, random: np.random.Generator) -> None:
    """Coefficients of like variance mix most, since that costs least."""
    deviation = np.exp(tensors[f"{plane}.buckets"][basis, GAINS // 2] * BUCKET_WIDTH / 2)
    ratios = deviation[:, None] / deviation
    angles = np.triu(random.normal(0, _TURN, (AREA, AREA)) / (ratios + 1 / ratios), 1)
    rotation = expm(angles - angles.T)
    tensors[f"{plane}.bases"][basis] = np.rint(rotation @ tensors[f"{plane}.bases"][basis])
    means = np.trunc(rotation @ tensors[f"{plane}.means"][basis])
    tensors[f"{plane}.means"][basis] = means.clip(-BYTE_LIMIT, BYTE_LIMIT)


def _split(tensors: Tensors, plane: str, parents: np.ndarray, random: np.random.Generator) -> None:
    first, old = LOGIT_OUTPUT + GAINS, len(tensors[f"{plane}.bases"])
    for name in ("bases", "buckets", "means", "spreads", "table", "tilt"):
        tensors[f"{plane}.{name}"] = tensors[f"{plane}.{name}"][parents]
    for name in ("weight", "bias", "shift"):
        before, logits, after = np.split(tensors[f"{plane}.output.{name}"], [first, first + old])
        tensors[f"{plane}.output.{name}"] = np.concatenate([before, logits[parents], after])
    shared = np.rint(np.log2(np.bincount(parents)[parents]) * 2**LOGIT_BITS).astype(np.int16)
    tensors[f"{plane}.basis_bias"] = np.ascontiguousarray(tensors[f"{plane}.basis_bias"][:, parents] - shared)
    for twin in range(len(set(parents)), len(parents)):
        _turn_slightly(tensors, plane, twin, random)


def _retagged(embedding: np.ndarray, current: np.ndarray, luma: np.ndarray) -> np.ndarray:
    sources = []
    for source, tags in enumerate(embedding):
        told = np.resize(luma if source == NEIGHBOURS else current, len(luma))  # the first reference is luma
        sources.append(np.concatenate([tags[:FIRST_BASIS_TAG], tags[FIRST_BASIS_TAG + told]]))
    return np.stack(sources)


@click.command(help=__doc__)
@click.argument("small")
@click.argument("large")
@click.argument("start")
@click.argument("output")
@click.option("--luma", default=128, show_default=True)
@click.option("--chroma", default=48, show_default=True)
def main(small: str, large: str, start: str, output: str, luma: int, chroma: int) -> None:
    model, random = load_model(start), np.random.default_rng(0)
    crops = random_crops(training_set(small, large), _CROPS, random)
    coded = CropGroup(crops, parse_learned(model), PSNR_TUNE, create_codec("learned").kernels(), random).coded
    tensors, parents = dict(model.tensors), {}
    for plane, count, planes in (("luma", luma, coded[:1]), ("chroma", chroma, coded[1:])):
        gain, basis = np.concatenate([plane.entries[:-1] for plane in planes]).T
        parents[plane] = _parents(np.bincount(basis[gain > 0], minlength=len(tensors[f"{plane}.bases"])), count)
        _split(tensors, plane, parents[plane], random)
    for plane, of_plane in parents.items():
        tensors[f"{plane}.embedding"] = _retagged(tensors[f"{plane}.embedding"], of_plane, parents["luma"])
    Model(tensors).save(output)


if __name__ == "__main__":
    main()
