"""What `train_learned` asks of a generation's trainer, and what it gets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from smvq_torch.models.store import Model


class TrainOptions(NamedTuple):
    """The arguments of `train_learned` that set a trainer up."""

    start: Model | None
    crops: int
    fast_decode: bool
    upgrade: bool
    seed: int
    device: torch.device


class Trainer(NamedTuple):
    module: nn.Module
    optimisers: Sequence[torch.optim.Optimizer]
    architecture: object  # as JSON holds it. A checkpoint resumes only with the same.
    run_round: Callable[[Sequence[Tensor], int, int, int], dict[str, float]]  # pictures, round, rounds, seed -> losses
    finish: Callable[[], Model]
