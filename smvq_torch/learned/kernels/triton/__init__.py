"""What the three stages of `learned` share in Triton kernels."""
