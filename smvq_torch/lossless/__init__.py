"""Codes planes of samples without loss, for the method `lossless` and for every method's alpha."""

from smvq_torch.lossless.parts import pack_samples, unpack_samples

__all__ = ["pack_samples", "unpack_samples"]
