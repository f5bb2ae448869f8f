"""Decode damaged streams of `learned-3` with the compiled GPU kernels, in the executor, beside numba.

    PYTHONPATH=tools python fuzz/compiled.py WORK/streams

It takes the streams of a corpus of `streams.py` that get as far as the block coder, each also with some more damage.
A stray address, a race, or other pixels or another error than numba's is a finding.
"""

import argparse
import collections
import random
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

import smvq_torch
from smvq_torch.bitstream.container import with_checksum
from smvq_torch.models.store import load_model

from ptxrun import hook
from ptxrun.kernel import Mode

OWN = load_model(Path(__file__).parent.parent / "tests/format_3/learned.safetensors")
MOST_PIXELS = 20_000


def outcome(body: bytes, backend: str) -> bytes | str:
    """The pixels, or the error's message."""
    stream = with_checksum(body)
    try:
        model = OWN if smvq_torch.info(stream)["model"] == OWN.hash.hex() else None
        [image] = smvq_torch.decode(stream, model=model, backend=backend, max_pixels=MOST_PIXELS)
    except smvq_torch.SmvqError as error:
        return str(error)
    return image.numpy().tobytes()


def variants(body: bytes, count: int) -> Iterator[bytes]:
    """The stream, and copies with one bit changed. The fuzzer cannot see into kernels, so it keeps few such."""
    yield body
    choices = random.Random(body)
    for _ in range(count if body else 0):
        place = choices.randrange(len(body))
        yield body[:place] + bytes([body[place] ^ 1 << choices.randrange(8)]) + body[place + 1 :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--variants", type=int, default=10, help="Of each stream.")
    options, counts = parser.parse_args(), collections.Counter[str]()
    torch.set_num_threads(1)
    with hook.running(Mode(races=True)) as driver, hook.sampled_tables(driver, 20):
        for path in sorted(options.corpus.iterdir()):
            for number, body in enumerate(variants(path.read_bytes(), options.variants)):
                driver.records.clear()
                found = outcome(body, "triton")
                if found != outcome(body, "numba"):
                    sys.exit(f"{path}, variant {number}: the backends differ")
                if any(record.name == "read_wave" for record in driver.records):
                    counts[found if isinstance(found, str) else "decoded"] += 1
    for text, count in counts.most_common():
        print(count, text)
    if not counts:
        sys.exit(f"{options.corpus}: no stream got as far as the block coder")


if __name__ == "__main__":
    main()
