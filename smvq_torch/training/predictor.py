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
    TrainingImages,
    check_counts,
    fingerprint,
    hold_out,
    load_pictures,
    planes_by_kind,
    sample_planes,
)
from smvq_torch.training.run import History, Run, TrainingResult, base_model, training_run

_BATCH, _STEPS_AT_LEAST, _LEAST_BLOCKS = 1024, 50, 64
_PIXELS = 16 << 20
_MEASURED_AT_ONCE = 1 << 13
_BIT_WORTH = 100  # squared error, in fitting window_before


class PredictorSamples(NamedTuple):
    upper: Tensor  # uint8 (n, b, b)
    left: Tensor
    deviation: Tensor  # (n,): the square root of the source block's variance
    neighbours: Tensor  # (n,): the mean variance of the two decoded neighbours


def samples_of(planes: Sequence[Tensor], super_codebook: SuperCodebook, backend: Backend) -> PredictorSamples:
    """Every block with an upper and a left neighbour, those being replaced by their nearest codewords."""
    parts = []
    block = super_codebook.pixels.shape[1]
    for plane in planes:
        blocks = to_blocks(plane, block).to(backend.device)
        index = backend.to_host(backend.search_all(super_codebook.exhaustive(), blocks))
        index = index.reshape(grid_of(plane.shape, block))
        upper, left = (
            torch.from_numpy(super_codebook.pixels[words.ravel()]) for words in (index[:-1, 1:], index[1:, :-1])
        )
        inner = blocks.cpu().view(*index.shape, block**2)[1:, 1:].flatten(0, 1)
        source, above, beside = (
            b.flatten(1).float().sub(b.flatten(1).float().mean(1, True)).square().mean(1) for b in (inner, upper, left)
        )
        parts.append((upper, left, source.sqrt(), (above + beside) / 2))
    return PredictorSamples(*(torch.cat(column).to(backend.device) for column in zip(*parts, strict=True)))


def _predictions(predictor: PredictorLike, samples: PredictorSamples) -> Tensor:
    pairs = zip(samples.upper.split(_MEASURED_AT_ONCE), samples.left.split(_MEASURED_AT_ONCE), strict=True)
    return torch.cat([predictor(upper, left).float() for upper, left in pairs])


def predictor_errors(model: Model, samples: PredictorSamples) -> dict[str, float]:
    """Root-mean-square errors in the variance and in its square root, beside those of the neighbours' mean variance."""
    predicted = _predictions(read_predictor(model, "luma"), samples).square()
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


def _fit(
    predictors: nn.ModuleDict,
    training: dict[str, PredictorSamples],
    testing: PredictorSamples,
    run: Run,
    settings: dict[str, Any],
    epochs: int,
    seed: int,
) -> History:
    """Least squares on the standard deviation, for each kind of plane."""
    networks = {kind: distributed.data_parallel(predictors[kind]) for kind in KINDS}
    optimiser = torch.optim.Adam(predictors.parameters(), fused=True)

    def epoch(number: int) -> dict[str, float]:
        optimiser.param_groups[0]["lr"] = 0.006 * (0.51 + 0.5 * math.cos(math.pi * number / epochs))
        losses: dict[str, list[Tensor]] = {kind: [] for kind in KINDS}
        predictors.train()
        for kind, samples in training.items():
            order = np.random.default_rng([seed, number]).permutation(len(samples.upper))
            order = np.resize(order, (max(_STEPS_AT_LEAST, len(order) // _BATCH), _BATCH))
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
            error = (_predictions(partial(predict, predictors["luma"]), testing) - testing.deviation).square().mean()
        return {"training": float(torch.stack(losses["luma"]).mean()), "held-out": float(error)}

    return run.loop(Checkpoint(run.checkpoint, predictors, [optimiser], settings), epochs, "epoch", epoch)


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
        as_stored(predictor)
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
        kept, held = map(planes_by_kind, hold_out(pictures, held_out))

        def gather(planes: dict[str, list[Tensor]], kind: str, pixels: int) -> PredictorSamples:
            return samples_of(
                sample_planes(planes[kind] or planes["luma"], pixels, 256, random),
                super_codebook_of(base, kind, None),
                backend,
            )

        training = {kind: gather(kept, kind, _PIXELS // (1 if kind == "luma" else 4)) for kind in KINDS}
        if len(training["chroma"].upper) < _LEAST_BLOCKS:
            training["chroma"] = training["luma"]
        testing = gather(held, "luma", _PIXELS // 2)
        if len(training["luma"].upper) < _LEAST_BLOCKS or not len(testing.upper):
            raise TrainingError(
                f"too few blocks: {len(training['luma'].upper)} to train on, where {_LEAST_BLOCKS} are the least, "
                f"and {len(testing.upper)} held out"
            )
        settings = {"set of images": fingerprint(pictures), "seed": seed, "codebook": base.hash.hex()}
        settings |= {"hidden size": hidden, "held-out share": held_out}
        history: History = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            predictors: dict[str, Any] = {"luma": predictor, "chroma": copy.deepcopy(predictor)}
            if predictor is None:
                predictors = {kind: VariancePredictor(hidden) for kind in KINDS}
            first = predictors["luma"]
            if isinstance(first, nn.Module) and any(parameter.requires_grad for parameter in first.parameters()):
                settings |= {"predictor": repr(predictor)} if predictor is not None else {}
                history = _fit(nn.ModuleDict(predictors).to(own_device), training, testing, run, settings, epochs, seed)
        tensors = base.tensors
        for kind in KINDS:
            tensors = with_predictor(tensors, kind, predictors[kind])
        tensors |= _window(_fit_window(tensors, sample_planes(kept["luma"], 4 << 20, 256, random), own_device))
        trained = Model(tensors, "the trained model")
        return run.finish(TrainingResult(trained, history, predictor_errors(trained, testing)), "epoch")
