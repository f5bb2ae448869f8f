"""`train_prior`: the prior of `prior-vq`, trained on the choices that the real integer encoder makes under it."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike, host_defaults, host_floats
from smvq_torch._runtime.devices.transfer import as_tensor
from smvq_torch._runtime.files import PathLike
from smvq_torch._runtime.loading import load
from smvq_torch.api import create_codec
from smvq_torch.methods.common.model import KINDS, OPEN_FORMAT, RATE_WEIGHTS, block_size
from smvq_torch.methods.common.super_codebook import SuperCodebook, super_codebook_of
from smvq_torch.methods.prior_vq import TRAINED_WEIGHTS, design_for
from smvq_torch.models.store import Model, in_format
from smvq_torch.options import OPTIONS, thousandths
from smvq_torch.prior.context import Grids
from smvq_torch.prior.integer import integer_copy
from smvq_torch.prior.network import PriorNetwork, principal_components
from smvq_torch.prior.protocol import CODERS
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.states import FAST_BLOCK
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import (
    TrainingImages,
    check_counts,
    fingerprint,
    hold_out,
    load_pictures,
    planes_by_kind,
    sample_crops,
)
from smvq_torch.training.run import TrainingResult, base_model, training_run

_SIDE = 32  # blocks of a crop
_CLASSES = (0, 0, *range(len(RATE_WEIGHTS)))  # each crop's λ in turn. 0 is the default, and gets more crops.
_CHROMA_SHARE = 4  # luma has so many times the crops
_BATCH = 1024
_LEARNING_RATE, _WARM_UP_STEPS, _WEIGHT_DECAY = 5e-3, 100, 0.01
# How a crop is varied, so that a few hundred photographs go a long way. Half of the crops get each change.
_SCALES, _CONTRASTS = (0.7, 1.6), (0.7, 1.15)
_OFFSET, _NOISE = {"luma": 20, "chroma": 6}, {"luma": 4, "chroma": 1}  # the most, in pixel levels


def random_crop(planes: Sequence[Tensor], kind: str, side: int, random: np.random.Generator) -> Tensor:
    """uint8 (side, side). A plane that is too small is stretched."""
    plane = planes[int(random.integers(len(planes)))]
    taken = round(side * random.uniform(*_SCALES)) if random.random() < 0.5 else side
    top, left = (random.integers(max(length - taken, 0) + 1) for length in plane.shape)
    crop = plane[top : top + taken, left : left + taken].float()
    if crop.shape != (side, side):
        crop = F.interpolate(crop[None, None], (side, side), mode="bicubic", antialias=True)[0, 0]
    crop = crop.flip([dim for dim in (0, 1) if random.random() < 0.5])
    if random.random() < 0.5:
        crop = (crop.T - 128) * random.uniform(*_CONTRASTS) + 128 + random.uniform(-_OFFSET[kind], _OFFSET[kind])
    if random.random() < 0.5:
        crop = (
            crop + torch.from_numpy(random.standard_normal((side, side), np.float32)) * _NOISE[kind] * random.random()
        )
    return crop.round().clamp(0, 255).to(torch.uint8)


def _samples(
    network: PriorNetwork, crops: Tensor, super_codebook: SuperCodebook, weights: Sequence[int], backend: Backend
) -> list[Tensor]:
    """Encode the crops under the prior as it stands. Returns each block's neighbours, class and index."""
    prior = integer_copy(network.design, network.named_parameters())
    design = network.design
    block = super_codebook.pixels.shape[1]
    blocks = to_blocks(crops, block).view(len(crops), _SIDE, _SIDE, block**2)
    columns = []
    classes = np.resize(_CLASSES, len(crops))
    for number in np.unique(classes).tolist():
        coder = load(CODERS[backend.name])(prior, backend.device, number)
        planes = [blocks[k] for k in np.flatnonzero(classes == number)]
        found, _ = coder.search(planes, super_codebook.exhaustive(), thousandths(weights[number]))
        indices = torch.stack([as_tensor(grid) for grid in found]).to(backend.device, torch.int64)
        grids = Grids(indices, design.offsets, design.codebook_size, design.side, number)
        columns.append(
            (*grids.inputs(grids.places(torch.arange(indices.numel(), device=backend.device))), indices.flatten())
        )
    return [torch.cat(column) for column in zip(*columns, strict=True)]


def _held_out_rates(model: Model, pictures: Sequence[Tensor], device: torch.device) -> dict[str, float]:
    crops = sample_crops(pictures, 4 << 20, 512, np.random.default_rng(0))
    rates = {}
    for name, method in (("bpp", "prior-vq"), ("vq_bpp", "vq")):
        streams = create_codec(method, model=model, device=device).encode(crops)
        rates[name] = 8 * sum(map(len, streams)) / sum(crop[0].numel() for crop in crops)
    return rates


