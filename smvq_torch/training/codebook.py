"""`train_codebook`: super codebooks of every kind, with their rank statistics."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import PathLike
from smvq_torch.api import create_codec
from smvq_torch.clustering.linde_buzo_gray import lbg
from smvq_torch.errors import OptionError, SmvqWarning, TrainingError
from smvq_torch.methods.common.model import KINDS, OPEN_FORMAT
from smvq_torch.methods.common.published import Published
from smvq_torch.methods.common.super_codebook import exhaustive_search
from smvq_torch.methods.ssmwvq3 import LARGE, low_detail_words
from smvq_torch.models.store import Model, in_format
from smvq_torch.options import OPTIONS
from smvq_torch.registry import find_method
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.side_match.dct import ac_coefficients
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.states import BLOCK_SIZES, FAST_BLOCK
from smvq_torch.training.data import (
    CHROMA_SHARE,
    TrainingImages,
    check_counts,
    load_pictures,
    planes_by_kind,
    sample_blocks,
    sample_planes,
)
from smvq_torch.training.run import TrainingResult, training_run
from smvq_torch.training.statistics import StatisticsTrainer

_LARGE_SIZE = 256  # the most codewords of 8×8, and of 16×16
_LEAST_FLAT_BLOCKS = 16 * _LARGE_SIZE
_OTHER_TRAINERS = {"learned": "learned", "nn-smvq": "predictor", "prior-vq": "prior"}  # `smvq train ...`, by method
_STATISTICS_PIXELS = {"luma": 4 << 20, "chroma": 1 << 20}


def _flat_blocks(blocks: Tensor, side: int, codebook: np.ndarray, backend: Backend) -> Tensor:
    """Return the large blocks whose 4×4 parts are all low-detail; or, if few are, those with most such parts."""
    if not len(blocks):
        return blocks
    parts = to_blocks(blocks.view(-1, side, side), 4).flatten(0, 1).to(backend.device)
    state_function = exhaustive_search(codebook.reshape(-1, 16).astype(np.int16))
    index = backend.to_host(backend.search_all(state_function, parts))
    _, is_low = low_detail_words(codebook, find_method("ssmwvq3").defaults["low_detail"])
    detailed_parts = (~is_low[index]).reshape(len(blocks), -1).sum(1)
    flat_count = int((detailed_parts == 0).sum())
    flattest_first = np.argsort(detailed_parts, kind="stable")
    return blocks[flattest_first[: max(flat_count, _LEAST_FLAT_BLOCKS)]]


def _codebooks(
    planes: Sequence[Tensor], size: int, block: int, parts: set[str | None], most: int, seed: int, backend: Backend
) -> dict[str, np.ndarray]:
    """Train the codebooks for one kind of plane: the super codebook, and those that `parts` names."""
    random = np.random.default_rng(seed)

    def train(vectors: Tensor, count: int, side: int) -> Tensor:
        share = vectors[distributed.rank() :: distributed.world_size()].to(backend.device, torch.float32)
        try:
            return lbg(share, count, seed=seed).round().cpu()
        except TrainingError as error:
            raise TrainingError(f"too few {side}×{side} blocks in the training images: {error}") from None

    def train_pixels(blocks: Tensor, count: int, side: int) -> np.ndarray:
        return train(blocks, count, side).to(torch.uint8).view(-1, side, side).numpy()

    blocks = sample_blocks(planes, block, most, random)
    tensors = {"codebook": train_pixels(blocks, size, block)}
    if "dct" in parts:
        tensors["dct.codebook"] = train(ac_coefficients(blocks), size, side=4).short().numpy()
    if "large" in parts:
        for side in LARGE:
            large = sample_blocks(planes, side, most // 4, random)
            flat = _flat_blocks(large, side, tensors["codebook"], backend)
            tensors[f"codebook_{side}"] = train_pixels(flat, min(size, _LARGE_SIZE), side)
    return tensors


def _parts(methods: str | Sequence[str], block: int) -> set[str | None]:
    """Return the parts of a model that these methods need. Raise if `train_codebook` cannot serve one."""
    names = [methods] if isinstance(methods, str) else list(methods)
    if "custom" in names:
        raise OptionError("a codebook alone is no model for custom; use smvq_torch.make_model")
    for name, command in _OTHER_TRAINERS.items():
        if name in names:
            raise OptionError(f"a codebook alone is no model for {name}; use `smvq train {command}`")
    parts = set()
    for name in names:
        codec_class = find_method(name).codec_class()
        if issubclass(codec_class, Published) and block not in codec_class.block_sizes:
            raise OptionError(f"block is {block}, but {name} {codec_class.needs}")
        parts.add(getattr(codec_class, "part", None))
    return parts


def train_codebook(
    images: TrainingImages,
    output: PathLike | None = None,
    *,
    codebook_size: int = 256,
    block: int = 4,
    method: str | Sequence[str] = (),
    max_blocks: int = 600_000,
    seed: int = 0,
    device: DeviceLike = None,
    force: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Train super codebooks for luma and chroma by LBG, and the code tables of their ranks.

    Args:
        images: A folder, or images in memory as `encode` takes them.
        output: The model file to write.
        codebook_size: N, from 2 to 4096.
        block: The side of a block: 2, 4, 8 or 16.
        method: The model serves every published method but three. Name "ssmwvq3" here to add its 8×8 and 16×16
            codebooks, and "dct-fsvq" to add its DCT codebook. For `nn-smvq`, pass the model on to `train_predictor`,
            and for `prior-vq` to `train_prior`.
        max_blocks: The most luma blocks to train on.
        seed: Of every random choice.
        device: Where it trains.
        force: Overwrite `output`.
        progress: Show a progress bar.

    Returns:
        A `TrainingResult` with the model.

    Raises:
        OptionError: An argument is out of range.
        TrainingError: The images have fewer distinct blocks than there are codewords.
        FileError: `output` exists, or cannot be written.

    Example:
        >>> model = train_codebook("photos", codebook_size=16, progress=False).model
        >>> smvq_torch.create_codec("gmvq", model=model).codebook.shape
        torch.Size([16, 4, 4])
    """
    check_counts(block=block, max_blocks=max_blocks, seed=seed)
    if block not in BLOCK_SIZES:
        raise OptionError(f"block must be 2, 4, 8 or 16, not {block}")
    size = OPTIONS["codebook_size"].check(codebook_size)
    parts = _parts(method, block)
    with distributed.joined(device) as own_device, training_run(output, force, progress, images) as run:
        backend = create_codec("smvq", device=own_device).kernels()
        planes = planes_by_kind(load_pictures(images))
        tensors = {} if block == FAST_BLOCK else in_format(OPEN_FORMAT)

        def codebooks(kind: str) -> dict[str, np.ndarray]:
            most = max_blocks if kind == "luma" else -(-max_blocks // CHROMA_SHARE)
            try:
                return _codebooks(planes[kind], size, block, parts, most, seed, backend)
            except TrainingError:
                if kind == "luma":
                    raise
            warnings.warn(
                "the images have too little colour to train on, so chroma uses luma's codebooks",
                SmvqWarning,
                stacklevel=3,
            )
            planes["chroma"] = planes["luma"]
            return {key.removeprefix("luma."): value for key, value in tensors.items() if key != "format"}

        def statistics(kind: str) -> dict[str, np.ndarray]:
            sample = sample_planes(planes[kind], _STATISTICS_PIXELS[kind], np.random.default_rng(seed))
            return StatisticsTrainer(Model(tensors), kind, sample, own_device).train()

        steps = [("codebooks", codebooks), ("rank statistics", statistics)]
        bar = tqdm(list(itertools.product(steps, KINDS)), unit="step", disable=not run.progress)
        for (name, step), kind in bar:
            bar.set_description(f"{kind} {name}")
            tensors |= {f"{kind}.{key}": value for key, value in step(kind).items()}
        return run.finish(TrainingResult(Model(tensors, "the trained model")))
