"""The tuned CPU path: SIMD kernels on all cores, compiled once and cached on disk."""
