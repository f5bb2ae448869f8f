"""What earlier releases wrote and offered: the first two generations of `learned`, their trainer, and former names.

It is frozen. `pyproject.toml` lists the few places that may import it.
"""
