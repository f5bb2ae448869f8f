"""Reads and writes a module's tensors, which `torch.nn.utils.prune` may have replaced.

Pruning keeps the parameter as `name_orig`, and a hook sets `name` to its masked copy each time the module is called.
We also use weights without calling their module, so that copy may date from before the last step or the last load.
"""

from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod

UNMASKED_SUFFIX = "_orig"


def apply_masks(module: nn.Module) -> None:
    """Bring the masked copies of this module's own tensors up to date."""
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod):
            hook(module, ())


def masked(module: nn.Module, name: str) -> Tensor:
    """Return the tensor as a call of the module would see it now."""
    apply_masks(module)
    return getattr(module, name)


def unmasked(module: nn.Module, name: str) -> Tensor:
    """Return the tensor to write to, for a change that lasts."""
    return getattr(module, name + UNMASKED_SUFFIX, getattr(module, name))
