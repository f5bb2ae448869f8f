"""The methods of format 1. Version 1.0 offered this module as `smvq_torch.methods.registry`."""

from smvq_torch import registry
from smvq_torch.registry import DEFAULT_METHOD, Method, find_method, numbered_method

__all__ = ["DEFAULT_METHOD", "METHODS", "Method", "find_method", "numbered_method"]

_LAST_NUMBER = 12
METHODS = {name: method for name, method in registry.METHODS.items() if method.number <= _LAST_NUMBER}
