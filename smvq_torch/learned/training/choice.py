"""Which generation's trainer a call of `train_learned` gets."""

from smvq_torch.errors import OptionError
from smvq_torch.learned import codec
from smvq_torch.learned.training.blocks.float_model import BlockArchitecture
from smvq_torch.learned.training.blocks.setup import third_trainer
from smvq_torch.learned.training.frozen.float_model import Architecture
from smvq_torch.learned.training.frozen.setup import frozen_trainer
from smvq_torch.learned.training.protocol import Trainer, TrainOptions
from smvq_torch.models.store import bundled_model


def choose_trainer(options: TrainOptions, architecture: Architecture | BlockArchitecture | None) -> Trainer:
    """Set up the trainer for the starting model's generation, or else the architecture's, or else the default one."""
    model = options.start or bundled_model(codec.DEFAULT_MODEL)
    is_third = model.version == 3
    if isinstance(architecture, BlockArchitecture) or (architecture is None and is_third):
        return third_trainer(options, architecture)
    if options.start is not None and is_third:
        raise OptionError(
            "architecture contradicts fine-tuning, which keeps the sizes of the model that it starts from"
        )
    return frozen_trainer(options, architecture)
