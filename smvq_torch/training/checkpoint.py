"""Checkpoints. Each is written atomically, so an interrupted run keeps its last one."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import nn
from torch.optim import Optimizer

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import host_defaults
from smvq_torch._runtime.files import PathLike, read_file, write_file
from smvq_torch.errors import TrainingError


def read_checkpoint(path: PathLike) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """Return a checkpoint's tensors, and its record of the settings and the losses."""
    try:
        with host_defaults():
            tensors = safetensors.torch.load(read_file(path))
        record = json.loads(tensors.pop("record").numpy().tobytes())
        return tensors, dict(record)
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError):
        raise TrainingError(f"{path}: not a checkpoint, or a damaged one; remove it to start again") from None


def module_state(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {key.removeprefix("module."): value for key, value in tensors.items() if key.startswith("module.")}


class Checkpoint:
    """The state of a module, its optimisers and the losses so far. `settings` must match for a run to resume."""

    def __init__(
        self, path: PathLike | None, module: nn.Module, optimisers: Sequence[Optimizer], settings: dict[str, Any]
    ) -> None:
        self.path = path
        self.module = module
        self.settings = settings
        self.optimisers = {}  # by their names in the file: optimiser, optimiser1, optimiser2, ...
        for number, optimiser in enumerate(optimisers):
            name = f"optimiser{number}" if number else "optimiser"
            self.optimisers[name] = optimiser

    def save(self, history: list[dict[str, float]]) -> None:
        if self.path is None or distributed.rank() != 0:
            return
        tensors = {f"module.{key}": value for key, value in self.module.state_dict().items()}
        for name, optimiser in self.optimisers.items():
            for number, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{name}.{number}.{key}": value for key, value in state.items()}
        record = json.dumps({"settings": self.settings, "history": history}).encode()
        tensors["record"] = torch.frombuffer(bytearray(record), dtype=torch.uint8)
        data = safetensors.torch.save({key: value.cpu().contiguous() for key, value in tensors.items()})
        write_file(self.path, data, force=True)

    def resume(self) -> list[dict[str, float]]:
        """Restore the last checkpoint, if there is one, and return its history."""
        if self.path is None:
            return []
        # The first process writes the file, and other machines may not see it.
        is_first = distributed.rank() == 0
        saved = read_checkpoint(self.path) if is_first and Path(self.path).exists() else None
        saved = distributed.gather(saved)[0]
        if saved is None:
            return []
        tensors, record = saved
        saved_settings = record.get("settings", {})
        changed = [key for key, value in self.settings.items() if saved_settings.get(key) != value]
        if changed:
            raise TrainingError(
                f"{self.path}: this checkpoint is from a run with a different {' and '.join(changed)}; "
                "repeat that run's arguments to resume it, or remove it to start again"
            )
        self.module.load_state_dict(module_state(tensors))
        for name, optimiser in self.optimisers.items():
            _restore(optimiser, name, tensors)
        return list(record["history"])


def _restore(optimiser: Optimizer, name: str, tensors: dict[str, torch.Tensor]) -> None:
    states: dict[int, dict[str, torch.Tensor]] = {}
    for key, value in tensors.items():
        if key.startswith(f"{name}."):
            _, number, field = key.split(".")
            states.setdefault(int(number), {})[field] = value
    with host_defaults():
        optimiser.load_state_dict({"state": states, "param_groups": optimiser.state_dict()["param_groups"]})
