"""`exact`, which sends each of a network's operations through the list of exact ones."""

import contextlib
import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from smvq_torch.entropy.networks import weights
from smvq_torch.entropy.networks.operations import NATIVE, REWRITTEN
from smvq_torch.errors import DeviceError, ModelError

_NATIVE_NAMES = {name for names in NATIVE.values() for name in names.split()}
_UNKNOWN = (
    "it is not known to give the same bits on every machine; use other operations, or keep it out of this network"
)
_DEVICES = ("cpu", "cuda")
_TYPES = {torch.float32, torch.float64, torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64}


def _refusal(*arguments: Any, **keywords: Any) -> None:
    raise ModelError(_UNKNOWN)


@functools.cache
def _exact_form(operation: Any) -> Callable[..., Any]:
    name = operation.overloadpacket.__name__
    is_in_place = name.endswith("_") and not name.endswith("__")
    name = name.removesuffix("_") if is_in_place else name
    has_out = any(argument.is_out for argument in operation._schema.arguments)
    if operation.namespace != "aten" or has_out or operation is torch.ops.aten.view.dtype:
        return _refusal
    if name in _NATIVE_NAMES:
        return operation
    if name not in REWRITTEN:
        return _refusal
    if is_in_place:
        return lambda x, *arguments, **keywords: x.copy_(REWRITTEN[name](x, *arguments, **keywords))
    return REWRITTEN[name]


def _check_device(tensor: Tensor) -> None:
    if not (tensor.is_cpu or tensor.is_cuda):
        raise ModelError(f"nothing is exact on {tensor.device}; move the network and its inputs to the CPU or to CUDA")


def _check_result(result: Tensor) -> None:
    if result.dtype not in _TYPES:
        raise ModelError(f"it gives {result.dtype}; call float() on the network and on its inputs")
    _check_device(result)


class _ExactOperations(TorchDispatchMode):
    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        try:
            result = _exact_form(operation)(*arguments, **keywords or {})
            for tensor in result if isinstance(result, list | tuple) else [result]:
                if isinstance(tensor, Tensor):
                    _check_result(tensor)
        except ModelError as error:
            raise ModelError(f"the operation {operation} cannot be made exact: {error}") from None
        if operation._schema.is_mutable:
            weights.in_use.get().forget(arguments[0])
        return result


def _finished(output: Tensor) -> Tensor:
    """The output with each -0.0 as 0.0."""
    return output.detach() + 0.0 if output.is_floating_point() else output


def _check_denormals() -> None:
    if sys.float_info.min / 2 == 0:
        raise DeviceError("this process flushes tiny floats to zero; call torch.set_flush_denormal(False)")


class ExactNetwork(nn.Module):
    """Runs a module, which it does not copy, in exact operations."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.training = module.training
        self.weights = weights.RoundedWeights()
        self.has_attention = any(isinstance(part, nn.MultiheadAttention) for part in module.modules())

    @torch.compiler.disable
    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        _check_denormals()
        for value in (*self.parameters(), *tree_leaves((arguments, keywords))):
            if isinstance(value, Tensor):  # here, since a device without float64 would fail before any result
                _check_device(value)
        with contextlib.ExitStack() as stack:
            stack.callback(weights.in_use.reset, weights.in_use.set(self.weights))
            # Without autograd, an operation arrives whole, and not in parts that depend on the device or the shapes.
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch._C._AutoDispatchBelowAutograd())
            for device in filter(torch.is_autocast_enabled, _DEVICES):
                stack.enter_context(torch.autocast(device, enabled=False))
            if self.has_attention:  # under any such mode, torch's transformers leave out their fused kernels
                stack.enter_context(BaseTorchFunctionMode())
            stack.enter_context(_ExactOperations())
            outputs = self.module(*arguments, **keywords)
        return tree_map_only(Tensor, _finished, outputs)


def frozen_copy(module: Any) -> Any:
    """A deep copy of a module, in evaluation mode and without gradients."""
    held = tree_leaves([vars(part) for part in module.modules()])
    with torch.inference_mode(False):
        detached = {id(value): value.detach().clone() for value in held if getattr(value, "grad_fn", None)}
        try:
            return copy.deepcopy(module, detached).eval().requires_grad_(False)
        except (RuntimeError, TypeError) as error:
            raise ModelError(f"the network cannot be copied; remove what it keeps from training ({error})") from None


def _without_nested_tensors(module: nn.Module) -> nn.Module:
    """Stop a module's transformers from packing their padded sequences, which takes operations that are refused."""
    for part in module.modules():
        if isinstance(part, nn.TransformerEncoder):
            part.use_nested_tensor = False
    return module


def exact(module: nn.Module) -> nn.Module:
    """Make a trained network give the same bits on every device, instruction set, batch size and thread count.

    It needs no calibration. An output depends only on the inputs that have a weight in it, so a masked network gives
    the same bits whatever stands under its mask. The inputs of products are rounded to multiples of 2**-22, and weights
    to 20 bits.

    Args:
        module: A network in float32 or float64. It is copied, so it is not changed, and later training is not seen.

    Returns:
        A module in evaluation mode that is called like `module`. It has no gradients.

    Raises:
        ModelError: When called, if the network uses an operation that is not known to be exact. The message names it.
            Also if the network or an input is on neither the CPU nor CUDA.

    Example:
        >>> network = exact(torch.nn.Sequential(torch.nn.Linear(64, 8), torch.nn.GELU()))
        >>> x = torch.randn(100, 64)
        >>> torch.equal(network(x)[:1], network(x[:1]))
        True
    """
    if not isinstance(module, nn.Module):
        raise ModelError(f"exact takes a torch.nn.Module, not a {type(module).__name__}")
    for part in module.modules():
        if isinstance(part, ExactNetwork):
            raise ModelError("the network is exact already, or has an exact part; give exact the plain one")
        if isinstance(part, torch.jit.ScriptModule) or hasattr(part, "_orig_mod") or part._compiled_call_impl:
            raise ModelError("a scripted, traced or compiled network may fuse its operations; give exact the plain one")
    return ExactNetwork(_without_nested_tensors(frozen_copy(module)))
