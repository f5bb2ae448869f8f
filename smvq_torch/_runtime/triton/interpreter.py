"""Makes Triton's interpreter treat constants as its compiler does.

The compiler takes any operator between a constant and a plain number or a tile. In the interpreter, `1 << BITS` raises,
and `LIMIT - tile` gives a constant that holds a tile.
"""

import operator
from collections.abc import Callable
from typing import Any

import triton.language as tl

_OPERATORS = ("add", "sub", "mul", "floordiv", "mod", "lshift", "rshift", "and", "or", "xor")

_Operator = Callable[[Any, Any], Any]


def _on_values(function: _Operator) -> _Operator:
    def apply(*operands: Any) -> Any:
        values = [operand.value if isinstance(operand, tl.constexpr) else operand for operand in operands]
        result = function(*values)
        return result if isinstance(result, tl.tensor) else tl.constexpr(result)

    return apply


def _reflected(function: _Operator) -> _Operator:
    return lambda right, left: function(left, right)


def complete_operators() -> None:
    """Replace the operators of Triton's class of constants. Call this only in a process that interprets."""
    for name in _OPERATORS:
        apply = _on_values(getattr(operator, f"__{name}__"))
        setattr(tl.constexpr, f"__{name}__", apply)
        setattr(tl.constexpr, f"__r{name}__", _reflected(apply))
