"""What the three stages of `learned` share on the CPU, in SIMD."""
