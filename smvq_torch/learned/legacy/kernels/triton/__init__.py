"""The first two generations' block coder in Triton kernels."""
