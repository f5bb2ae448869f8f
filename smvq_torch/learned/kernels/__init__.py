"""The kernels of `learned`: a protocol, and a folder for each backend with the same file names in each."""

from torch import device as Device

from smvq_torch.learned.kernels.protocol import Backend
from smvq_torch.runtime.backends import settle_backend
from smvq_torch.runtime.devices import working_device

__all__ = ["Backend", "select_backend"]


def select_backend(name: str, device: Device) -> Backend:
    if settle_backend(name, device) == "torch":
        from smvq_torch.learned.kernels.torch.coder import TorchBackend

        return TorchBackend(working_device(device))
    from smvq_torch.learned.kernels.numba.coder import NumbaBackend

    return NumbaBackend()
