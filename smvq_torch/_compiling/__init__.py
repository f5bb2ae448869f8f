"""Compiling kernels before they are called, on all cores: for `smvq compile`, and during a first command."""
