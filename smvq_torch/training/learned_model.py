"""`train_learned`, which runs one of the trainers in `learned/training/` on a set of images."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import PathLike
from smvq_torch.api import create_codec
from smvq_torch.learned import codec
from smvq_torch.learned.training.blocks.float_model import BlockArchitecture
from smvq_torch.learned.training.choice import choose_trainer
from smvq_torch.learned.training.frozen.float_model import Architecture
from smvq_torch.learned.training.protocol import Trainer, TrainOptions
from smvq_torch.models.store import Model, load_model
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import TrainingImages, check_counts, fingerprint, hold_out, load_pictures, measured_crops
from smvq_torch.training.run import History, Run, TrainingResult, training_run

_LEAST_SIDE = 32  # a smaller picture is left out


def _measure(model: Model, fast: bool, pictures: list[Tensor], device: torch.device) -> dict[str, float]:
    """Return the model's mean bpp and PSNR on held-out pictures."""
    from smvq_torch.evaluation.metrics import psnr

    crops = measured_crops(pictures)
    measured = create_codec("learned", model=model, tune="psnr", fast_decode=fast, device=device)
    streams = measured.encode(crops)
    decoded = measured.decode(streams)
    rates = [8 * len(stream) / crop[0].numel() for stream, crop in zip(streams, crops, strict=True)]
    psnrs = [psnr(crop, image.cpu()) for crop, image in zip(crops, decoded, strict=True)]
    return {"bpp": float(np.mean(rates)), "psnr": float(np.mean(psnrs))}


def fit(trainer: Trainer, run: Run, pictures: list[Tensor], rounds: int, options: TrainOptions) -> History:
    """Run the rounds, from the last checkpoint if there is one."""
    settings = {
        "set of images": fingerprint(pictures),
        "seed": options.seed,
        "architecture": trainer.architecture,
        "starting model": None if options.start is None else options.start.hash.hex(),
    }
    checkpoint = Checkpoint(run.checkpoint, trainer.module, trainer.optimisers, settings)

    def run_round(number: int) -> dict[str, float]:
        return trainer.run_round(pictures, number, rounds, options.seed)

    return run.loop(checkpoint, rounds, "round", run_round)


def train_learned(
    images: TrainingImages,
    output: PathLike | None = None,
    *,
    rounds: int = 200,
    fine_tune: bool = False,
    model: PathLike | Model | None = None,
    architecture: Architecture | BlockArchitecture | None = None,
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
    """Train a model for the method `learned`, from nothing or from another model, whose generation it keeps.

    Args:
        images: A folder, or images in memory as `encode` takes them. Each must be at least 32 pixels on a side.
        output: The model file to write, with a plot of the losses beside it. Each round writes `output`.checkpoint,
            and the same call resumes from that.
        rounds: How many times it codes random crops and learns from them. From nothing it wants some hundreds.
        fine_tune: Start from the default bundled model.
        model: Start from this model: a path, a bundled model's name, or a model.
        architecture: The sizes of a model that starts from nothing. A `BlockArchitecture` makes one of the third
            generation, and an `Architecture` one of the first two.
        crops: How many crops each process codes in a round.
        fast_decode: Train only what `fast_decode` adds to the starting model: the light filter, or in the second
            generation the light path, which a model may lack until then.
        upgrade: Turn a first-generation `model` into a second-generation one.
        held_out: The share of the images that are not trained on, and only measure the result.
        seed: Of every random choice.
        device: Where the gradient steps run.
        force: Overwrite `output`.
        keep_checkpoint: Keep the checkpoint at the end, to train for more rounds later.
        progress: Show a progress bar.

    Returns:
        The model, each round's losses, and `bpp` and `psnr` on the held-out images.

    Raises:
        OptionError: An argument is out of range, or contradicts another.
        TrainingError: There are no usable images, or the checkpoint is of another run.
        ModelError: The starting model is damaged, or is not one for `learned`.
        FileError: `output` exists, or cannot be written.

    Example:
        >>> result = train_learned("photos", rounds=1, crops=2, fine_tune=True, fast_decode=True, progress=False)
        >>> sorted(result.held_out)
        ['bpp', 'psnr']
    """
    check_counts(rounds=rounds, crops=crops, seed=seed)
    if model is None and fine_tune:
        # The arguments of the second generation's trainer keep their meaning.
        is_for_second = upgrade or isinstance(architecture, Architecture)
        model = "learned-2" if is_for_second else codec.DEFAULT_MODEL
    start = None if model is None else load_model(model)
    with (
        distributed.joined(device) as own_device,
        torch.enable_grad(),
        training_run(output, force, progress, images, model) as run,
    ):
        options = TrainOptions(start, crops, fast_decode, upgrade, seed, own_device)
        trainer = choose_trainer(options, architecture)
        pictures, held = hold_out(load_pictures(images, least_side=_LEAST_SIDE), held_out)
        history = fit(trainer, run, pictures, rounds, options)
        final = trainer.finish()
        result = TrainingResult(final, history, _measure(final, fast_decode, held, own_device))
        return run.finish(result, "round", keep_checkpoint)
