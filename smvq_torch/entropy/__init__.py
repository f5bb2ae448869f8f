"""Entropy coding. `coders` turn probabilities into bytes, and `models` supply the probabilities."""
