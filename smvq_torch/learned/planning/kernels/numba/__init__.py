"""The survey of a picture on the CPU, in SIMD."""
