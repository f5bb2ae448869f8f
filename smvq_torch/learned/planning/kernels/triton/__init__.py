"""The pre-analysis of a picture in Triton kernels."""
