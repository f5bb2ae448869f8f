"""The probability models: static tables, adaptive contexts for bits, and an integer softmax."""
