"""The survey of a picture in Triton kernels."""
