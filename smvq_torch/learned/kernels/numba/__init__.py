"""`learned` in SIMD kernels on the CPU, a file for each stage."""
