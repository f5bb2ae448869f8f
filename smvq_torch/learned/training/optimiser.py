"""Adam in the eigenbasis of each weight's gradient covariance, the method known as SOAP."""

from typing import Any

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import HOST_FLOATS

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.93, 0.99, 0.97
_GATHER_EVERY, _REFRESH_EVERY = 3, 48


class RotatedAdam(torch.optim.Optimizer):
    """Groups take `lr`, `weight_decay` and `rotate`. Without `rotate` a group gets plain AdamW."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 1e-3, "weight_decay": 0.0, "rotate": False})

    @staticmethod
    def _follow_covariance(state: dict[str, Tensor], gradient: Tensor, step: int) -> None:
        if step % _GATHER_EVERY == 0:
            state["rows"].lerp_(gradient @ gradient.T, 1 - _COVARIANCE)
            state["columns"].lerp_(gradient.T @ gradient, 1 - _COVARIANCE)
        if step % _REFRESH_EVERY and step not in (3, 9, 24):
            return
        turns = []
        for side, covariance in (("left", state["rows"]), ("right", state["columns"])):
            ridge = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device) * 1e-6
            basis = torch.linalg.eigh((covariance / (covariance.trace() + 1e-30) + ridge).double()).eigenvectors.float()
            turns.append(state[side].T @ basis)
            state[side].copy_(basis)
        state["mean"].copy_(turns[0].T @ state["mean"] @ turns[1])
        state["square"].copy_(turns[0].square().T @ state["square"] @ turns[1].square())

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                gradient = weight.grad.reshape(len(weight), -1)
                state = self.state[weight]
                if not state:
                    state.update(
                        step=torch.zeros((), **HOST_FLOATS),
                        mean=torch.zeros_like(gradient),
                        square=torch.zeros_like(gradient),
                    )
                    for basis, covariance, size in zip(
                        ("left", "right"), ("rows", "columns"), gradient.shape, strict=True
                    ):
                        if group["rotate"]:
                            state[basis], state[covariance] = (
                                torch.eye(size, dtype=gradient.dtype, device=gradient.device),
                                gradient.new_zeros(size, size),
                            )
                step = int(state["step"].add_(1))
                if group["rotate"]:
                    self._follow_covariance(state, gradient, step)
                    gradient = state["left"].T @ gradient @ state["right"]
                state["mean"].lerp_(gradient, 1 - _MOMENTUM)
                state["square"].lerp_(gradient.square(), 1 - _VARIANCE)
                update = state["mean"] / (state["square"] / (1 - _VARIANCE**step)).sqrt_().add_(1e-8)
                if group["rotate"]:
                    update = state["left"] @ update @ state["right"].T
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.view(weight.shape), alpha=group["lr"] * min(1.0, step / 30))
