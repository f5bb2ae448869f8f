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
    CHROMA_SHARE,
    TrainingImages,
    check_counts,
    fingerprint,
    hold_out,
    load_pictures,
    measured_crops,
    planes_by_kind,
)
from smvq_torch.training.run import TrainingResult, base_model, training_run

_SIDE = 32  # of a crop, in blocks
_CLASSES = (0, 0, *range(len(RATE_WEIGHTS)))  # each crop's λ in turn. 0 is the default, and gets more crops.
_BATCH = 1024
_LEARNING_RATE = 5e-3
_WARM_UP_STEPS = 100
_BETAS = (0.9, 0.98)
_WEIGHT_DECAY = 0.01
# How a crop is varied, so that a few hundred photographs go a long way. Half of the crops get each change.
_SCALES = (0.7, 1.6)
_CONTRASTS = (0.7, 1.15)
_MOST_OFFSET = {"luma": 20, "chroma": 6}  # in pixel levels
_MOST_NOISE = {"luma": 4, "chroma": 1}  # likewise
_MID_GREY = 128


def random_crop(planes: Sequence[Tensor], kind: str, side: int, random: np.random.Generator) -> Tensor:
    """Return a varied crop of one of the planes, uint8 (side, side). A plane that is too small is stretched."""

    def half_the_time() -> bool:
        return random.random() < 0.5

    plane = planes[int(random.integers(len(planes)))]
    taken = round(side * random.uniform(*_SCALES)) if half_the_time() else side
    height, width = plane.shape
    top = random.integers(max(height - taken, 0) + 1)
    left = random.integers(max(width - taken, 0) + 1)
    crop = plane[top : top + taken, left : left + taken].float()
    if crop.shape != (side, side):
        crop = F.interpolate(crop[None, None], (side, side), mode="bicubic", antialias=True)[0, 0]
    crop = crop.flip([dim for dim in (0, 1) if half_the_time()])
    if half_the_time():
        contrast = random.uniform(*_CONTRASTS)
        offset = random.uniform(-_MOST_OFFSET[kind], _MOST_OFFSET[kind])
        crop = (crop.T - _MID_GREY) * contrast + _MID_GREY + offset
    if half_the_time():
        noise = torch.from_numpy(random.standard_normal((side, side), np.float32))
        crop = crop + noise * _MOST_NOISE[kind] * random.random()
    return crop.round().clamp(0, 255).to(torch.uint8)


def _samples(
    network: PriorNetwork, crops: Tensor, super_codebook: SuperCodebook, weights: Sequence[int], backend: Backend
) -> list[Tensor]:
    """Encode the crops under the prior as it stands, and return each block's neighbours, class and index."""
    prior = integer_copy(network.design, network.named_parameters())
    design = network.design
    block = super_codebook.pixels.shape[1]
    blocks = to_blocks(crops, block).view(len(crops), _SIDE, _SIDE, block**2)
    coder_class = load(CODERS[backend.name])
    columns = []
    classes = np.resize(_CLASSES, len(crops))
    for number in np.unique(classes).tolist():
        coder = coder_class(prior, backend.device, number)
        planes = [blocks[k] for k in np.flatnonzero(classes == number)]
        found, _ = coder.search(planes, super_codebook.exhaustive(), thousandths(weights[number]))
        indices = torch.stack([as_tensor(grid) for grid in found]).to(backend.device, torch.int64)
        grids = Grids(indices, design.offsets, design.codebook_size, design.side, number)
        places = grids.places(torch.arange(indices.numel(), device=backend.device))
        neighbours, positions = grids.inputs(places)
        columns.append((neighbours, positions, indices.flatten()))
    return [torch.cat(column) for column in zip(*columns, strict=True)]


def _new_networks(super_codebooks: dict[str, SuperCodebook], classes: int, seed: int) -> dict[str, PriorNetwork]:
    """Return an untrained network for each kind of plane, which starts from its codebook's principal components."""
    with torch.random.fork_rng(devices=[]), host_floats():
        torch.default_generator.manual_seed(seed)
        networks = {kind: PriorNetwork(design_for(len(super_codebooks[kind].words), classes)) for kind in KINDS}
        for kind, network in networks.items():
            codebook = torch.from_numpy(super_codebooks[kind].pixels)
            network.start_from(principal_components(codebook))
    return networks


