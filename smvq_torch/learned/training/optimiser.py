"""Adam in the eigenbasis of each weight's gradient covariance, the method known as SOAP."""

from typing import Any

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import HOST_FLOATS

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.93, 0.99, 0.97  # what each running mean keeps at an update
_GATHER_EVERY = 3  # steps between updates of the covariances
_REFRESH_EVERY = 48  # steps between new eigenbases
_EARLY_REFRESHES = (3, 9, 24)
_WARM_UP_STEPS = 30
_RIDGE = 1e-6  # is added to the diagonal of a covariance whose trace is 1
_LEAST_TRACE = 1e-30
_EPSILON = 1e-8


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _first_state(gradient: Tensor, rotate: bool) -> dict[str, Tensor]:
    """Return a weight's state before its first step.

    "mean" and "square" are Adam's moments. "rows" and "columns" are covariances, and "left" and "right" their bases.
    """
    state = {
        "step": torch.zeros((), **HOST_FLOATS),
        "mean": torch.zeros_like(gradient),
        "square": torch.zeros_like(gradient),
    }
    if rotate:
        rows, columns = gradient.shape
        state["left"] = _identity(rows, like=gradient)
        state["rows"] = gradient.new_zeros(rows, rows)
        state["right"] = _identity(columns, like=gradient)
        state["columns"] = gradient.new_zeros(columns, columns)
    return state


def _refresh_basis(basis: Tensor, covariance: Tensor) -> Tensor:
    """Set `basis` to the covariance's eigenvectors, and return the turn from the old basis to the new."""
    normalised = covariance / (covariance.trace() + _LEAST_TRACE)
    ridge = _identity(len(covariance), like=covariance) * _RIDGE
    eigenvectors = torch.linalg.eigh((normalised + ridge).double()).eigenvectors.float()
    turn = basis.T @ eigenvectors
    basis.copy_(eigenvectors)
    return turn


def _follow_covariance(state: dict[str, Tensor], gradient: Tensor, step: int) -> None:
    """Update the covariances and their eigenbases when they are due, and carry the moments over to new bases."""
    if step % _GATHER_EVERY == 0:
        state["rows"].lerp_(gradient @ gradient.T, 1 - _COVARIANCE)
        state["columns"].lerp_(gradient.T @ gradient, 1 - _COVARIANCE)
    if step % _REFRESH_EVERY == 0 or step in _EARLY_REFRESHES:
        left_turn = _refresh_basis(state["left"], state["rows"])
        right_turn = _refresh_basis(state["right"], state["columns"])
        state["mean"].copy_(left_turn.T @ state["mean"] @ right_turn)
        state["square"].copy_(left_turn.square().T @ state["square"] @ right_turn.square())


class RotatedAdam(torch.optim.Optimizer):
    """The optimiser. Its groups take `lr`, `weight_decay` and `rotate`. Without `rotate` a group gets plain AdamW."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 1e-3, "weight_decay": 0.0, "rotate": False})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._move(weight, weight.grad.reshape(len(weight), -1), group)

    def _move(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        """Take one weight's step. Its gradient is a matrix, with a row for each output."""
        state = self.state[weight]
        if not state:
            state.update(_first_state(gradient, group["rotate"]))
        step = int(state["step"].add_(1))
        if group["rotate"]:
            _follow_covariance(state, gradient, step)
            gradient = state["left"].T @ gradient @ state["right"]
        state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        state["square"].lerp_(gradient.square(), 1 - _VARIANCE)
        variance = state["square"] / (1 - _VARIANCE**step)
        update = state["mean"] / variance.sqrt_().add_(_EPSILON)
        if group["rotate"]:
            update = state["left"] @ update @ state["right"].T
        warm_up = min(1.0, step / _WARM_UP_STEPS)
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        weight.sub_(update.view(weight.shape), alpha=group["lr"] * warm_up)
