"""Codes planes of samples without loss: for the method `lossless`, for alpha, and for parts of `learned`."""

from smvq_torch.lossless.parts import pack_samples, unpack_samples

__all__ = ["pack_samples", "unpack_samples"]
