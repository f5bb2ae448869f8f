"""A digest of a codec's code and state, by which a later run knows that it is the same one."""

import dis
import functools
import hashlib
import logging
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath

import numpy as np
import torch
from torch import Tensor

_NUMBERS = (bool, int, float, complex, range, np.generic)
_PLAIN = (type(None), *_NUMBERS, str, bytes, bytearray, PurePath, torch.dtype, torch.device)
_FRAMEWORKS = ("builtins", "torch", "typing", "abc", "collections", "logging", "threading")  # whose code is not walked
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_METHODS = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)


def _is_library(module_name: object) -> bool:
    """A library's globals hold its caches, which differ between runs. Any other module is the user's."""
    if str(module_name).split(".")[0] in ("smvq_torch", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(str(module_name)), "__file__", None) or ""
    return not _INSTALL_FOLDERS.isdisjoint(PurePath(file).parts)


def _is_filled(cell: types.CellType) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """With its comprehensions and inner functions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _named_members(module: types.ModuleType, names: list[str], above: tuple[object, ...] = ()) -> Iterator[object]:
    """What code with these names could take from a module of the user's, as in `package.module.function`."""
    if _is_library(module.__name__) or module in above:
        return
    for name in names:
        member = vars(module).get(name)
        if isinstance(member, types.ModuleType):
            yield from _named_members(member, names, (*above, module))
        yield member


def _globals_read(function: types.FunctionType) -> Iterator[object]:
    is_library = _is_library(function.__globals__.get("__name__"))
    codes = list(_nested(function.__code__))
    names = [name for code in codes for name in code.co_names]
    loaded = (step.argval for code in codes for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for name in dict.fromkeys(loaded):
        value = function.__globals__.get(name)
        if isinstance(value, _PLAIN) or not is_library:
            yield value
        if isinstance(value, types.ModuleType) and not is_library:
            yield from _named_members(value, names)


def _class_members(class_: type) -> Iterator[object]:
    for base in class_.__mro__:
        if base.__module__.split(".")[0] in _FRAMEWORKS:
            continue
        is_library = _is_library(base.__module__)
        for name, member in vars(base).items():
            is_setting = not is_library and not name.startswith("__")
            if is_setting or isinstance(member, _METHODS):
                yield from (name, member)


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
        yield from _globals_read(value)
    elif isinstance(value, types.BuiltinFunctionType):
        yield from (value.__module__, value.__qualname__)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, logging.Logger):  # it leads to every other logger in the process
        yield value.name
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        yield from _class_members(value)
    else:
        yield type(value)
        slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
        yield from (getattr(value, name, None) for name in slots if name != "__weakref__")
        yield getattr(value, "__dict__", None) or (None if " at 0x" in (text := repr(value)) else text)


def digest_of(value: object) -> str:
    """Of everything that can be reached from it in Python, but for libraries' globals and compiled objects."""
    digest, pending = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, object]] = {}  # each item is held, so that its id is not used again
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
        elif id(item) in seen and not isinstance(item, tuple):  # Python shares equal tuples as it likes
            digest.update(f"item {seen[id(item)][0]} again;".encode())
        else:
            seen[id(item)] = len(seen), item
            parts = list(_parts(item))
            digest.update(f"{len(parts)} parts;".encode())
            pending += parts
    return digest.hexdigest()[:32]
