"""Training codebooks, predictors, priors and `learned`, on any device, in one process or under `torchrun`."""

from smvq_torch.clustering.linde_buzo_gray import lbg
from smvq_torch.learned.training.blocks.float_model import BlockArchitecture
from smvq_torch.learned.training.frozen.float_model import Architecture
from smvq_torch.training.codebook import train_codebook
from smvq_torch.training.learned_model import train_learned
from smvq_torch.training.predictor import train_predictor
from smvq_torch.training.prior import train_prior
from smvq_torch.training.run import TrainingResult

__all__ = [
    "Architecture",
    "BlockArchitecture",
    "TrainingResult",
    "lbg",
    "train_codebook",
    "train_learned",
    "train_predictor",
    "train_prior",
]
