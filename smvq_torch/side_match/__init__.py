"""The side-match engine, for any block size and number of channels. The published methods and `nn` both run on it.

distortions ─> costs ─> state codebooks (`states`) ─> a search, wave by wave (`schedule`, `loop`) ─> ranks

`protocol` says what a backend supplies, and `torch/`, `numba/` and `triton/` supply it.
"""
