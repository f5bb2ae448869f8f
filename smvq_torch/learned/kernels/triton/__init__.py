"""`learned` in Triton kernels: three launches a wave to encode, and two to decode."""
