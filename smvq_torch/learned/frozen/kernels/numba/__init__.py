"""The first two generations' block coder on the CPU, in SIMD."""
