"""The filters on the CPU, in SIMD."""
