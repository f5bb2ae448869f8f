"""A PTX kernel, assembled for `machine.c`. Each distinct instruction is compiled once, and kept on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import struct
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import platformdirs

from ptxrun.parse import Program, Unsupported, parse
from ptxrun.semantics import BRANCH, Meaning, bits, meaning_of

_HERE = Path(__file__).parent
_FLAGS = ["-O3", "-march=native", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"]
_FAULTS = {  # by their numbers in machine.h
    1: "global access outside every live tensor",
    2: "misaligned access",
    3: "access outside shared memory",
    4: "collective instruction that not all threads reach",
    5: "race in shared memory",
    6: "executor's limit passed",
    7: "race in global memory between a program's threads",
    8: "race in global memory between programs",
}
_GLOBAL_FAULTS = (1, 7, 8)
_SLOT = 128  # bytes of one register in all of a warp's threads
_functions = {"": 0}  # the address of each instruction's compiled body
_BLOCK_NAMES = "%ctaid.x", "%ctaid.y", "%ctaid.z"  # the first three slots
_FIELDS = "kind guard negated offset second_offset target meeting results count issue latency hint"
_COUNTS = "instructions issued loaded stored lines missed fast_sum fast_most slow_sum slow_most"
OP = np.dtype([("run", "u8"), *((name, "i4") for name in _FIELDS.split()), ("at", "i4", 16)])


class Fault(Exception):
    """The kernel did what a GPU would refuse, or leave to chance."""


class Mode(NamedTuple):
    reverse: bool = False  # run blocks and warps from the last to the first
    races: bool = False  # look for races in shared and global memory
    profile: bool = False  # fill all of `Counts`, and not only `instructions`
    stride: int = 1  # run only one block in so many


class Counts(ctypes.Structure):
    """Warp instructions, and their issue cycles; bytes; cache lines met; bytes new to a block; modelled cycles."""

    _fields_ = [(name, ctypes.c_uint64) for name in _COUNTS.split()]


class _Launch(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("ops", "registers", "spans", "executed")),
        *(
            (name, ctypes.c_int64)
            for name in ["length", "register_bytes", "span_count", "warps", "shared_bytes", "x", "y", "z"]
        ),
        *((name, ctypes.c_int64) for name in Mode._fields),
        *((name, ctypes.c_void_p) for name in ("watch_shared", "watch_global")),
        *((name, ctypes.c_int64) for name in ("fault_at", "fault_block")),
        ("fault_address", ctypes.c_uint64),
        ("counts", Counts),
    ]


@functools.cache
def _folder() -> Path:
    """Compiled code is kept apart for each version of the C files, and for each processor."""
    processor = re.findall(r"^flags.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[0].encode()
    version = hashlib.sha256(processor + b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.[ch]"))))
    root = os.environ.get("PTXRUN_CACHE") or platformdirs.user_cache_dir("ptxrun")
    return Path(root, version.hexdigest()[:16])


def _compile(source: str, paths: Sequence[Path]) -> None:
    """Make one library, under each of these names."""
    _folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_folder()) as scratch:
        command = ["gcc", *_FLAGS, f"-I{_HERE}", "-xc", "-", "-o", f"{scratch}/new.so", "-lm"]
        subprocess.run(command, input=source.encode(), check=True)
        for path in paths:
            with contextlib.suppress(FileExistsError):  # another process has made the same function
                path.hardlink_to(f"{scratch}/new.so")


def _load_functions(bodies: Iterable[str]) -> None:
    """Fill in `_functions` for these bodies. Those that are not on disk yet are compiled together."""
    names = {body: "run_" + hashlib.sha256(body.encode()).hexdigest()[:24] for body in bodies if body not in _functions}
    paths = {body: _folder() / f"{name}.so" for body, name in names.items()}
    if new := [body for body, path in paths.items() if not path.exists()]:
        functions = (f"void {names[body]}(Machine *m, Warp *w, Op *op, u32 mask) {{ {body} }}" for body in new)
        _compile("\n".join(['#include "machine.h"', *functions]), [paths[body] for body in new])
    for body, path in paths.items():
        _functions[body] = ctypes.cast(getattr(ctypes.CDLL(str(path)), names[body]), ctypes.c_void_p).value or 0


def _function_body(meaning: Meaning, widths: Sequence[int]) -> str:
    registers = "".join(f"u{width} *r{k} = R(u{width}, {k}); " for k, width in enumerate(widths))
    return meaning.body and registers + meaning.body.replace("$", "r")


@functools.cache
def _machine() -> ctypes.CDLL:
    path = _folder() / "machine.so"
    if not path.exists():
        _compile('#include "machine.c"', [path])
    return ctypes.CDLL(str(path))


def _literal(text: str, kind: str) -> int:
    if re.fullmatch(r"0[fd][0-9A-Fa-f]+", text):
        return int(text[2:], 16)
    if text == "global_smem":
        return 0
    if not re.fullmatch(r"-?(0[xX][0-9A-Fa-f]+|0|[1-9]\d*)U?", text):
        raise Unsupported(f"the operand {text}")
    value = int(text.rstrip("U"), 0)
    if kind[0] == "f":
        return int.from_bytes(struct.pack({16: "<e", 32: "<f", 64: "<d"}[bits(kind)], value), "little")
    return int(value != 0) if kind == "pred" else value


def _short_lived(program: Program, meanings: Sequence[Meaning], names: Sequence[list[str]]) -> dict[int, list[str]]:
    """Registers that one block sets and uses alone, by their last use. Their slots are reused, for the cache's sake."""
    home: dict[str, int | None] = {}
    last: dict[str, int] = {}
    for block in program.blocks():
        for number in block:
            guard, results = program.instructions[number].guard, meanings[number].results
            uses = [(name, False) for name in [*names[number][results:], guard] if name]
            for name, is_set in uses + [(name, not guard) for name in names[number][:results]]:
                if home.setdefault(name, block.start if is_set else None) != block.start:
                    home[name] = None
                last[name] = number
    ending: dict[int, list[str]] = {}
    for name, start in home.items():
        if start is not None:
            ending.setdefault(last[name], []).append(name)
    return ending


