"""The learned side match: `prior-vq` on pictures, and the speed of `SideMatchPrior`.

    python benchmarks/prior.py CLASSIC KODAK

Every rate is of real streams, really decoded.
"""

from pathlib import Path
from statistics import fmean

import click
import torch

import smvq_torch
from smvq_torch.evaluation import bd_rate, evaluate, psnr
from smvq_torch.nn import SideMatchPrior

from harness import Targets, load_classic, load_folder, megapixels, race, show


def on_classic(folder: Path, targets: Targets) -> None:
    images, rows = load_classic(folder), []
    plain = smvq_torch.create_codec("vq")(images)
    cases = [("vq", {}), ("smvq", {"state_size": 64}), ("ecgmvq", {})]
    for method, options in [*cases, *(("prior-vq", {"rate_weight": weight}) for weight in (0, 100, 300, 600))]:
        streams = smvq_torch.encode(images, method, **options)
        decoded, rate = smvq_torch.decode(streams), 8e-6 * sum(map(len, streams)) / megapixels(images)
        rows.append([f"`{method}`", options or "", f"{rate:.3f}", f"{fmean(map(psnr, images, decoded)):.2f}"])
        if options == {"rate_weight": 0}:
            assert all(map(torch.equal, decoded, plain))
            targets.note("prior-vq on the classic pictures, with vq's pixels: bpp", rate)
    show("The classic pictures", ["method", "options", "bpp", "dB"], rows)


def on_kodak(folder: Path, targets: Targets) -> None:
    images = load_folder(folder, "L")
    sweep = [{"codebook_size": 512, "rate_weight": weight} for weight in (1500, 600, 300, 100, 25, 0)]
    result = evaluate(images, methods={"prior-vq": sweep, "ecgmvq": sweep}, ms_ssim=False, progress=False)
    targets.note("against ecgmvq, N=512: BD-rate, %", bd_rate(result.curve("prior-vq"), result.curve("ecgmvq")))
    torch.set_num_threads(1)
    codecs = {
        "`prior-vq`": smvq_torch.create_codec("prior-vq"),
        "with `rate_weight=100`": smvq_torch.create_codec("prior-vq", rate_weight=100),
        "`learned`": smvq_torch.create_codec(),
        "without `fast_decode`": smvq_torch.create_codec(fast_decode=False),
    }
    streams = {name: codec.encode(images) for name, codec in codecs.items()}
    encoding = race(1, **{name: lambda codec=codec: codec.encode(images) for name, codec in codecs.items()})
    decoding = race(3, **{name: lambda name=name: smvq_torch.decode(streams[name]) for name in codecs})
    rows = [[name, *(f"{megapixels(images) / times[name]:.1f}" for times in (encoding, decoding))] for name in codecs]
    show("Kodak in grey on one core, Mpx/s", ["", "encode", "decode"], rows)
    for name in ("`learned`", "without `fast_decode`"):
        targets.note(f"decoding speed over that of {name}", decoding[name] / decoding["`prior-vq`"])


def on_one_grid(targets: Targets) -> None:
    prior, grid = SideMatchPrior(16384), torch.randint(16384, (1, 16, 16))
    streams = prior.compress(grid)
    with torch.no_grad():
        seconds = race(
            10,
            forward=lambda: prior(grid),
            compress=lambda: prior.compress(grid),
            decompress=lambda: prior.decompress(streams),
        )
    show("One 16×16 grid, N=16,384: ms", list(seconds), [[f"{1000 * time:.2f}" for time in seconds.values()]])
    for name in ("compress", "decompress"):
        targets.note(f"{name} over forward", seconds[name] / seconds["forward"])


@click.command(help=__doc__)
@click.argument("classic", type=Path)
@click.argument("kodak", type=Path)
def main(classic: Path, kodak: Path) -> None:
    targets = Targets()
    on_classic(classic, targets)
    on_kodak(kodak, targets)
    on_one_grid(targets)
    targets.finish()


if __name__ == "__main__":
    main()
