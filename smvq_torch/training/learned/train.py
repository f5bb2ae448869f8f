"""`train_learned`."""

import dataclasses
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.errors import OptionError
from smvq_torch.files import PathLike
from smvq_torch.learned.codec import DEFAULT_MODEL
from smvq_torch.learned.model import FAST, has_path, parse_learned
from smvq_torch.models.store import Model, bundled_model, load_model
from smvq_torch.runtime.devices import distributed
from smvq_torch.runtime.devices.choice import DeviceLike
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import Source, check_counts, fingerprint, hold_out, load_pictures, sample_crops
from smvq_torch.training.learned.emphasis import weighting_tensors
from smvq_torch.training.learned.float_model import LIGHT, Architecture, FloatModel
from smvq_torch.training.learned.trainer import Start, Trainer
from smvq_torch.training.run import Run, TrainingResult


def _measure(model: Model, fast: bool, pictures: list[Tensor], device: torch.device) -> dict[str, float]:
    from smvq_torch.evaluation.metrics import psnr

    crops = sample_crops(pictures, 4 << 20, 512, np.random.default_rng(0))
    codec = create_codec("learned", model=model, tune="psnr", fast_decode=fast, device=device)
    streams = codec.encode(crops)
    return {
        "bpp": float(np.mean([8 * len(stream) / crop[0].numel() for stream, crop in zip(streams, crops, strict=True)])),
        "psnr": float(np.mean([psnr(a, b.cpu()) for a, b in zip(crops, codec.decode(streams), strict=True)])),
    }


def _starting_point(
    start: Model | None, architecture: Architecture | None, fast: bool, upgrade: bool, seed: int
) -> tuple[FloatModel, Start]:
    if start is None and (fast or upgrade):
        raise OptionError(
            f"{'fast_decode' if fast else 'upgrade'} needs a model to start from: pass model or fine_tune"
        )
    base = None if start is None else parse_learned(start, fast and has_path(start, fast))
    if base is not None and fast and base.generation == 1:
        raise OptionError("a first-generation model cannot have a path for fast_decode; upgrade it first")
    new_path = start is not None and not has_path(start, fast)
    if base is not None and architecture is not None and not new_path:
        raise OptionError(
            "architecture contradicts fine-tuning, which keeps the sizes of the model that it starts from"
        )
    sizes = architecture or (Architecture() if base is None else Architecture.of(base))
    if base is not None and new_path:
        sizes = _light_sizes(architecture or LIGHT, Architecture.of(base))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        trained = FloatModel(dataclasses.replace(sizes, generation=2) if upgrade else sizes)
    if base is None:
        return trained, Start.NOTHING
    if new_path:
        trained.borrow_entries(base)
        return trained, Start.ENTRIES
    trained.restore(base)
    return trained, Start.EVERYTHING if base.generation == trained.sizes.generation else Start.FIRST_GENERATION


def _light_sizes(wanted: Architecture, main: Architecture) -> Architecture:
    """A new light path borrows the main path's bases, and is coded as it is."""
    bases = {name: min(getattr(wanted, name), getattr(main, name)) for name in ("luma_bases", "chroma_bases")}
    return dataclasses.replace(
        wanted, **bases, rate_weight=main.rate_weight, chroma_step=main.chroma_step, generation=2
    )


def with_path(model: Model | None, path: Model, fast: bool) -> Model:
    """`model`, with the main path of `path` in place of its own main or light one."""
    tensors = {} if model is None else model.tensors
    kept = {name: tensor for name, tensor in tensors.items() if name.startswith(FAST) != fast}
    shared = {"format", *weighting_tensors()}
    own = {FAST * (fast and name not in shared) + name: path.tensors[name] for name in path.tensors}
    return Model(
        kept | {name: own[name] for name in own if not name.startswith(FAST * (1 + fast))}, "the trained model"
    )


def train_learned(
    images: Source,
    output: PathLike | None = None,
    *,
    rounds: int = 200,
    fine_tune: bool = False,
    model: PathLike | Model | None = None,
    architecture: Architecture | None = None,
    crops: int = 128,
    fast_decode: bool = False,
    upgrade: bool = False,
    held_out: float = 1 / 16,
    seed: int = 0,
    device: DeviceLike = None,
    force: bool = False,
    keep_checkpoint: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Train a model for `learned` on a folder, or on images in memory.

    Each round codes `crops` random crops in each process, and learns from them. Training starts from nothing, from the
    bundled model with `fine_tune`, or from `model`, whose generation it keeps unless you `upgrade` it. `fast_decode`
    trains the starting model's light path, or gives it one, and leaves its main path as it is.

    With `output` it writes the model there and a plot of the losses beside it, and resumes from `output`.checkpoint if
    that exists.
    """
    check_counts(rounds=rounds, crops=crops, seed=seed)
    start = load_model(model) if model is not None else bundled_model(DEFAULT_MODEL) if fine_tune else None
    trained, known = _starting_point(start, architecture, fast_decode, upgrade, seed)
    with distributed.joined(device) as own_device, torch.enable_grad():
        run = Run(output, force, progress)
        pictures, held = hold_out(load_pictures(images, least_side=32), held_out)
        trainer = Trainer(trained, create_codec("learned", device=own_device).kernels(), crops, known)
        settings = {
            "set of images": fingerprint(pictures),
            "seed": seed,
            "architecture": asdict(trained.sizes),
            "starting model": start and start.hash.hex(),
        }
        checkpoint = Checkpoint(run.checkpoint, trained, trainer.optimiser, settings)
        history = run.loop(checkpoint, rounds, "round", lambda number: trainer.run(pictures, number, rounds, seed))
        if known is not Start.EVERYTHING:
            trained.sort_bases()
        final = with_path(start, trained.export(), fast_decode)
        return run.finish(
            TrainingResult(final, history, _measure(final, fast_decode, held, own_device)), "round", keep_checkpoint
        )
