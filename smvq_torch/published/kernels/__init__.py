"""The published methods' kernels: a protocol, and a folder for each backend."""

from torch import device as Device

from smvq_torch.published.kernels.protocol import Backend

__all__ = ["Backend", "backend_named"]


def backend_named(name: str, device: Device) -> Backend:
    """`runtime.devices.backends.resolve_backend` gives the name."""
    if name == "triton":
        from smvq_torch.published.kernels.triton.backend import TritonBackend

        return TritonBackend(device)
    if name == "torch":
        from smvq_torch.published.kernels.torch.backend import TorchBackend

        return TorchBackend(device)
    from smvq_torch.published.kernels.numba.backend import NumbaBackend

    return NumbaBackend()