def _learning_rate(step: int, steps: int) -> float:
    """Return the rate at one of so many steps. It rises during the warm-up, and falls in a straight line to 0."""
    warm_up = min((step + 1) / _WARM_UP_STEPS, 1)
    share = warm_up * (1 - step / steps)
    return _LEARNING_RATE * share


def _held_out_rates(model: Model, pictures: Sequence[Tensor], device: torch.device) -> dict[str, float]:
    """Return the bits per pixel of `prior-vq` on held-out pictures, and those of `vq`."""
    crops = measured_crops(pictures)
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
    most_weight = int(OPTIONS["rate_weight"].high)
    # A block's squared error grows with its area, so λ does too.
    weights = [min(weight * block**2 // FAST_BLOCK**2, most_weight) for weight in RATE_WEIGHTS]
    with (
        distributed.joined(device) as own_device,
        torch.enable_grad(),
        training_run(output, force, progress, images, model) as run,
    ):
        pictures = load_pictures(images)
        backend_name = "numba" if own_device.type == "cpu" else "torch"
        backend = create_codec("vq", device=own_device, backend=backend_name).kernels()
        kept, held = hold_out(pictures, held_out)
        planes = planes_by_kind([picture for picture in kept if picture.numel()] or pictures)
        networks = _new_networks(super_codebooks, classes=len(weights), seed=seed)
        both = nn.ModuleDict(networks).to(own_device)
        shared = {kind: distributed.data_parallel(networks[kind]) for kind in KINDS}
        optimisers = {
            kind: torch.optim.AdamW(network.parameters(), betas=_BETAS, weight_decay=_WEIGHT_DECAY, fused=True)
            for kind, network in networks.items()
        }

        def train(kind: str, number: int) -> float:
            random = np.random.default_rng([seed, number, KINDS.index(kind), distributed.rank()])
            count = crops if kind == "luma" else -(-crops // CHROMA_SHARE)
            sources = planes[kind] or planes["luma"]
            cut = [random_crop(sources, kind, _SIDE * block, random) for _ in range(count)]
            samples = _samples(networks[kind], torch.stack(cut), super_codebooks[kind], weights, backend)
            order = torch.from_numpy(random.permutation(len(samples[0]))).to(own_device)
            batches = order.split(_BATCH)
            optimiser = optimisers[kind]
            losses = []
            for step, batch in enumerate(batches, start=number * len(batches)):
                optimiser.param_groups[0]["lr"] = _learning_rate(step, steps=rounds * len(batches))
                inputs = [column[batch] for column in samples]
                with torch.autocast(own_device.type, torch.bfloat16, enabled=bfloat16):
                    loss = shared[kind](*inputs).mean()
                optimiser.zero_grad()
                loss.backward()
                with host_defaults():
                    optimiser.step()
                losses.append(loss.detach())
            return float(torch.stack(losses).mean())

        def run_round(number: int) -> dict[str, float]:
            return {kind: train(kind, number) for kind in KINDS}

        settings = {
            "set of images": fingerprint(pictures),
            "seed": seed,
            "codebook": base.hash.hex(),
            "held-out share": held_out,
        }
        checkpoint = Checkpoint(run.checkpoint, both, list(optimisers.values()), settings)
        history = run.loop(checkpoint, rounds, "round", run_round)
        tensors = base.tensors | in_format(OPEN_FORMAT) | {TRAINED_WEIGHTS: np.array(weights, np.int32)}
        for kind, network in networks.items():
            tensors |= integer_copy(network.design, network.named_parameters()).tensors(f"{kind}.prior.")
        trained = Model(tensors, "the trained model")
        result = TrainingResult(trained, history, held_out=_held_out_rates(trained, held, own_device))
        return run.finish(result, "round")
