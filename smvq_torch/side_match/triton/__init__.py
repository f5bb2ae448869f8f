"""The published methods as fused Triton kernels.

pictures ─ planes ─> blocks ─ single_wave, state_coder ─> symbols ─ rans_write, or the host ─> codes
pictures <─ colour, planes ─ codewords <─ single_wave, state_coder ─ symbols <─ rans_read, or the host ─ codes

`backend` says what runs on the host, and when the host waits.
"""
