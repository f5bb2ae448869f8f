"""Real CPU tensors that are marked as being on CUDA, or on Apple's `mps`. They keep their values, and an operation that
mixes them with unmarked ones fails, as it would on a GPU. On `mps`, so does one that gives float64.

Where there is a CUDA GPU, its tensors take the place of those marked as on CUDA.
"""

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

from helpers import HAS_GPU, threads

CPU, CUDA, MPS = torch.device("cpu"), torch.device("cuda", 0), torch.device("mps", 0)
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "reshape_as", "backward"}


def is_real(device):
    return device == CUDA and HAS_GPU


def is_marked(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.is_cuda or getattr(tensor.untyped_storage(), "is_marked", False)


def mark(tensor):
    if isinstance(tensor, Tensor):
        tensor.untyped_storage().is_marked = True
    return tensor


def tensors_in(values):
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def device_in(value):
    if isinstance(value, str) and value.partition(":")[0] in ("cpu", "cuda", "mps"):
        return torch.device(value)
    return value if isinstance(value, torch.device) else None


class Marking(TorchFunctionMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = keywords or {}, getattr(function, "__name__", "")
        if name == "__get__":
            return self.attribute(function.__self__.__name__, arguments[0], function(*arguments))
        if function in (torch.device, torch._C._nn._parse_to):
            return function(*arguments, **keywords)
        result = self.call(function, name, arguments, keywords)
        if self.device == MPS and name != "_has_compatible_shallow_copy_type":
            self.refuse_float64(name, tensors_in((arguments, keywords)), tensors_in(result))
        return result

    def attribute(self, name, tensor, value):
        if not is_marked(tensor):
            return value
        return {"device": self.device, f"is_{self.device.type}": True, "is_cpu": False}.get(name, mark(value))

    def call(self, function, name, arguments, keywords):
        inputs = tensors_in((arguments, keywords))
        on_device = any(map(is_marked, inputs))
        if name in ("numpy", "__array__") and on_device:
            raise TypeError(f"a tensor on {self.device} cannot become a NumPy array")
        named = [device for value in [*arguments, keywords.get("device")] if (device := device_in(value))]
        if name in ("cpu", "cuda"):
            named, function = [torch.device(name)], lambda tensor, *_, **__: tensor
        elif name in ("to", "type_as") and len(inputs) > 1:
            named = [self.device if is_marked(inputs[1]) else CPU]
        elif on_device and name not in MAY_MIX:
            self.check(name, arguments, inputs)
        arguments, keywords = tree_map(lambda value: CPU if device_in(value) else value, (arguments, keywords))
        result = function(*arguments, **keywords)
        if named and isinstance(result, Tensor):
            wanted = named[0].type != "cpu"
            is_view = any(result.untyped_storage() is tensor.untyped_storage() for tensor in inputs)
            if is_marked(result) != wanted and (is_view or name == "as_tensor"):
                result = result.clone()
            return mark(result) if wanted else result
        if on_device and name not in MAY_MIX:
            for tensor in tensors_in(result):
                mark(tensor)
        return result

    @staticmethod
    def refuse_float64(name, inputs, results):
        """That includes a copy to the host that also widens, which raises in torch 2.13 and gives zeros in 2.14."""
        if any(map(is_marked, inputs + results)) and any(result.dtype == torch.float64 for result in results):
            raise TypeError(f"{name}: mps has no float64")

    def check(self, name, arguments, inputs):
        """A single number may come from the host, and so may an index, and what is assigned to a slice."""
        if name in ("__getitem__", "__setitem__"):
            indices = tensors_in(arguments[1])
            is_copy = name == "__setitem__" and not indices
            inputs = [] if is_copy else [arguments[0], *tensors_in(arguments[2:]), *filter(is_marked, indices)]
            if not any(map(is_marked, inputs)):
                return
        if any(tensor.ndim and not is_marked(tensor) for tensor in inputs):
            raise RuntimeError(
                f"{name}: expected all tensors to be on the same device, but found {self.device} and cpu"
            )


@contextlib.contextmanager
def marking(device=CUDA):
    """Meanwhile the device exists. Triton is ruled out, and there is one thread, since a mode holds only in its own."""
    if is_real(device):
        yield
        return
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
            Marking(device),
        ):
            warnings.filterwarnings("ignore", ".*only marked")
            yield
    finally:
        smvq_torch.clear_cache()
