"""`train_predictor`: Zhang's variance predictor or a user's, trained in float and stored in integers."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike, host_defaults
from smvq_torch._runtime.files import PathLike
from smvq_torch.api import create_codec
from smvq_torch.errors import OptionError, TrainingError
from smvq_torch.methods.common.any_predictor import PredictorLike, as_stored, predict, read_predictor, with_predictor
from smvq_torch.methods.common.model import KINDS, block_size
from smvq_torch.methods.common.predictor import MOST_HIDDEN, VariancePredictor
from smvq_torch.methods.common.super_codebook import SuperCodebook, super_codebook_of
from smvq_torch.methods.nn_smvq import FITTED_WINDOW
from smvq_torch.models.store import Model
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import grid_of
from smvq_torch.side_match.states import FAST_BLOCK
from smvq_torch.training.checkpoint import Checkpoint
from smvq_torch.training.data import (
    CHROMA_SHARE,
    TrainingImages,
    check_counts,
    fingerprint,
    hold_out,
    load_pictures,
    planes_by_kind,
    sample_planes,
)
from smvq_torch.training.run import History, Run, TrainingResult, base_model, training_run

_BATCH = 1024
_LEAST_STEPS = 50  # in an epoch
_LEAST_BLOCKS = 64
_LEARNING_RATE = 0.006
_TRAINING_PIXELS = 16 << 20
_HELD_OUT_PIXELS = 8 << 20
_MEASURED_AT_ONCE = 1 << 13
# For fitting window_before: how many pixels are coded, which values are tried, and the squared error of a bit (λ).
_WINDOW_PIXELS = 4 << 20
_WINDOW_CHOICES = range(6, FITTED_WINDOW, 4)
_BIT_WORTH = 100


class PredictorSamples(NamedTuple):
    upper: Tensor  # uint8 (n, b, b)
    left: Tensor
    deviation: Tensor  # (n,): the square root of the source block's variance
    neighbours: Tensor  # (n,): the mean variance of the two decoded neighbours


def _variances(blocks: Tensor) -> Tensor:
    pixels = blocks.flatten(1).float()
    return (pixels - pixels.mean(1, keepdim=True)).square().mean(1)


def samples_of(planes: Sequence[Tensor], super_codebook: SuperCodebook, backend: Backend) -> PredictorSamples:
    """Return a sample for each block that has an upper and a left neighbour. Those become their nearest codewords."""
    parts = []
    block = super_codebook.pixels.shape[1]
    for plane in planes:
        blocks = to_blocks(plane, block).to(backend.device)
        index = backend.to_host(backend.search_all(super_codebook.exhaustive(), blocks))
        index = index.reshape(grid_of(plane.shape, block))
        upper = torch.from_numpy(super_codebook.pixels[index[:-1, 1:].ravel()])
        left = torch.from_numpy(super_codebook.pixels[index[1:, :-1].ravel()])
        inner = blocks.cpu().view(*index.shape, block**2)[1:, 1:].flatten(0, 1)
        deviation = _variances(inner).sqrt()
        neighbours = (_variances(upper) + _variances(left)) / 2
        parts.append(PredictorSamples(upper, left, deviation, neighbours))
    columns = [torch.cat(column).to(backend.device) for column in zip(*parts, strict=True)]
    return PredictorSamples(*columns)


def _gather_samples(
    kept: dict[str, list[Tensor]],
    held_luma: list[Tensor],
    base: Model,
    backend: Backend,
    random: np.random.Generator,
) -> tuple[dict[str, PredictorSamples], PredictorSamples]:
    """Return the samples to train on, for each kind of plane, and the held-out samples of luma."""

    def gather(planes: list[Tensor], kind: str, pixels: int) -> PredictorSamples:
        return samples_of(sample_planes(planes, pixels, random), super_codebook_of(base, kind, None), backend)

    luma = gather(kept["luma"], "luma", _TRAINING_PIXELS)
    chroma = gather(kept["chroma"] or kept["luma"], "chroma", _TRAINING_PIXELS // CHROMA_SHARE)
    if len(chroma.upper) < _LEAST_BLOCKS:
        chroma = luma
    testing = gather(held_luma, "luma", _HELD_OUT_PIXELS)
    if len(luma.upper) < _LEAST_BLOCKS or not len(testing.upper):
        raise TrainingError(
            f"too few blocks: {len(luma.upper)} to train on, where {_LEAST_BLOCKS} are the least, "
            f"and {len(testing.upper)} held out"
        )
    return {"luma": luma, "chroma": chroma}, testing


def _predictions(predictor: PredictorLike, samples: PredictorSamples) -> Tensor:
    pairs = zip(samples.upper.split(_MEASURED_AT_ONCE), samples.left.split(_MEASURED_AT_ONCE), strict=True)
    return torch.cat([predictor(upper, left).float() for upper, left in pairs])


def predictor_errors(model: Model, samples: PredictorSamples) -> dict[str, float]:
    """Return the predictor's root-mean-square errors in the variance and in its square root.

    Beside them are the errors of a plain guess, the neighbours' mean variance.
    """
    predicted = _predictions(read_predictor(model, "luma"), samples).square()
    errors = {}
    for name, guess in (("predictor", predicted), ("neighbours", samples.neighbours)):
        errors[f"{name}_variance_error"] = float((guess - samples.deviation.square()).square().mean().sqrt())
        errors[f"{name}_deviation_error"] = float((guess.sqrt() - samples.deviation).square().mean().sqrt())
    return errors


def _fit_window(tensors: dict[str, np.ndarray], planes: Sequence[Tensor], device: torch.device) -> int:
    """Return the window_before with the least D + λR, in real streams at the method's defaults."""
    sources = [plane[None] for plane in planes]

    def cost(before: int) -> int:
        codec = create_codec("nn-smvq", model=Model(tensors | _window(before)), entropy="fixed", device=device)
        streams = codec.encode(sources)
        error = 0
        for source, decoded in zip(sources, codec.decode(streams), strict=True):
            error += int((source.int() - decoded.cpu()).square().sum())
        bits = 8 * sum(map(len, streams))
        return error + _BIT_WORTH * bits

    return min(_WINDOW_CHOICES, key=cost)


