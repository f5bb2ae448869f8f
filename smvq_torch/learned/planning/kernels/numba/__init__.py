"""The pre-analysis of a picture on the CPU, in SIMD."""
