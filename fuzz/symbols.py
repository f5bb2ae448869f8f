"""Fuzz `write` with arbitrary `Symbols`. What it writes must read back the same; any error but SmvqError is a finding.

    python fuzz/symbols.py WORK/symbols -max_total_time=1200

An input picks a method, and then edits the symbols of a small picture.
"""

import harness  # isort: skip

import contextlib
from pathlib import Path

import atheris
import numpy as np
import torch

import smvq_torch
from smvq_torch import Symbols
from smvq_torch.images.pattern import pattern
from smvq_torch.registry import PUBLISHED

TESTS = Path(__file__).parent.parent / "tests"
SMALL, FOURTH = TESTS / "format_1/models/predictor.safetensors", TESTS / "format_4/models"
CODECS = [
    *(smvq_torch.create_codec(name, model=SMALL) for name in PUBLISHED),
    smvq_torch.create_codec("ssmwvq3", model=SMALL, high_detail_blocks=2, low_detail=0.8, escape=40),
    smvq_torch.create_codec("smvq", model=SMALL, stages=2, escape=30, layout="diagonal", state_size=3, entropy="fixed"),
    smvq_torch.create_codec("custom", model=FOURTH / "blocks-2.safetensors", state_size=1),
    smvq_torch.create_codec("prior-vq", model=FOURTH / "prior.safetensors"),
]
KNOWN = [(codec, symbols) for codec in CODECS for symbols in codec.symbols([pattern(9, 14), pattern(26, 30)[:1] // 9])]
GRIDS = ("indices", "ranks", "searched", "dc", "merges", "merged_indices")
TYPES = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int64, torch.uint64, torch.float32)
NONSENSE = (None, 3, "a", (), [[0]], [[1], [2, 3]], (0, 0), (5, 5), (-1, 2**70), (1.5, 2), np.zeros((1, 1), int))


def edited_grid(grid: torch.Tensor, data: atheris.FuzzedDataProvider) -> torch.Tensor:
    edit = data.ConsumeIntInRange(0, 9)
    if edit == 0:
        return grid.to(data.PickValueInList(list(TYPES)))
    if edit == 1 or not grid.numel() or grid.ndim != 2:
        return grid.new_zeros([data.ConsumeIntInRange(0, 9) for _ in range(data.ConsumeIntInRange(0, 3))])
    row, column = (data.ConsumeIntInRange(0, side - 1) for side in grid.shape)
    value, side = data.ConsumeInt(8) >> data.PickValueInList([0, 40, 47, 56, 58, 60, 62]), data.ConsumeIntInRange(1, 4)
    result = grid.long()
    result[row : row + side, column : column + side] = value
    return result.to(grid.dtype)


def edited(symbols: Symbols, data: atheris.FuzzedDataProvider) -> Symbols:
    name = data.PickValueInList([*GRIDS, *GRIDS, "chroma", "first_stage", "size", "header"])
    old = getattr(symbols, name)
    if not data.ConsumeIntInRange(0, 7):
        return symbols._replace(**{name: data.PickValueInList([*NONSENSE, symbols, (symbols, symbols), symbols.ranks])})
    if isinstance(old, torch.Tensor):
        return symbols._replace(**{name: edited_grid(old.clone(), data)})
    if isinstance(old, Symbols):
        return symbols._replace(**{name: edited(old, data)})
    if name == "chroma" and isinstance(old, tuple) and len(old) == 2 and isinstance(old[1], Symbols):
        return symbols._replace(chroma=(old[0], edited(old[1], data)))
    return (
        symbols._replace(size=(data.ConsumeIntInRange(-1, 40), data.ConsumeIntInRange(-1, 40)))
        if name == "size"
        else symbols
    )


def write(source: bytes) -> None:
    data = atheris.FuzzedDataProvider(source)
    codec, symbols = data.PickValueInList(KNOWN)
    for _ in range(data.ConsumeIntInRange(0, 3)):
        symbols = edited(symbols, data)
    ways = [
        lambda: symbols,
        lambda: codec.from_ranks(symbols.ranks, symbols.searched),
        lambda: codec.from_indices(symbols.indices),
    ]
    for make in ways:
        with contextlib.suppress(smvq_torch.SmvqError):
            streams = codec.write([given := make()])
            [back] = checked_read(codec, streams)
            sent = given.indices, given.ranks, np.asarray(given.searched) != 0
            assert all(map(np.array_equal, back[:3], sent))


def checked_read(codec: smvq_torch.Codec, streams: list[bytes]) -> list[Symbols]:
    try:
        return codec.read(streams)
    except smvq_torch.SmvqError as error:
        raise AssertionError("what was written cannot be read") from error


if __name__ == "__main__":
    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    harness.fuzz(write, [*(bytes([k]) for k in range(len(KNOWN))), *(random.bytes(40) for _ in range(200))])
