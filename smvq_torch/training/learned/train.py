"""`train_learned`."""

from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.errors import OptionError
from smvq_torch.files import PathLike
from smvq_torch.learned.model import parse_learned
from smvq_torch.models.store import Model, bundled_model, load_model
from smvq_torch.runtime import distributed
from smvq_torch.runtime.devices import DeviceLike, usable_device, working_device
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import Source, check_counts, fingerprint, hold_out, load_pictures, sample_crops
from smvq_torch.training.learned.float_model import Architecture, FloatModel
from smvq_torch.training.learned.trainer import Trainer
from smvq_torch.training.run import Run, TrainingResult


def _measure(model: Model, pictures: list[Tensor], device: torch.device) -> dict[str, float]:
    from smvq_torch.evaluation.metrics import psnr

    crops = sample_crops(pictures, 4 << 20, 512, np.random.default_rng(0))
    codec = create_codec("learned", model=model, device=device)
    streams = codec.encode(crops)
    return {
        "bpp": float(np.mean([8 * len(stream) / crop[0].numel() for stream, crop in zip(streams, crops, strict=True)])),
        "psnr": float(np.mean([psnr(a, b.cpu()) for a, b in zip(crops, codec.decode(streams), strict=True)])),
    }


def train_learned(
    images: Source,
    output: PathLike | None = None,
    *,
    rounds: int = 200,
    fine_tune: bool = False,
    model: PathLike | Model | None = None,
    architecture: Architecture | None = None,
    crops: int = 128,
    held_out: float = 1 / 16,
    seed: int = 0,
    device: DeviceLike = None,
    force: bool = False,
    keep_checkpoint: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Train a model for `learned` on a folder, or on images in memory.

    Each round codes `crops` random crops in each process, and learns from them. Training starts from nothing, from the
    bundled model with `fine_tune`, or from `model`. With `output` it writes the model there and a plot of the losses
    beside it, and resumes from `output`.checkpoint if that exists.
    """
    check_counts(rounds=rounds, crops=crops, seed=seed)
    start = load_model(model) if model is not None else bundled_model("learned-1") if fine_tune else None
    if start is not None and architecture is not None:
        raise OptionError(
            "architecture contradicts fine-tuning, which keeps the sizes of the model that it starts from"
        )
    base = None if start is None else parse_learned(start)
    sizes = Architecture.of(base) if base else architecture or Architecture()
    with distributed.joined(working_device(usable_device(device))) as own_device, torch.enable_grad():
        run = Run(output, force, progress)
        pictures, held = hold_out(load_pictures(images, least_side=32), held_out)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            trained = FloatModel(sizes)
        if base:
            trained.restore(base)
        trainer = Trainer(trained, create_codec("learned", device=own_device).kernels(), crops, fresh=base is None)
        settings = {
            "set of images": fingerprint(pictures),
            "seed": seed,
            "architecture": asdict(sizes),
            "starting model": start and start.hash.hex(),
        }
        checkpoint = Checkpoint(run.checkpoint, trained, trainer.optimiser, settings)
        history = run.loop(checkpoint, rounds, "round", lambda number: trainer.run(pictures, number, rounds, seed))
        if base is None:
            trained.sort_bases()
        final = trained.export()
        return run.finish(TrainingResult(final, history, _measure(final, held, own_device)), "round", keep_checkpoint)
