"""Hides a message in a stream's ranks by shifting their histogram, takes it out, and restores the stream."""

import argparse
import sys

import numpy as np
import torch
from PIL import Image

import smvq_torch
from smvq_torch.evaluation import psnr

STATE_SIZE = 15  # of the cover. The marked stream needs one rank more.
ESCAPE = 60
LENGTH_BYTES = 4  # they go before the message

cover_codec = smvq_torch.create_codec("smvq", state_size=STATE_SIZE, escape=ESCAPE)
marked_codec = smvq_torch.create_codec("smvq", state_size=STATE_SIZE + 1, escape=ESCAPE)


def capacity(cover: bytes) -> int:
    """Return how many bits a cover can hold: one for each rank of 0."""
    [symbols] = cover_codec.read(cover)
    return int(((symbols.ranks == 0) & ~symbols.searched).sum())


def hide(cover: bytes, message: bytes) -> bytes:
    """Return the marked stream, in which the cover's first ranks of 0 have become the message's bits."""
    [symbols] = cover_codec.read(cover)
    data = len(message).to_bytes(LENGTH_BYTES) + message
    bits = np.unpackbits(np.frombuffer(data, np.uint8))
    ranked = ~symbols.searched
    ranks = torch.where(ranked & (symbols.ranks > 0), symbols.ranks + 1, symbols.ranks)  # which leaves rank 1 free
    rows, columns = (ranked & (ranks == 0)).nonzero()[: len(bits)].T
    ranks[rows, columns] = torch.from_numpy(bits).long()
    [marked] = marked_codec.write(marked_codec.from_ranks(ranks, symbols.searched, like=symbols))
    return marked


def extract(marked: bytes) -> tuple[bytes, bytes]:
    """Return the message of a marked stream, and its cover."""
    [symbols] = marked_codec.read(marked)
    ranked = ~symbols.searched
    bits = symbols.ranks[ranked & (symbols.ranks <= 1)]
    data = np.packbits(bits.numpy()).tobytes()
    length = int.from_bytes(data[:LENGTH_BYTES])
    message = data[LENGTH_BYTES : LENGTH_BYTES + length]
    ranks = torch.where(ranked, (symbols.ranks - 1).clamp_min(0), symbols.ranks)
    [cover] = cover_codec.write(cover_codec.from_ranks(ranks, symbols.searched, like=symbols))
    return message, cover


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image")
    parser.add_argument("message", nargs="?", help="By default, as many random bytes as fit.")
    options = parser.parse_args()
    grey = Image.open(options.image).convert("L")
    image = torch.from_numpy(np.array(grey))[None]
    [cover] = cover_codec.encode(image)
    room = capacity(cover) // 8 - LENGTH_BYTES
    random_bytes = np.random.default_rng(0).bytes(max(room, 0))
    message = random_bytes if options.message is None else options.message.encode()
    if len(message) > room:
        sys.exit(f"{options.image}: has room for {max(room, 0)} bytes, and the message has {len(message)}")
    marked = hide(cover, message)
    assert extract(marked) == (message, cover)
    cover_image, marked_image = smvq_torch.decode([cover, marked])
    before = psnr(image, cover_image)
    after = psnr(image, marked_image)
    print(f"capacity: {capacity(cover):,} bits, of which the message takes {8 * len(message):,}")
    print(f"cost: {len(cover):,} bytes -> {len(marked):,}, and {before:.2f} dB -> {after:.2f} until it is restored")
    print("the message came out, and the cover was restored byte for byte")


if __name__ == "__main__":
    main()
