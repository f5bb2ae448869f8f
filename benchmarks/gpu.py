"""The GPU path. With a GPU, its speed beside nvJPEG and our CPU path. With or without, what can be counted."""

import argparse
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torchvision.io import decode_jpeg, encode_jpeg

import smvq_torch
from smvq_torch.registry import METHODS
from smvq_torch.runtime.devices import CPU

import harness
from dry_run import tally_codec

BATCHES = (1, 4, 16, 64, 256)
LAYER_KERNELS = ("expect", "_convolve")
PATIENCE = 20  # seconds: a contender that takes longer over one batch sits out the larger ones
Coder = tuple[Callable[[list[Tensor]], Sequence[object]], Callable[[Sequence[object]], object]]


def jpeg(device: torch.device) -> Coder:
    return lambda images: [data.cpu() for data in encode_jpeg(images)], partial(decode_jpeg, device=device)


def contenders(methods: Sequence[str], device: torch.device) -> dict[str, tuple[torch.device, Coder]]:
    found = {"nvJPEG" if device.type == "cuda" else "JPEG": (device, jpeg(device))}
    for method, (backend, place) in itertools.product(methods, [("triton", device), ("torch", device), ("numba", CPU)]):
        codec = smvq_torch.create_codec(method, device=place, backend=backend)
        try:
            codec.kernels()
        except smvq_torch.DeviceError as error:
            print(f"{method}: {error}")
            continue
        found[f"`{method}`, {backend} on {place.type}"] = place, (codec.encode, codec.decode)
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


def counts(images: list[Tensor], methods: Sequence[str], targets: harness.Targets) -> None:
    rows = []
    for method in (name for name in methods if name not in ("learned", "lossless")):
        fused, plain = (tally_codec(images[:1], backend, 2, method=method) for backend in ("triton", "torch"))
        cells = [f"{tally.launches} / {tally.copies} / {tally.waits}" for tally in fused]
        rows.append([f"`{method}`", *cells, *(f"{tally.launches:,}" for tally in plain)])
        for direction, ours, theirs in zip(("encode", "decode"), fused, plain, strict=True):
            targets.check(
                f"{method}: launches to {direction}, over torch's", ours.launches / theirs.launches, "<=", 0.1
            )
    header = ["", "triton, encode", "triton, decode", "torch, encode", "torch, decode"]
    harness.show("For one picture: launches / copies / waits for the host", header, rows)
    plane = images[0][1:2, :256, :256]
    for name, some, most in (("a 256×256 plane", [plane], 32), ("a picture", images[:1], 64), ("all", images, 64)):
        for direction, tally in zip(("encode", "decode"), tally_codec(some, "triton", 2, method="smvq"), strict=True):
            targets.check(f"smvq: launches and copies to {direction} {name}", tally.launches + tally.copies, "<=", most)


def learned_counts(images: list[Tensor], targets: harness.Targets) -> None:
    rows, first = [], {"model": "learned-1"}
    for name, some, options in (
        ("one picture", images[:1], {}),
        ("all", images, {}),
        ("one picture, `learned-1`", images[:1], first),
        ("all, `learned-1`", images, first),
    ):
        tallies = tally_codec(some, "triton", 2, method="learned", **options)
        rows.append([name, tallies[0].waves, *(f"{t.launches:,} / {t.copies} / {t.waits}" for t in tallies)])
        for direction, tally in zip(("encode", "decode"), tallies, strict=True):
            work, most = f"to {direction} {name}", min(8 * tally.waves + 40, 3000)
            targets.check(f"learned: launches {work}", tally.launches, "<=", most)
            targets.check(f"learned: waits for the host {work}", tally.waits, "<=", 5)
            targets.check(f"learned: float64 operations {work}", tally.doubles, "<=", 0)
    harness.show("`learned`: launches / copies / waits for the host", ["", "waves", "encode", "decode"], rows)


def needs(targets: harness.Targets) -> None:
    from compile_kernels import ALL_CASES, TARGETS, compile_all

    found = list(compile_all(ALL_CASES, list(TARGETS)))
    rows = []
    for kernel in dict.fromkeys(row["kernel"] for row in found):
        cells = []
        for target in TARGETS:
            forms = [row for row in found if (row["kernel"], row["target"]) == (kernel, target)]
            most = (str(max(row[key] for row in forms)) for key in ("registers", "spills", "shared") if forms)
            cells.append(" / ".join(most))
        rows.append([f"`{kernel}`", len(forms), *cells])
    harness.show("The most registers / bytes spilled / bytes of shared memory", ["kernel", "forms", *TARGETS], rows)
    targets.check("shared memory over the target's limit", max(row["shared"] / row["limit"] for row in found), "<=", 1)
    spills = [row["spills"] for row in found if row["case"] == "smvq" and row["target"] in ("sm_80", "sm_90")]
    targets.check("smvq: bytes spilled on sm_80 and sm_90", max(spills), "<=", 0)
    layers = [row for row in found if row["kernel"] in LAYER_KERNELS]
    spills = [row["spills"] for row in layers if row["target"] in ("sm_80", "sm_90")]
    targets.check("learned: bytes spilled by layers on sm_80 and sm_90", max(spills), "<=", 0)
    targets.check("learned: layers without int8 matrix instructions", sum(not row["int8"] for row in layers), "<=", 0)
    doubles = sum(row["float64"] for row in found if row["case"].startswith("learned"))
    targets.check("learned: kernels with float64 instructions", doubles, "<=", 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=[name for name in METHODS if name != "lossless"]
    )
    parser.add_argument("--batches", nargs="+", type=int, default=BATCHES)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else None, help="Where to time.")
    options, targets = parser.parse_args(), harness.Targets()
    images = harness.load_folder(options.kodak, "RGB")
    if options.device:
        speeds(images, options.methods, options.batches, torch.device(options.device))
    else:
        print("There is no GPU, so no speed is measured.")
    counts(images, options.methods, targets)
    if "learned" in options.methods:
        learned_counts(images, targets)
    needs(targets)
    targets.finish()


if __name__ == "__main__":
    main()
