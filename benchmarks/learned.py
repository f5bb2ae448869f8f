"""`learned` beside Pillow's codecs and published curves: rate, speed and memory.

    python benchmarks/learned.py KODAK ANCHORS -o OUT

ANCHORS holds Kodak curves from CompressAI's results, in its JSON layout.
"""

from pathlib import Path

import click
import numpy as np

from smvq_torch._runtime.files import write_file
from smvq_torch.evaluation import Curve, bd_rate, evaluate, read_curve
from smvq_torch.evaluation.output import plot_curves
from smvq_torch.registry import METHODS

from harness import Targets, batch_memory, load_folder, megapixels, show

PUBLISHED = {
    "compressai-bmshj2018-factorized_mse_cpu": "factorized prior",
    "compressai-bmshj2018-hyperprior_mse_cpu": "hyperprior",
    "bpg_444_x265_ycbcr": "BPG 4:4:4",
    "av1": "AV1 (libaom)",
    "compressai-mbt2018_mse_cpu": "mbt2018",
    "vtm": "VTM",
    "paper-elic2022_mse": "ELIC",
}
DEFAULT = METHODS["learned"].defaults["quality"]
QUALITIES = (1, 20, 40, 60, DEFAULT, 82, 88, 94, 100)


def at(curve: Curve, figure: str, psnr: float | np.ndarray) -> np.ndarray:
    """A figure at given qualities, interpolated in its logarithm."""
    return np.exp(np.interp(psnr, curve.results["psnr-rgb"], np.log(curve.results[figure])))


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("anchors", type=Path)
@click.option("--output", "-o", type=Path, required=True)
@click.option("--device", default="cpu")
@click.option("--efforts/--no-efforts", default=True, help="Also measure the other efforts.")
def main(kodak: Path, anchors: Path, output: Path, device: str, efforts: bool) -> None:
    images, targets = load_folder(kodak, "RGB"), Targets()
    size = megapixels(images) / len(images)
    published = [Curve(name, read_curve(anchors / f"{file}.json").results) for file, name in PUBLISHED.items()]
    sweeps = {"learned": [{"quality": quality} for quality in QUALITIES]}
    if efforts:
        sweeps |= {f"learned effort {e}": [{"quality": q, "effort": e} for q in (40, DEFAULT)] for e in (1, 2, 4, 5)}
    peers = ["avif", "webp", "jpeg2000", "jpeg"]
    against = [*peers, "avif-444", "jxl", *published]  # avif-444 is tuned for PSNR
    result = evaluate(images, output, methods=sweeps, against=against, ms_ssim=False, device=device, force=True)
    ours, avif, jpeg = (result.curve(name) for name in ("learned", "avif", "jpeg"))
    write_file(output / "kodak.png", plot_curves([ours, *result.against], most_bpp=1.6, title="Kodak, RGB"), force=True)
    show(
        "BD-rate of learned",
        ["against", "in RGB PSNR"],
        [[c.name, f"{bd_rate(ours, c):+.1f}%"] for c in result.against],
    )

    rates, psnr, encoding, decoding = (
        np.array(ours.results[key]) for key in ("bpp", "psnr-rgb", "encoding_time", "decoding_time")
    )
    theirs, shared = at(avif, "encoding_time", psnr), (psnr >= avif.points()[0][1]) & (psnr <= avif.points()[-1][1])
    rows = [
        [
            QUALITIES[k],
            f"{rates[k]:.3f}",
            f"{psnr[k]:.2f}",
            f"{size / encoding[k]:.2f}",
            f"{size / decoding[k]:.2f}",
            f"{size / theirs[k]:.2f}" if shared[k] else "",
        ]
        for k in range(len(psnr))
    ]
    show("Each quality", ["quality", "bpp", "dB", "encode, Mpx/s", "decode, Mpx/s", "AVIF's encode at that dB"], rows)

    usual, rows = psnr[QUALITIES.index(DEFAULT)], []
    for name in ["learned", *peers]:
        work = "smvq_torch.create_codec(tune='psnr')(images)"
        if name != "learned":
            work = f"from smvq_torch.evaluation.peers import Peer\npeer = Peer({name!r})\n"
            work += "peer.decode(peer.encode(peer.prepare(images), -2), -2)"
        speeds = (f"{size / at(result.curve(name), key, usual):.1f}" for key in ("encoding_time", "decoding_time"))
        rows.append(
            [name, f"{at(result.curve(name), 'bpp', usual):.3f}", *speeds, f"{batch_memory(kodak, 'RGB', work):.0f}"]
        )
    show(f"At {usual:.2f} dB, the default", ["", "bpp", "encode, Mpx/s", "decode, Mpx/s", "peak MB"], rows)

    same = [QUALITIES.index(quality) for quality in (40, DEFAULT)]
    base = Curve("effort 3", {key: [values[k] for k in same] for key, values in ours.results.items()})
    rows = [
        [
            c.name.removeprefix("learned "),
            f"{bd_rate(c, base):+.1f}%",
            f"{size / np.mean(c.results['encoding_time']):.2f}",
        ]
        for c in [base, *result.methods[1:]]
    ]
    show("Each effort", ["", "BD-rate", "encode, Mpx/s"], rows)

    targets.note("BD-rate against AVIF, %", bd_rate(ours, avif))
    targets.note("encoding time over AVIF's at equal PSNR, worst", (encoding / theirs)[shared].max())
    targets.note("decoding time over AVIF's encoding time, worst", (decoding / theirs)[shared].max())
    targets.note("the default's dB from JPEG's at quality 75", abs(usual - jpeg.results["psnr-rgb"][14]))
    known = np.array(read_curve(anchors / "jpeg.json").points())
    gaps = abs(np.array(jpeg.points()) - known)
    # CompressAI's curve is from Pillow 7.1.2 with libjpeg 9, which gives it exactly. Today's has libjpeg-turbo.
    targets.note("our JPEG curve from CompressAI's, worst % in rate", 100 * (gaps[:, 0] / known[:, 0]).max())
    targets.note("our JPEG curve from CompressAI's, worst dB", gaps[:, 1].max())
    targets.finish()


if __name__ == "__main__":
    main()
