"""The published methods' kernels: a protocol, and a folder for each backend."""

from torch import device as Device

from smvq_torch.published.kernels.protocol import Backend
from smvq_torch.runtime.backends import settle_backend
from smvq_torch.runtime.devices import working_device

__all__ = ["Backend", "select_backend"]


def select_backend(name: str, device: Device) -> Backend:
    if settle_backend(name, device) == "torch":
        from smvq_torch.published.kernels.torch.backend import TorchBackend

        return TorchBackend(working_device(device))
    from smvq_torch.published.kernels.numba.backend import NumbaBackend

    return NumbaBackend()
