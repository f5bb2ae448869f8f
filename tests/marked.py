"""Real CPU tensors that are marked as being on CUDA. They keep their values, and an operation that mixes them with
unmarked ones fails, as it would on a GPU."""

import contextlib
import warnings
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

import smvq_torch
from smvq_torch._runtime import backends
from smvq_torch._runtime.devices import choice

from helpers import threads

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "reshape_as", "backward"}


def is_marked(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "is_marked", False)


def mark(tensor):
    if isinstance(tensor, Tensor):
        tensor.untyped_storage().is_marked = True
    return tensor


def tensors_in(values):
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def device_in(value):
    if isinstance(value, str) and value.partition(":")[0] in ("cpu", "cuda"):
        return torch.device(value)
    return value if isinstance(value, torch.device) else None


def attribute(name, tensor, value):
    if not is_marked(tensor):
        return value
    return {"device": CUDA, "is_cuda": True, "is_cpu": False}.get(name, mark(value))


class Marking(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = keywords or {}, getattr(function, "__name__", "")
        if name == "__get__":
            return attribute(function.__self__.__name__, arguments[0], function(*arguments))
        if function in (torch.device, torch._C._nn._parse_to):
            return function(*arguments, **keywords)
        inputs = tensors_in((arguments, keywords))
        on_device = any(map(is_marked, inputs))
        if name in ("numpy", "__array__") and on_device:
            raise TypeError("a tensor on CUDA cannot become a NumPy array")
        named = [device for value in [*arguments, keywords.get("device")] if (device := device_in(value))]
        if name in ("cpu", "cuda"):
            named, function = [torch.device(name)], lambda tensor, *_, **__: tensor
        elif name in ("to", "type_as") and len(inputs) > 1:
            named = [CUDA if is_marked(inputs[1]) else CPU]
        elif on_device and name not in MAY_MIX:
            self.check(name, arguments, inputs)
        arguments, keywords = tree_map(lambda value: CPU if device_in(value) else value, (arguments, keywords))
        result = function(*arguments, **keywords)
        if named and isinstance(result, Tensor):
            wanted = named[0].type == "cuda"
            is_view = any(result.untyped_storage() is tensor.untyped_storage() for tensor in inputs)
            if is_marked(result) != wanted and (is_view or name == "as_tensor"):
                result = result.clone()
            return mark(result) if wanted else result
        if on_device and name not in MAY_MIX:
            for tensor in tensors_in(result):
                mark(tensor)
        return result

    @staticmethod
    def check(name, arguments, inputs):
        """A single number may come from the host, and so may an index, and what is assigned to a slice."""
        if name in ("__getitem__", "__setitem__"):
            indices = tensors_in(arguments[1])
            is_copy = name == "__setitem__" and not indices
            inputs = [] if is_copy else [arguments[0], *tensors_in(arguments[2:]), *filter(is_marked, indices)]
            if not any(map(is_marked, inputs)):
                return
        if any(tensor.ndim and not is_marked(tensor) for tensor in inputs):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")


@contextlib.contextmanager
def marking():
    """Meanwhile "cuda" exists. Triton is ruled out, and there is one thread, since a mode holds only in its own."""
    try:
        with (
            threads(1),
            mock.patch.object(choice, "_cuda_device", lambda device: CUDA),
            mock.patch.object(backends, "triton_obstacle", lambda device, trial: "the tensors are only marked"),
            mock.patch.multiple(
                torch.cuda,
                get_rng_state=mock.DEFAULT,
                set_rng_state=mock.DEFAULT,
                default_generators=[torch.default_generator],
            ),
            warnings.catch_warnings(),
            Marking(),
        ):
            warnings.filterwarnings("ignore", ".*only marked")
            yield
    finally:
        smvq_torch.clear_cache()
