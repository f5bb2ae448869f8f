"""The published methods as fused Triton kernels."""
