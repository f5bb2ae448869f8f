"""The filters in Triton kernels."""
