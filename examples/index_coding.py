"""Codes plain VQ's index table by search-order coding, and by our codes. All give the same pixels, from real bytes."""

import argparse
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from PIL import Image

import smvq_torch

SIZE_BITS = 16  # of the number of rows, and of columns
INDEX_BITS = 8
ORDER_BITS = 2  # of a place among the candidates
REACH = 4  # how many rings of blocks are searched
Table = list[list[int]]


def search_path(row: int, column: int) -> Iterator[tuple[int, int]]:
    """Yield the places around a block that are coded before it: ring by ring, from its left and clockwise."""
    for ring in range(1, REACH + 1):
        yield from ((row - up, column - ring) for up in range(ring))
        yield from ((row - ring, column + across) for across in range(-ring, ring + 1))
        yield from ((row - up, column + ring) for up in range(ring - 1, 0, -1))


def candidates(table: Table, row: int, column: int) -> list[int]:
    """Return the first distinct indices on the search path."""
    met = (table[i][j] for i, j in search_path(row, column) if i >= 0 and 0 <= j < len(table[0]))
    return list(dict.fromkeys(met))[: 2**ORDER_BITS]


def encode(table: Table) -> bytes:
    """Write the table's shape, and for each block a 0 and its place among the candidates, or a 1 and its index."""
    rows, columns = len(table), len(table[0])
    bits = [f"{rows:0{SIZE_BITS}b}", f"{columns:0{SIZE_BITS}b}"]
    for row, column in np.ndindex(rows, columns):
        index = table[row][column]
        near = candidates(table, row, column)
        if index in near:
            bits.append(f"0{near.index(index):0{ORDER_BITS}b}")
        else:
            bits.append(f"1{index:0{INDEX_BITS}b}")
    return np.packbits([bit == "1" for bit in "".join(bits)]).tobytes()


def decode(data: bytes) -> Table:
    bits = iter("".join(f"{byte:08b}" for byte in data))

    def take(count: int) -> int:
        return int("".join(islice(bits, count)), 2)

    rows = take(SIZE_BITS)
    columns = take(SIZE_BITS)
    table = [[0] * columns for _ in range(rows)]
    for row, column in np.ndindex(rows, columns):
        is_index = take(1)
        if is_index:
            table[row][column] = take(INDEX_BITS)
        else:
            table[row][column] = candidates(table, row, column)[take(ORDER_BITS)]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image")
    path = parser.parse_args().image
    image = Image.open(path).convert("L")
    [symbols] = smvq_torch.create_codec("vq").symbols(image)
    code = encode(symbols.indices.tolist())
    assert decode(code) == symbols.indices.tolist()
    sizes = {"search-order coding": len(code)}
    ours = {
        "`vq`, fixed length": {"method": "vq", "entropy": "fixed"},
        "`vq`, rANS": {"method": "vq"},
        "`smvq`, M=8 with escapes, fixed length": {"method": "smvq", "state_size": 8, "escape": 0, "entropy": "fixed"},
        "`smvq`, M=256, rANS": {"method": "smvq", "state_size": 256},
    }
    for name, options in ours.items():
        codec = smvq_torch.create_codec(**options)
        [stream] = codec.write(codec.from_indices(symbols.indices, like=symbols))
        assert torch.equal(codec.read(stream)[0].indices, symbols.indices)
        sizes[name] = len(stream)
    print("| code | bytes | bpp |\n| --- | --- | --- |")
    for name, size in sizes.items():
        print(f"| {name} | {size:,} | {8 * size / (image.width * image.height):.3f} |")


if __name__ == "__main__":
    main()
