"""Sets up the training of a third-generation model."""

from collections.abc import Collection

import torch

from smvq_torch._runtime.devices.choice import host_floats
from smvq_torch.errors import OptionError
from smvq_torch.learned.training.blocks.float_model import BlockArchitecture, FloatThird
from smvq_torch.learned.training.blocks.trainer import PARTS, BlockTrainer
from smvq_torch.learned.training.protocol import Trainer, TrainOptions
from smvq_torch.models.store import Model

_PREFIXES = {"convolutional": "filter.", "light": "light."}  # of the filters' tensors


def _part_of(tensor: str) -> str:
    """Return which of PARTS the tensor of this name belongs to."""
    for part, prefix in _PREFIXES.items():
        if tensor.startswith(prefix):
            return part
    return "blocks"


def third_trainer(
    options: TrainOptions, architecture: BlockArchitecture | None, parts: Collection[str] = PARTS
) -> Trainer:
    """Set up a trainer for `parts` of a model. The other parts keep the starting model's tensors."""
    start = options.start
    if options.fast_decode:
        parts = ("light",)
    if options.upgrade:
        raise OptionError("upgrade turns a first-generation model into a second-generation one, and this is neither")
    if start is None and options.fast_decode:
        raise OptionError("fast_decode needs a model to start from: pass model or fine_tune")
    if start is not None and architecture is not None:
        raise OptionError(
            "architecture contradicts fine-tuning, which keeps the sizes of the model that it starts from"
        )
    with torch.random.fork_rng(devices=[]), host_floats():
        torch.default_generator.manual_seed(options.seed)
        if start is None:
            trained = FloatThird(architecture or BlockArchitecture())
        else:
            trained = FloatThird(BlockArchitecture.of(start))
            trained.restore(start)
    trainer = BlockTrainer(trained.to(options.device), options.crops, from_nothing=start is None, parts=parts)

    def finish() -> Model:
        untrained = {}
        if start is not None:
            untrained = {name: tensor for name, tensor in start.tensors.items() if _part_of(name) not in parts}
        return Model(trained.export().tensors | untrained, "the trained model")

    return Trainer(trained, trainer.optimisers, repr(trained.architecture), trainer.run, finish)
