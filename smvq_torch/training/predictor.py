"""`train_predictor`: Zhang's variance predictor, trained in float and stored in integers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.api import create_codec
from smvq_torch.errors import OptionError, TrainingError
from smvq_torch.files import PathLike
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import OPTIONS
from smvq_torch.published import variance
from smvq_torch.published.kernels import Backend
from smvq_torch.published.methods.nn_smvq import FITTED_WINDOW, read_predictor
from smvq_torch.published.model import KINDS, model_for
from smvq_torch.published.predictor import MOST_HIDDEN, VariancePredictor, predictor_tensors
from smvq_torch.published.super_codebook import SuperCodebook, super_codebook_of
from smvq_torch.runtime.devices import distributed
from smvq_torch.runtime.devices.choice import DeviceLike, host_defaults
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import (
    Source,
    check_counts,
    fingerprint,
    hold_out,
    load_pictures,
    planes_by_kind,
    sample_planes,
)
from smvq_torch.training.run import Run, TrainingResult
from smvq_torch.waves.blocks import to_blocks
from smvq_torch.waves.schedule import grid_of

_BATCH, _STEPS_AT_LEAST, _LEAST_BLOCKS = 1024, 50, 64
_PIXELS = 16 << 20
_BIT_WORTH = 100  # squared error, in fitting window_before


class PredictorSamples(NamedTuple):
    inputs: Tensor  # int16 (n, 17)
    deviation: Tensor  # (n,): the square root of the source block's variance
    neighbours: Tensor  # (n,): the mean variance of the two decoded neighbours


def samples_of(planes: Sequence[Tensor], super_codebook: SuperCodebook, backend: Backend) -> PredictorSamples:
    """Every block with an upper and a left neighbour, those being replaced by their nearest codewords."""
    parts = []
    for plane in planes:
        blocks = to_blocks(plane, 4).to(backend.device)
        index = backend.to_host(backend.search_all(super_codebook.exhaustive(), blocks)).reshape(
            grid_of(plane.shape, 4)
        )
        upper, left = (
            torch.from_numpy(super_codebook.pixels[words.ravel()]) for words in (index[:-1, 1:], index[1:, :-1])
        )
        inner = blocks.cpu().view(*index.shape, 16)[1:, 1:].flatten(0, 1)
        source, above, beside = (
            b.flatten(1).float().sub(b.flatten(1).float().mean(1, True)).square().mean(1) for b in (inner, upper, left)
        )
        parts.append((variance.predictor_inputs(upper, left).short(), source.sqrt(), (above + beside) / 2))
    return PredictorSamples(*(torch.cat(column).to(backend.device) for column in zip(*parts, strict=True)))


def predictor_errors(model: Model, samples: PredictorSamples) -> dict[str, float]:
    """Root-mean-square errors in the variance and in its square root, beside those of the neighbours' mean variance."""
    predictor = read_predictor(model, "luma")
    variances = torch.cat([variance.predict_variance(predictor, part) for part in samples.inputs.split(1 << 16)])
    predicted = variances.float() / 256
    errors = {}
    for name, guess in (("predictor", predicted), ("neighbours", samples.neighbours)):
        errors[f"{name}_variance_error"] = float((guess - samples.deviation.square()).square().mean().sqrt())
        errors[f"{name}_deviation_error"] = float((guess.sqrt() - samples.deviation).square().mean().sqrt())
    return errors


def _fit_window(tensors: dict[str, np.ndarray], planes: Sequence[Tensor], device: torch.device) -> int:
    """The window_before with the least D + λR, in real streams at the method's defaults."""
    sources = [plane[None] for plane in planes]

    def cost(before: int) -> int:
        codec = create_codec("nn-smvq", model=Model(tensors | _window(before)), entropy="fixed", device=device)
        streams = codec.encode(sources)
        error = sum(
            int((a.int() - b.cpu()).square().sum()) for a, b in zip(sources, codec.decode(streams), strict=True)
        )
        return error + _BIT_WORTH * 8 * sum(map(len, streams))

    return min(range(6, FITTED_WINDOW, 4), key=cost)


def _window(before: int) -> dict[str, np.ndarray]:
    return {"window_before": np.array([before], np.int32)}


