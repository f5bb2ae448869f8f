"""Trains two small CompressAI models, for `portable.py`. Each takes a few minutes on one core.

python benchmarks/small_models.py TRAINING_PICTURES WORK
"""

import sys
from pathlib import Path

import torch
from compressai.losses import RateDistortionLoss
from compressai.models import JointAutoregressiveHierarchicalPriors, MeanScaleHyperprior
from torch import Tensor, nn

from harness import load_folder

ARCHITECTURES = {"mbt2018-mean": MeanScaleHyperprior, "mbt2018": JointAutoregressiveHierarchicalPriors}
CHANNELS = 32, 48
STEPS, BATCH, SIDE = 3000, 4, 128
LAMBDA = 0.01


def crops(pictures: list[Tensor]) -> Tensor:
    batch = []
    for number in torch.randint(len(pictures), (BATCH,)):
        top, left = (int(torch.randint(length - SIDE, ())) for length in pictures[number].shape[1:])
        batch.append(pictures[number][:, top : top + SIDE, left : left + SIDE])
    return torch.stack(batch) / 255


def train(model: nn.Module, pictures: list[Tensor]) -> None:
    weights = [value for name, value in model.named_parameters() if not name.endswith("quantiles")]
    optimiser = torch.optim.Adam(weights, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1.5e-3, total_steps=STEPS, pct_start=0.1)
    criterion = RateDistortionLoss(LAMBDA)
    for _ in range(STEPS):
        x = crops(pictures)
        optimiser.zero_grad()
        criterion(model(x), x)["loss"].backward()
        nn.utils.clip_grad_norm_(weights, 1.0)
        optimiser.step()
        schedule.step()
    model.update(force=True, update_quantiles=True)


def trained(name: str, work: Path) -> nn.Module:
    return ARCHITECTURES[name].from_state_dict(torch.load(work / f"{name}.pt")).eval()


if __name__ == "__main__":
    folder, work = map(Path, sys.argv[1:])
    work.mkdir(parents=True, exist_ok=True)
    pictures = load_folder(folder, "RGB")
    for name, architecture in ARCHITECTURES.items():
        torch.manual_seed(0)
        model = architecture(*CHANNELS)
        train(model, pictures)
        torch.save(model.state_dict(), work / f"{name}.pt")