def _window(before: int) -> dict[str, np.ndarray]:
    return {"window_before": np.array([before], np.int32)}


def _fit(
    predictors: nn.ModuleDict,
    training: dict[str, PredictorSamples],
    testing: PredictorSamples,
    run: Run,
    settings: dict[str, Any],
    epochs: int,
    seed: int,
) -> History:
    """Fit each kind of plane's predictor to the standard deviations, by least squares."""
    networks = {kind: distributed.data_parallel(predictors[kind]) for kind in KINDS}
    optimiser = torch.optim.Adam(predictors.parameters(), fused=True)

    def epoch(number: int) -> dict[str, float]:
        decay = 0.51 + 0.5 * math.cos(math.pi * number / epochs)  # a cosine, down to a hundredth
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * decay
        losses: dict[str, list[Tensor]] = {kind: [] for kind in KINDS}
        predictors.train()
        for kind, samples in training.items():
            order = np.random.default_rng([seed, number]).permutation(len(samples.upper))
            steps = max(_LEAST_STEPS, len(order) // _BATCH)
            order = np.resize(order, (steps, _BATCH))
            share = order[:, distributed.rank() :: distributed.world_size()]
            for batch in torch.from_numpy(share).to(samples.upper.device):
                predicted = predict(networks[kind], samples.upper[batch], samples.left[batch])
                loss = (predicted - samples.deviation[batch]).square().mean()
                optimiser.zero_grad()
                loss.backward()
                with host_defaults():
                    optimiser.step()
                losses[kind].append(loss.detach())
        predictors.eval()
        with torch.no_grad():
            predicted = _predictions(partial(predict, predictors["luma"]), testing)
        error = (predicted - testing.deviation).square().mean()
        return {"training": float(torch.stack(losses["luma"]).mean()), "held-out": float(error)}

    checkpoint = Checkpoint(run.checkpoint, predictors, [optimiser], settings)
    return run.loop(checkpoint, epochs, "epoch", epoch)


def _is_trainable(predictor: PredictorLike) -> bool:
    return isinstance(predictor, nn.Module) and any(parameter.requires_grad for parameter in predictor.parameters())


def train_predictor(
    images: TrainingImages,
    output: PathLike | None = None,
    *,
    codebook_size: int | None = None,
    model: PathLike | Model | None = None,
    epochs: int = 20,
    hidden: int = 32,
    predictor: PredictorLike | None = None,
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
        predictor: A module of your own, in place of the paper's network: `(above, left)`, each (n, b, b), to standard
            deviations (n,). It is trained in place for luma, and a copy for chroma. One that has no parameters is
            taken as it is, and only the window is fitted.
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
    base = base_model("nn-smvq", codebook_size, model)
    if predictor is not None:
        as_stored(predictor)  # raises if it is no predictor
    elif block_size(base) != FAST_BLOCK:
        raise OptionError("the paper's network reads blocks of 4×4; for this model, give a predictor of your own")
    with (
        distributed.joined(device) as own_device,
        torch.enable_grad(),
        training_run(output, force, progress, images, model) as run,
    ):
        backend = create_codec("vq", model=base, device=own_device).kernels()
        pictures = load_pictures(images)
        random = np.random.default_rng(seed)
        kept, held = hold_out(pictures, held_out)
        planes = planes_by_kind(kept)
        training, testing = _gather_samples(planes, planes_by_kind(held)["luma"], base, backend, random)
        settings = {
            "set of images": fingerprint(pictures),
            "seed": seed,
            "codebook": base.hash.hex(),
            "hidden size": hidden,
            "held-out share": held_out,
        }
        history: History = []
        predictors: dict[str, Any]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if predictor is None:
                predictors = {kind: VariancePredictor(hidden) for kind in KINDS}
            else:
                predictors = {"luma": predictor, "chroma": copy.deepcopy(predictor)}
                settings["predictor"] = repr(predictor)
            if _is_trainable(predictors["luma"]):
                modules = nn.ModuleDict(predictors).to(own_device)
                history = _fit(modules, training, testing, run, settings, epochs, seed)

        tensors = base.tensors
        for kind in KINDS:
            tensors = with_predictor(tensors, kind, predictors[kind])
        window_planes = sample_planes(planes["luma"], _WINDOW_PIXELS, random)
        tensors |= _window(_fit_window(tensors, window_planes, own_device))
        trained = Model(tensors, "the trained model")
        result = TrainingResult(trained, history, held_out=predictor_errors(trained, testing))
        return run.finish(result, "epoch")
