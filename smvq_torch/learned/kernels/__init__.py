"""The kernels of `learned`: a protocol, and a folder for each backend with the same file names in each."""

from torch import device as Device

from smvq_torch.learned.kernels.protocol import Backend

__all__ = ["Backend", "backend_named"]


def backend_named(name: str, device: Device) -> Backend:
    """`runtime.backends.settle_backend` gives the name."""
    if name == "torch":
        from smvq_torch.learned.kernels.torch.coder import TorchBackend

        return TorchBackend(device)
    if name == "triton":
        from smvq_torch.learned.kernels.triton.coder import TritonBackend

        return TritonBackend(device)
    from smvq_torch.learned.kernels.numba.coder import NumbaBackend

    return NumbaBackend()