def train_predictor(
    images: Source,
    output: PathLike | None = None,
    *,
    codebook_size: int | None = None,
    model: PathLike | Model | None = None,
    epochs: int = 20,
    hidden: int = 32,
    held_out: float = 0.1,
    seed: int = 0,
    device: DeviceLike = None,
    force: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Train the variance predictor of `nn-smvq`, for one codebook.

    Args:
        images: A folder, or images in memory as `encode` takes them.
        output: The model file to write, with a plot of the losses beside it. Each epoch writes `output`.checkpoint, and
            the same call resumes from that.
        codebook_size: Of the bundled codebook to train for. By default 256.
        model: A model whose codebook to train for, in place of a bundled one.
        epochs: Passes over the blocks.
        hidden: The size of the hidden layer, at most 256.
        held_out: The share of the images that are not trained on, and only measure the result.
        seed: Of every random choice.
        device: Where it trains.
        force: Overwrite `output`.
        progress: Show a progress bar.

    Returns:
        A `TrainingResult`, whose model holds both the codebook and the predictor.

    Raises:
        OptionError: An argument is out of range.
        TrainingError: There are too few blocks, or the checkpoint is of another run.
        FileError: `output` exists, or cannot be written.

    Example:
        >>> len(train_predictor("photos", epochs=1, hidden=4, progress=False).history)
        1
    """
    check_counts(epochs=epochs, hidden=hidden, seed=seed)
    if hidden > MOST_HIDDEN:
        raise OptionError(f"hidden must be at most {MOST_HIDDEN}, not {hidden}")
    size = 256 if codebook_size is None else OPTIONS["codebook_size"].check(codebook_size)
    base = model_for("nn-smvq", size, None, None if model is None else load_model(model), codebook_size is not None)
    with distributed.joined(device) as own_device, torch.enable_grad():
        run, backend = Run(output, force, progress), create_codec("smvq", device=own_device).kernels()
        pictures, random = load_pictures(images), np.random.default_rng(seed)
        kept, held = map(planes_by_kind, hold_out(pictures, held_out))

        def gather(planes: dict[str, list[Tensor]], kind: str, pixels: int) -> PredictorSamples:
            return samples_of(
                sample_planes(planes[kind] or planes["luma"], pixels, 256, random),
                super_codebook_of(base, kind, None),
                backend,
            )

        training = {kind: gather(kept, kind, _PIXELS // (1 if kind == "luma" else 4)) for kind in KINDS}
        if len(training["chroma"].inputs) < _LEAST_BLOCKS:
            training["chroma"] = training["luma"]
        testing = gather(held, "luma", _PIXELS // 2)
        if len(training["luma"].inputs) < _LEAST_BLOCKS or not len(testing.inputs):
            raise TrainingError(
                f"too few blocks: {len(training['luma'].inputs)} to train on, where {_LEAST_BLOCKS} are the least, "
                f"and {len(testing.inputs)} held out"
            )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            predictors = {kind: VariancePredictor(hidden) for kind in KINDS}
        both = nn.ModuleDict(predictors).to(own_device)
        networks = {kind: distributed.data_parallel(predictors[kind]) for kind in KINDS}
        optimiser = torch.optim.Adam(both.parameters(), fused=True)

        def epoch(number: int) -> dict[str, float]:
            optimiser.param_groups[0]["lr"] = 0.006 * (0.51 + 0.5 * math.cos(math.pi * number / epochs))
            losses: dict[str, list[Tensor]] = {kind: [] for kind in KINDS}
            for kind, samples in training.items():
                order = np.random.default_rng([seed, number]).permutation(len(samples.inputs))
                order = np.resize(order, (max(_STEPS_AT_LEAST, len(order) // _BATCH), _BATCH))
                for batch in torch.from_numpy(order[:, distributed.rank() :: distributed.world_size()]).to(own_device):
                    loss = (networks[kind](samples.inputs[batch]) - samples.deviation[batch]).square().mean()
                    optimiser.zero_grad()
                    loss.backward()
                    with host_defaults():
                        optimiser.step()
                    losses[kind].append(loss.detach())
            with torch.no_grad():
                error = (predictors["luma"](testing.inputs) - testing.deviation).square().mean()
            return {"training": float(torch.stack(losses["luma"]).mean()), "held-out": float(error)}

        settings = {"set of images": fingerprint(pictures), "seed": seed, "codebook": base.hash.hex()}
        settings |= {"hidden size": hidden, "held-out share": held_out}
        history = run.loop(Checkpoint(run.checkpoint, both, [optimiser], settings), epochs, "epoch", epoch)
        tensors = (
            base.tensors
            | predictor_tensors(predictors["luma"], "luma")
            | predictor_tensors(predictors["chroma"], "chroma")
        )
        tensors |= _window(_fit_window(tensors, sample_planes(kept["luma"], 4 << 20, 256, random), own_device))
        trained = Model(tensors, "the trained model")
        return run.finish(TrainingResult(trained, history, predictor_errors(trained, testing)), "epoch")
