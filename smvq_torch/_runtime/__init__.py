"""How code runs: devices and backends, threads, compiling, SIMD, caches and `torchrun`. It knows no codec."""
