"""The tunes of `learned` beside AVIF and JPEG XL, in perceptual metrics.

    python benchmarks/visual.py KODAK LARGE TOOLS -o OUT

LARGE is the training set of large photographs, of which only those that were held out are measured. TOOLS holds
libjxl's programs ssimulacra2 and butteraugli_main. Without the first, the Python package gives those scores. The
peers' curves are kept in OUT, and a later run reuses them.
"""

import math
import subprocess
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest import mock

import click
import numpy as np
import torch
from PIL import AvifImagePlugin
from torch import Tensor

import smvq_torch
from smvq_torch._runtime.files import write_file
from smvq_torch.evaluation.curves import MS_SSIM, PSNR, RATE, SSIMULACRA2, Curve, bd_rate, read_curve
from smvq_torch.evaluation.metrics import find_metric, ssimulacra2
from smvq_torch.evaluation.own_methods import MeasuredCodec, OwnMethod, sweep_of
from smvq_torch.evaluation.peers import Peer, best_keywords
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow

from generations import each, opened, saved
from harness import LARGE_HELD_EVERY, Targets, load_folder, megapixels, race, show

BUTTERAUGLI = "butteraugli"  # its 3-norm, in dB below 1
SCORES = (30, 85)
QUALITIES, AVIF_QUALITIES = (3, 35, 65, 82, 92), (20, 40, 62, 88)
SLOW_SPEED, SLOW_EVERY = 2, 4  # AVIF takes seconds a picture at that speed, so it gets every fourth


class Judge:
    def __init__(self, tools: Path, output: Path) -> None:
        self.tools, self.output = tools, output

    def _run(self, program: str, *images: Tensor) -> str:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{number}.ppm") for number in range(len(images))]
            for image, path in zip(images, paths, strict=True):
                to_pillow(Picture(image)).save(path)
            return subprocess.run([self.tools / program, *paths], check=True, capture_output=True, text=True).stdout

    def score(self, key: str, original: Tensor, decoded: Tensor) -> float:
        if key == SSIMULACRA2 and (self.tools / "ssimulacra2").exists():
            return float(self._run("ssimulacra2", original, decoded))
        if key == BUTTERAUGLI:
            return -20 * math.log10(float(self._run("butteraugli_main", original, decoded).split()[-1]))
        return find_metric(key).measure(original, decoded)

    def curve(self, contender: MeasuredCodec, images: list[Tensor], *keys: str) -> Curve:
        results: dict[str, list[float]] = defaultdict(list)
        for point in range(len(contender.settings)):
            streams = contender.encode(contender.prepare(images), point)
            decoded = list(map(contender.pixels, contender.decode(streams, point), images))
            results[RATE].append(fmean(8 * len(s) / i[0].numel() for s, i in zip(streams, images, strict=True)))
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                for key in (PSNR, *keys):
                    results[key].append(fmean(pool.map(partial(self.score, key), images, decoded)))
        return Curve(contender.name, dict(results), contender.description, contender.settings)

    def kept_curve(self, name: str, peer: MeasuredCodec, images: list[Tensor], *keys: str) -> Curve:
        path = self.output / f"{name}.json"
        if not path.exists():
            write_file(path, self.curve(peer, images, *keys).to_json())
        return read_curve(path)


def ours(tune: str, qualities: tuple[int, ...] = QUALITIES, **options: Any) -> OwnMethod:
    return OwnMethod("learned", sweep_of("quality", qualities), {"tune": tune, **options})


def avif(name: str = "avif", **keywords: Any) -> Peer:
    return Peer(name, sweep_of("quality", AVIF_QUALITIES), **keywords)


def peer_curves(judge: Judge, usual: list[Tensor], large: list[Tensor]) -> dict[str, Curve]:
    tuned, jxl = best_keywords("avif", "ssimulacra2"), Peer("jxl", sweep_of("distance", (12, 6, 2.8, 1)))
    few = usual[::SLOW_EVERY]
    return {
        name: judge.kept_curve(name, *arguments)
        for name, arguments in {
            "avif": (avif(), usual, SSIMULACRA2),
            "learned-2": (ours("visual", model="learned-2"), usual, SSIMULACRA2),
            "avif-large": (avif(), large, SSIMULACRA2),
            "avif-444": (avif("avif-444", **tuned), usual, SSIMULACRA2),
            "jxl": (jxl, usual, SSIMULACRA2),
            "avif-few": (avif(), few, BUTTERAUGLI),
            "avif-slow": (avif("avif-444", speed=SLOW_SPEED, **tuned), few, SSIMULACRA2, BUTTERAUGLI),
        }.items()
    }