def train_prior(
    images: TrainingImages,
    output: PathLike | None = None,
    *,
    codebook_size: int | None = None,
    model: PathLike | Model | None = None,
    rounds: int = 60,
    crops: int = 120,
    bfloat16: bool = False,
    held_out: float = 1 / 16,
    seed: int = 0,
    device: DeviceLike = None,
    force: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Train the prior of `prior-vq`, for one codebook and for all values of `rate_weight`.

    Args:
        images: A folder, or images in memory as `encode` takes them.
        output: The model file to write, with a plot of the losses beside it. Each round writes `output`.checkpoint, and
            the same call resumes from that.
        codebook_size: Of the bundled codebook to train for. By default 256.
        model: A model whose codebook to train for, in place of a bundled one. Its blocks may have any size.
        rounds: A round encodes random crops under the prior as it stands, and then trains on those choices.
        crops: Of 32×32 blocks, for each process in a round.
        bfloat16: Train under autocast, which is quicker on a processor that has instructions for it.
        held_out: The share of the images that are not trained on, and only measure the result.
        seed: Of every random choice.
        device: Where it trains.
        force: Overwrite `output`.
        progress: Show a progress bar.

    Returns:
        A `TrainingResult`, whose model holds both the codebook and the prior.

    Raises:
        OptionError: An argument is out of range.
        TrainingError: There are no images, or the checkpoint is of another run.
        FileError: `output` exists, or cannot be written.

    Example:
        >>> model = train_prior("photos", rounds=1, crops=4, progress=False).model
        >>> smvq_torch.info(smvq_torch.encode(torch.rand(1, 8, 8), "prior-vq", model=model)[0])["format"]
        4
    """
    check_counts(rounds=rounds, crops=crops, seed=seed)
    base = base_model("prior-vq", codebook_size, model)
    super_codebooks = {kind: super_codebook_of(base, kind, None) for kind in KINDS}
    block = block_size(base)
    weights = [min(weight * block**2 // FAST_BLOCK**2, int(OPTIONS["rate_weight"].high)) for weight in RATE_WEIGHTS]
    with (
        distributed.joined(device) as own_device,
        torch.enable_grad(),
        training_run(output, force, progress, images, model) as run,
    ):
        pictures = load_pictures(images)
        backend = create_codec(
            "vq", device=own_device, backend="numba" if own_device.type == "cpu" else "torch"
        ).kernels()
        kept, held = hold_out(pictures, held_out)
        planes = planes_by_kind([picture for picture in kept if picture.numel()] or pictures)
        with torch.random.fork_rng(devices=[]), host_floats():
            torch.default_generator.manual_seed(seed)
            networks = {
                kind: PriorNetwork(design_for(len(super_codebooks[kind].words), len(weights))) for kind in KINDS
            }
            for kind, network in networks.items():
                network.start_from(principal_components(torch.from_numpy(super_codebooks[kind].pixels)))
        both = nn.ModuleDict(networks).to(own_device)
        shared = {kind: distributed.data_parallel(networks[kind]) for kind in KINDS}
        optimisers = {
            kind: torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True)
            for kind, network in networks.items()
        }

        def train(kind: str, number: int) -> float:
            random = np.random.default_rng([seed, number, KINDS.index(kind), distributed.rank()])
            count = crops if kind == "luma" else -(-crops // _CHROMA_SHARE)
            cut = [random_crop(planes[kind] or planes["luma"], kind, _SIDE * block, random) for _ in range(count)]
            samples = _samples(networks[kind], torch.stack(cut), super_codebooks[kind], weights, backend)
            batches = torch.from_numpy(random.permutation(len(samples[0]))).to(own_device).split(_BATCH)
            losses = []
            for step, batch in enumerate(batches, number * len(batches)):
                share = min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / (rounds * len(batches)))
                optimisers[kind].param_groups[0]["lr"] = _LEARNING_RATE * share
                with torch.autocast(own_device.type, torch.bfloat16, bfloat16):
                    loss = shared[kind](*(column[batch] for column in samples)).mean()
                optimisers[kind].zero_grad()
                loss.backward()
                with host_defaults():
                    optimisers[kind].step()
                losses.append(loss.detach())
            return float(torch.stack(losses).mean())

        settings = {"set of images": fingerprint(pictures), "seed": seed, "codebook": base.hash.hex()}
        checkpoint = Checkpoint(
            run.checkpoint, both, list(optimisers.values()), settings | {"held-out share": held_out}
        )
        history = run.loop(checkpoint, rounds, "round", lambda number: {kind: train(kind, number) for kind in KINDS})
        tensors = base.tensors | in_format(OPEN_FORMAT) | {TRAINED_WEIGHTS: np.array(weights, np.int32)}
        for kind, network in networks.items():
            tensors |= integer_copy(network.design, network.named_parameters()).tensors(f"{kind}.prior.")
        trained = Model(tensors, "the trained model")
        return run.finish(TrainingResult(trained, history, _held_out_rates(trained, held, own_device)), "round")
