"""Sets up the training of a first- or second-generation model."""

import dataclasses

import torch

from smvq_torch.errors import OptionError
from smvq_torch.learned.frozen.model import FAST, has_path, parse_learned
from smvq_torch.learned.training.frozen.float_model import LIGHT, Architecture, FloatModel
from smvq_torch.learned.training.frozen.trainer import FrozenTrainer, Start
from smvq_torch.learned.training.frozen.weighting import weighting_tensors
from smvq_torch.learned.training.protocol import Trainer, TrainOptions
from smvq_torch.models.store import Model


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
    trained_tensors = {FAST * (fast and name not in shared) + name: path.tensors[name] for name in path.tensors}
    return Model(
        kept | {name: trained_tensors[name] for name in trained_tensors if not name.startswith(FAST * (1 + fast))},
        "the trained model",
    )


def frozen_trainer(options: TrainOptions, architecture: Architecture | None) -> Trainer:
    start, fast = options.start, options.fast_decode
    trained, known = _starting_point(start, architecture, fast, options.upgrade, options.seed)
    trainer = FrozenTrainer(trained, options.device, options.crops, known)

    def finish() -> Model:
        if known is not Start.EVERYTHING:
            trained.sort_bases()
        return with_path(start, trained.export(), fast)

    return Trainer(trained, [trainer.optimiser], dataclasses.asdict(trained.sizes), trainer.run, finish)