def speeds_of(images: list[Tensor], score: float, curve: Curve) -> dict[str, dict[str, float]]:
    """Mpx/s on one core, a picture a call. AVIF gets the quality at which its `curve` has this score."""
    quality, threads = round(np.interp(score, curve.results[SSIMULACRA2], AVIF_QUALITIES)), torch.get_num_threads()
    to_avif = each(partial(saved, kind="AVIF", quality=quality), [to_pillow(Picture(image)) for image in images])
    files, streams = to_avif(), smvq_torch.encode(images)
    torch.set_num_threads(1)
    with mock.patch.object(AvifImagePlugin, "DEFAULT_MAX_THREADS", 1):
        times = {
            "encode": race(2, learned=each(smvq_torch.encode, images), AVIF=to_avif),
            "decode": race(9, learned=each(smvq_torch.decode, streams), AVIF=each(opened, files)),
        }
    torch.set_num_threads(threads)
    size = megapixels(images)
    return {way: {name: size / seconds for name, seconds in found.items()} for way, found in times.items()}


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("large", type=Path)
@click.argument("tools", type=Path)
@click.option("--output", "-o", type=Path, required=True)
def main(kodak: Path, large: Path, tools: Path, output: Path) -> None:
    usual, held = load_folder(kodak, "RGB"), load_folder(large, "RGB", LARGE_HELD_EVERY)
    judge, targets = Judge(tools, output), Targets()
    peers, visual = peer_curves(judge, usual, held), judge.curve(ours("visual"), usual, SSIMULACRA2)
    few = judge.curve(ours("visual"), usual[::SLOW_EVERY], SSIMULACRA2, BUTTERAUGLI)
    comparisons = [
        ("Kodak", visual, "avif", SSIMULACRA2),
        ("Kodak", visual, "learned-2", SSIMULACRA2),
        ("large", judge.curve(ours("visual"), held, SSIMULACRA2), "avif-large", SSIMULACRA2),
        ("Kodak", visual, "avif-444", SSIMULACRA2),
        ("Kodak", visual, "jxl", SSIMULACRA2),
        ("a quarter of Kodak", few, "avif-slow", SSIMULACRA2),
        ("a quarter of Kodak", few, "avif-few", BUTTERAUGLI),
        ("a quarter of Kodak", few, "avif-slow", BUTTERAUGLI),
    ]
    for where, curve, peer, key in comparisons:
        rate = bd_rate(curve, peers[peer], key, SCORES if key == SSIMULACRA2 else None)
        targets.note(f"{key} on {where}, against {peer} ({peers[peer].description}), %", rate)
    tuned, plain = (judge.curve(ours(tune, (10, 60, 85)), usual, MS_SSIM) for tune in ("ms-ssim", "psnr"))
    targets.note("ms-ssim against psnr in MS-SSIM, %", bd_rate(tuned, plain, MS_SSIM))

    codecs = {tune: smvq_torch.create_codec(tune=tune) for tune in ("visual", "psnr")}
    times = race(3, **{tune: partial(codec.encode, usual) for tune, codec in codecs.items()})
    targets.note("visual's encoding time over psnr's", times["visual"] / times["psnr"])
    scores = {tune: list(map(partial(judge.score, SSIMULACRA2), usual, codec(usual))) for tune, codec in codecs.items()}
    rows = [[tune, *(f"{f(values):.1f}" for f in (min, fmean, max))] for tune, values in scores.items()]
    show("SSIMULACRA2 on Kodak at the default quality", ["tune", "least", "mean", "most"], rows)

    speeds = speeds_of(usual, fmean(scores["visual"]), peers["avif"])
    rows = [[way, *(f"{speed:.1f}" for speed in by_name.values())] for way, by_name in speeds.items()]
    show("The default, Mpx/s", ["", "learned", "AVIF"], rows)
    ratios = {way: by_name["learned"] / by_name["AVIF"] for way, by_name in speeds.items()}
    targets.note("the default's encoding speed over AVIF's", ratios["encode"])
    targets.check("the default's decoding speed over AVIF's", ratios["decode"], ">=", 1)
    if not (tools / "ssimulacra2").exists():
        targets.finish()
    pairs = [(image, avif().near(image, size)[1]) for image, size in zip(usual, (8000, 30000, 90000), strict=False)]
    gap = max(abs(ssimulacra2(*pair) - judge.score(SSIMULACRA2, *pair)) for pair in pairs)
    targets.note("`smvq eval`'s SSIMULACRA2 from libjxl's, worst", gap)
    targets.finish()


if __name__ == "__main__":
    main()
