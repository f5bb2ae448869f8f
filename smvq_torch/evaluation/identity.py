"""A digest of a codec's code and state, by which a later run knows that it is the same one."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

_PLAIN = (type(None), bool, int, float, complex, str, bytes, bytearray, range, np.generic, torch.dtype, torch.device)
_LIBRARIES = ("builtins", "torch", "typing", "abc", "collections", "logging", "threading")  # whose code is not walked


def _is_filled(cell: types.CellType) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _parts(value: object) -> Iterator[object]:
    """What stands for a value that is not plain."""
    if isinstance(value, Mapping):
        yield from (part for item in list(value.items()) for part in item)
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, types.ModuleType):
        yield from (value.__name__, str(vars(value).get("__version__")))
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell))
        yield from (
            found for name in value.__code__.co_names if isinstance(found := value.__globals__.get(name), _PLAIN)
        )
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        for base in value.__mro__:
            if base.__module__.split(".")[0] not in _LIBRARIES:
                yield from (member for member in vars(base).values() if isinstance(member, types.FunctionType))
    else:
        yield type(value)
        slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
        yield from (getattr(value, name, None) for name in slots if name != "__weakref__")
        yield getattr(value, "__dict__", None) or (None if " at 0x" in (text := repr(value)) else text)


def digest_of(value: object) -> str:
    """Of everything that can be reached from it in Python. What lies inside a compiled object is not seen."""
    digest, pending, seen = hashlib.sha256(), [value], {}
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            digest.update(f"{item.dtype} {tuple(item.shape)};".encode())
            dense = item.detach().dequantize() if item.is_quantized else item.detach().to_dense()
            digest.update(dense.cpu().contiguous().flatten().view(torch.uint8).numpy().data if item.numel() else b"")
        elif isinstance(item, np.ndarray) and item.dtype != object:
            digest.update(f"{item.dtype} {item.shape};".encode() + item.tobytes())
        elif isinstance(item, _PLAIN):
            digest.update(ascii(item).encode() + b";")
        elif id(item) not in seen:
            seen[id(item)] = item  # held, so that its id is not used again
            parts = list(_parts(item))
            digest.update(f"{len(parts)} parts;".encode())
            pending += parts
    return digest.hexdigest()[:32]