class Kernel:
    def __init__(self, ptx: str, warps: int, shared_bytes: int) -> None:
        self.program, self.warps, self.shared_bytes = parse(ptx), warps, shared_bytes
        self._slots = {(name, 32): _SLOT * k for k, name in enumerate(_BLOCK_NAMES)}
        self._size, self._free = _SLOT * len(self._slots), {32: list[int](), 64: list[int]()}
        self._constants: dict[tuple[str, int], int] = {}
        self._ops = self._assemble()
        self.executed = np.zeros(len(self._ops), np.uint64)
        noise = np.random.default_rng(0).integers(0, 256, warps * self._size + _SLOT, np.uint8)
        self._registers = noise[-noise.ctypes.data % _SLOT :][: warps * self._size].reshape(warps, -1)
        threads = np.arange(32 * warps).reshape(warps, 32)
        self._set("%tid.x", threads)
        self._set("%laneid", threads % 32)
        self._set("%ntid.x", 32 * warps)
        for (name, width), value in self._constants.items():
            self._set(name, value % (1 << width))

    def _set(self, name: str, value: int | np.ndarray) -> None:
        for width in (32, 64):
            if (start := self._slots.get((name, width))) is not None:
                self._registers[:, start : start + 4 * width].view(f"u{width // 8}")[...] = value

    def _slot(self, name: str, kind: str, reusing: bool) -> tuple[int, int]:
        """Its place among a warp's registers, and the bits of a lane."""
        declared = self.program.bits(name)
        width = max(32, declared or bits(kind))
        special = name in ("%tid.x", "%laneid", "%ntid.x", "_", *_BLOCK_NAMES) or name.startswith("%nctaid.")
        if not (declared or special or name in self.program.parameters):
            value = _literal(name, kind)
            name = f"{value}/{width}"
            self._constants[name, width] = value
        if (name, width) not in self._slots:
            if reusing and self._free[width]:
                self._slots[name, width] = self._free[width].pop()
            else:
                self._slots[name, width], self._size = self._size, self._size + 4 * width
        return self._slots[name, width], width

    def _assemble(self) -> np.ndarray:
        program, rows = self.program, []
        operands = [
            instruction.operands if program.target(k) is None else []
            for k, instruction in enumerate(program.instructions)
        ]
        meanings = [
            meaning_of(instruction.opcode, tuple(map(len, its)))
            for instruction, its in zip(program.instructions, operands, strict=True)
        ]
        names = [[name for operand in its for name in operand] for its in operands]
        ending, meetings = _short_lived(program, meanings, names), program.meeting_points()
        brief = {name for its in ending.values() for name in its if program.bits(name)}
        for number, (instruction, meaning) in enumerate(zip(program.instructions, meanings, strict=True)):
            if instruction.opcode.startswith("ld.param") and instruction.offset:
                raise Unsupported("a parameter with an offset")
            slots = [
                self._slot(name, kind, name in brief) for name, kind in zip(names[number], meaning.types, strict=True)
            ]
            run = _function_body(meaning, [width for _, width in slots])
            guard = self._slot(instruction.guard, "pred", False)[0] if instruction.guard else -1
            jump = (program.target(number), meetings[number]) if meaning.kind == BRANCH else (0, 0)
            places = [start for start, _ in slots] + [0] * (16 - len(slots))
            costs = meaning.results, len(slots), meaning.issue, meaning.latency
            rows.append(
                (
                    run,
                    meaning.kind,
                    guard,
                    instruction.negated,
                    instruction.offset,
                    instruction.second_offset,
                    *jump,
                    *costs,
                    0,
                    places,
                )
            )
            for name in brief.intersection(ending.get(number, ())):
                start, width = self._slot(name, "b32", True)
                self._free[width].append(start)
        _load_functions(row[0] for row in rows)
        return np.array([(_functions[row[0]], *row[1:]) for row in rows], OP)

    def launch(
        self, grid: Sequence[int], arguments: Sequence[int], spans: Sequence[tuple[int, int]], mode: Mode
    ) -> Counts:
        """`spans` are the ranges of addresses that it may touch."""
        for name, value in zip(self.program.parameters, arguments, strict=True):
            self._set(name, value)
        for axis, count in zip("xyz", grid, strict=True):
            self._set(f"%nctaid.{axis}", count)
        allowed = np.array(spans or [(0, 0)], np.uint64)
        arrays = (array.ctypes.data for array in (self._ops, self._registers, allowed, self.executed))
        launch = _Launch(*arrays, len(self._ops), self._size, len(allowed), self.warps, self.shared_bytes, *grid, *mode)
        if fault := _machine().run(ctypes.byref(launch)):
            instruction, address = self.program.instructions[launch.fault_at], launch.fault_address
            start, end = min(spans, key=lambda span: min(abs(address - edge) for edge in span))
            where = (
                f"byte {address - start} of the nearest tensor's {end - start}"
                if fault in _GLOBAL_FAULTS
                else hex(address)
            )
            raise Fault(
                f"{_FAULTS[fault]}: {instruction.opcode} from {instruction.place}, block {launch.fault_block}, {where}"
            )
        return launch.counts
