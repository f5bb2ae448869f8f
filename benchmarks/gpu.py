"""Times each method and backend on a GPU, beside nvJPEG and our CPU path. Without a GPU, see compiled.py."""

import argparse
import itertools
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision.io import decode_jpeg, encode_jpeg

import smvq_torch
from smvq_torch._runtime.devices.choice import CPU, usable_device
from smvq_torch.registry import LOSSY

import harness

BATCHES = (1, 4, 16, 64, 256)
PATIENCE = 20  # seconds: a contender that takes longer over one batch sits out the larger ones
Coder = tuple[Callable[[list[Tensor]], Sequence[object]], Callable[[Sequence[object]], object]]


def jpeg(device: torch.device) -> Coder:
    return lambda images: [data.cpu() for data in encode_jpeg(images)], partial(decode_jpeg, device=device)


def contenders(methods: Sequence[str], device: torch.device) -> dict[str, tuple[torch.device, Coder]]:
    found = {"nvJPEG" if device.type == "cuda" else "JPEG": (device, jpeg(device))}
    settings: dict[str, dict[str, Any]] = {f"`{method}`": {"method": method} for method in methods}
    if "learned" in methods:
        settings["`learned` without `fast_decode`"] = {"method": "learned", "fast_decode": False}
    for name, (backend, place) in itertools.product(settings, [("triton", device), ("torch", device), ("numba", CPU)]):
        codec = smvq_torch.create_codec(**settings[name], device=place, backend=backend)
        try:
            codec.kernels()
        except smvq_torch.DeviceError as error:
            print(f"{name}: {error}")
            continue
        found[f"{name}, {backend} on {place.type}"] = place, (codec.encode, codec.decode)
    return found


def measure(coder: Coder, images: list[Tensor]) -> tuple[dict[str, float], str]:
    """Seconds from pixels on the device to bytes on the host, and back; and the device's peak megabytes."""
    (encode, decode), on_gpu = coder, images[0].is_cuda

    def finished(function: Callable[[], object]) -> None:
        function()
        if on_gpu:
            torch.cuda.synchronize()

    smvq_torch.clear_cache()
    if on_gpu:
        torch.cuda.reset_peak_memory_stats()
    streams = encode(images)
    runners = {"encode": partial(encode, images), "decode": partial(decode, streams)}
    seconds = harness.race(3, **{name: partial(finished, runner) for name, runner in runners.items()})
    return seconds, f"{torch.cuda.max_memory_allocated() / 1e6:.0f}" if on_gpu else ""


def speeds(images: list[Tensor], methods: Sequence[str], batches: Sequence[int], device: torch.device) -> None:
    rows = []
    for name, (place, coder) in contenders(methods, device).items():
        for size in batches:
            batch = [image.to(place, copy=True) for image in itertools.islice(itertools.cycle(images), size)]
            seconds, peak = measure(coder, batch)
            rows.append([name, size, *(f"{harness.megapixels(batch) / time:.1f}" for time in seconds.values()), peak])
            if max(seconds.values()) > PATIENCE:
                break
    title = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    harness.show(f"Speed on {title}", ["", "batch", "encode, Mpx/s", "decode, Mpx/s", "peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--methods", nargs="+", choices=LOSSY, default=LOSSY)
    parser.add_argument("--batches", nargs="+", type=int, default=BATCHES)
    parser.add_argument("--device", default="cuda", help="Where to time.")
    options = parser.parse_args()
    try:
        device = usable_device(options.device)
    except smvq_torch.DeviceError as error:
        sys.exit(str(error))
    speeds(harness.load_folder(options.kodak, "RGB"), options.methods, options.batches, device)


if __name__ == "__main__":
    main()
