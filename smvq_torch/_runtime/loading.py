"""Importing a class of this package by its name, when it is first needed."""

import functools
import importlib
from typing import Any


@functools.cache
def load(target: str) -> Any:
    """Import and return what `target` names. It has the form "module:name", under smvq_torch."""
    module, name = target.split(":")
    return getattr(importlib.import_module(f"smvq_torch.{module}"), name)
