"""`portable` beside CompressAI's own coding: streams that break under other instructions, bytes, PSNR and speed.

python benchmarks/small_models.py TRAINING_PICTURES WORK
python benchmarks/portable.py KODAK WORK [streams] [speed] [cuda]

It runs on one thread. The other instructions are x86's, so the encoder needs AVX-512 for each to differ. With `cuda`,
a GPU decodes the CPU's streams in their place, and the speed is the GPU's.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from compressai.models import JointAutoregressiveHierarchicalPriors
from torch import Tensor, nn

from smvq_torch import StreamError
from smvq_torch.evaluation import psnr
from smvq_torch.integrations.compressai import portable

from harness import Targets, load_folder, race, show
from small_models import ARCHITECTURES, trained

SETTINGS = {
    "AVX2": {"ATEN_CPU_CAPABILITY": "avx2", "ONEDNN_MAX_CPU_ISA": "AVX2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"},
    "SSE4": {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "MKL_ENABLE_INSTRUCTIONS": "SSE4_2"},
}
DECODE = "--decode"  # runs this script as the other machine
MOST_DRIFT = 0.5  # of a latent. Rounding moves one by far less, and a wrong symbol by at least 1.


def coders(name: str, work: Path) -> dict[str, Any]:
    model = trained(name, work)
    return {"CompressAI": model, "portable": portable(model)}


def without_synthesis(model: Any) -> Any:
    """A CompressAI model whose `decompress` stops at the latents, and keeps them."""

    class Stop(nn.Module):
        def forward(self, latents: Tensor) -> Tensor:
            model.latents = latents.clone()
            return latents

    model.g_s = Stop()
    return model


def decoded_latents(work: Path, device: str = "cpu") -> dict[tuple[str, str], list[Tensor | None]]:
    found = {}
    for (name, coder), outputs in torch.load(work / "streams.pt", weights_only=False).items():
        model = coders(name, work)[coder].to(device)
        found[name, coder] = []
        for compressed in outputs:
            try:
                if coder == "portable":
                    latents = model.decompress_latents(**compressed).cpu()
                else:
                    without_synthesis(model).decompress(**compressed)
                    latents = model.latents.cpu()
            except StreamError:
                latents = None
            found[name, coder].append(latents)
    return found


def is_broken(coder: str, here: Tensor, there: Tensor | None) -> bool:
    """Ours counts as broken unless every bit is the same."""
    if there is None:
        return True
    return not (torch.equal(here, there) if coder == "portable" else (here - there).abs().max() < MOST_DRIFT)


def streams(targets: Targets, pictures: list[Tensor], work: Path, device: str) -> None:
    outputs, sizes, qualities = {}, {}, {}
    for name in ARCHITECTURES:
        for coder, model in coders(name, work).items():
            own = outputs[name, coder] = [model.compress(picture[None] / 255) for picture in pictures]
            sizes[name, coder] = sum(len(part[0]) for compressed in own for part in compressed["strings"])
            decoded = (model.decompress(**compressed)["x_hat"][0].mul(255).round().byte() for compressed in own)
            qualities[name, coder] = fmean(map(psnr, pictures, decoded))
    torch.save(outputs, work / "streams.pt")
    here = decoded_latents(work)
    broken = {key: [] for key in outputs}
    others = SETTINGS if device == "cpu" else {"CUDA": {}}
    for variables in others.values():
        subprocess.run([sys.executable, __file__, DECODE, work, device], env=os.environ | variables, check=True)
        for key, there in torch.load(work / "latents.pt").items():
            broken[key].append(sum(map(partial(is_broken, key[1]), here[key], there)))
    rows = [[*key, f"{sizes[key]:,}", f"{qualities[key]:.3f}", *broken[key]] for key in outputs]
    header = ["model", "coder", "bytes", "PSNR", *(f"broken under {name}" for name in others)]
    show(f"{len(pictures)} pictures, encoded under {torch.backends.cpu.get_cpu_capability()}", header, rows)
    for name in ARCHITECTURES:
        theirs, ours = (name, "CompressAI"), (name, "portable")
        targets.check(f"{name}: broken streams", sum(broken[ours]), "<=", 0)
        targets.check(f"{name}: bytes over CompressAI's, %", 100 * (sizes[ours] / sizes[theirs] - 1), "<=", 0.5)
        targets.check(f"{name}: change of PSNR, dB", abs(qualities[ours] - qualities[theirs]), "<=", 0.01)


def speed(targets: Targets, picture: Tensor, device: str) -> None:
    """The model is untrained, so its latents are scaled to a trained one's size."""

    def seconds(theirs: Callable[[], object], ours: Callable[[], object]) -> dict[str, float]:
        wait = torch.get_device_module(device).synchronize
        return race(2, theirs=lambda: (theirs(), wait()), ours=lambda: (ours(), wait()))

    x = picture[None].to(device) / 255
    theirs = JointAutoregressiveHierarchicalPriors(192, 192).eval().to(device)
    theirs.g_a[-1].weight *= 1 / theirs.g_a(x).std()
    theirs.entropy_parameters[-1].bias[:192] += 1
    theirs.update()
    ours = portable(theirs)
    their_output, our_output = theirs.compress(x), ours.compress(x)
    their_decoding = partial(theirs.decompress, **their_output)
    steps = {
        "compress": (seconds(partial(theirs.compress, x), partial(ours.compress, x)), 3),
        "decompress": (seconds(their_decoding, partial(ours.decompress, **our_output)), 4),
    }
    without_synthesis(theirs)
    steps["decompress, before the synthesis"] = (
        seconds(their_decoding, partial(ours.decompress_latents, **our_output)),
        10,
    )
    rows = [[step, f"{times['theirs']:.2f}", f"{times['ours']:.2f}"] for step, (times, _) in steps.items()]
    show("mbt2018 at N = M = 192, seconds for a picture", ["step", "CompressAI", "portable"], rows)
    for step, (times, target) in steps.items():
        figure = f"{step}, over CompressAI's speed", times["theirs"] / times["ours"]
        if device == "cpu":
            targets.check(*figure, ">=", target)
        else:
            targets.note(*figure)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    work = Path(sys.argv[2])
    if sys.argv[1] == DECODE:
        torch.save(decoded_latents(work, sys.argv[3]), work / "latents.pt")
        sys.exit()
    pictures = load_folder(Path(sys.argv[1]), "RGB")
    device = "cuda" if "cuda" in sys.argv[3:] else "cpu"
    parts = set(sys.argv[3:]) - {"cuda"} or {"streams", "speed"}
    targets = Targets()
    if "streams" in parts:
        streams(targets, pictures, work, device)
    if "speed" in parts:
        speed(targets, pictures[0], device)
    targets.finish()
