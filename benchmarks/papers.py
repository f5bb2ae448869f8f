"""Measure again what the five papers report. Tables go to standard output, and figures into OUT.

    python benchmarks/papers.py CLASSIC KODAK -o OUT [--train IMAGES]

CLASSIC holds lena, f16, boat, peppers, baboon, barbara and cameraman as 512×512 PNG files. With --train, the codebooks
of 64 and 128 words that some figures need are trained first.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.files import write_file
from smvq_torch.evaluation import evaluate
from smvq_torch.evaluation.output import plot_curves
from smvq_torch.methods.common.super_codebook import super_codebook_of
from smvq_torch.models.store import bundled_model
from smvq_torch.registry import LOSSY
from smvq_torch.side_match.numba.backend import NumbaBackend
from smvq_torch.training import train_codebook
from smvq_torch.training.predictor import predictor_errors, samples_of

from harness import Targets, load, load_folder, show

Images = dict[str, Tensor]
FOUR = ("lena", "f16", "boat", "peppers")
YANG = {"codebook_size": 1024, "state_size": 8, "layout": "diagonal", "entropy": "fixed"}
FLAGGED = {"state_size": 8, "entropy": "fixed"}

# PSNR of independent implementations with k-means codebooks, on FOUR or on lena alone.
INDEPENDENT: list[tuple[str, dict[str, Any], tuple[float, ...]]] = [
    ("vq", {"codebook_size": 256}, (30.06, 29.38, 27.81, 30.05)),
    ("vq", {"codebook_size": 512}, (30.82, 30.22, 28.49, 30.68)),
    ("vq", {"codebook_size": 1024}, (31.62, 31.05, 29.18, 31.29)),
    ("smvq", YANG, (25.96, 24.05, 23.86, 25.35)),
    ("ssmvq", YANG, (26.14, 24.28, 24.14, 26.42)),
    ("ssmwvq1", YANG, (26.42, 23.90, 24.01, 25.98)),
    *(("smvq", {"state_size": m}, (db,)) for m, db in ((8, 24.94), (16, 27.48), (32, 28.96), (64, 29.77))),
    ("smvq", {"codebook_size": 512, "state_size": 32}, (28.70,)),
    ("gmvq", {}, (29.26,)),
    ("smvq", FLAGGED | {"escape": 60}, (29.87,)),
]


def point(images: Tensor | list[Tensor], method: str, **options: Any) -> tuple[float, float]:
    """bpp and PSNR."""
    return evaluate(images, methods={method: [options]}, ms_ssim=False).methods[0].points()[0]


def cell(image: Tensor, method: str, paper: object = None, **options: Any) -> str:
    rate, quality = point(image, method, **options)
    return f"{quality:.2f} at {rate:.3f}" + (f" ({paper})" if paper else "")


def yang(images: Images) -> None:
    methods = "smvq", "ssmvq", "ssmwvq1"
    first = (29.51, 30.92, 31.45), (29.82, 31.42, 32.18), (29.32, 30.62, 31.01), (30.22, 31.89, 32.34)
    rows = [
        [n, *(cell(images[n], m, db, **YANG) for m, db in zip(methods, claims, strict=True))]
        for n, claims in zip(FOUR, first, strict=True)
    ]
    show("Yang, table 1: one stage, N=1024, M=8. The paper's rate is 0.191", ["", *methods], rows)

    claims = {
        "smvq": ((25.31, 32.28), (25.59, 32.44), (25.01, 32.12), (25.98, 32.96)),
        "ssmvq": ((25.52, 33.53), (26.12, 33.98), (25.33, 33.32), (26.42, 34.41)),
        "ssmwvq2": ((26.21, 34.33), (27.05, 35.01), (25.89, 34.72), (27.18, 35.05)),
    }
    rows = []
    for one, (two, pairs) in zip(methods, claims.items(), strict=True):
        staged = YANG | ({} if two == "ssmwvq2" else {"stages": 2})
        for name, (before, after) in zip(FOUR, pairs, strict=True):
            image = images[name]
            literal = (
                cell(image, one, before, **YANG | {"state_size": 1}),
                cell(image, two, after, first_stage_size=1, **staged),
            )
            rows.append([two, name, *literal, cell(image, two, **staged)])
    header = ["", "", "first stage, sending nothing", "its second stage", "both stages with M=8"]
    show("Yang, table 2: two stages. The paper's rate is 0.191", header, rows)

    overall = "34.80 at 0.147", "35.18 at 0.147", "34.84 at 0.155", "35.15 at 0.130"
    rows = [
        [name, cell(images[name], "ssmwvq3", claim, first_stage_size=1, **YANG), cell(images[name], "ssmwvq3", **YANG)]
        for name, claim in zip(FOUR, overall, strict=True)
    ]
    show("Yang, tables 3 and 4: ssmwvq3 overall", ["", "first stage sending nothing", "first stage with M=8"], rows)


def others_on_lena(lena: Tensor) -> None:
    rows = [
        ["smvq, N=512, M=32, Huffman", cell(lena, "smvq", codebook_size=512, state_size=32, entropy="huffman")],
        ["gmvq, the same", cell(lena, "gmvq", "1.5 dB over smvq", entropy="huffman")],
        ["ecgmvq, λ=300, Huffman", cell(lena, "ecgmvq", "30.05 to 30.34 at 0.18", rate_weight=300, entropy="huffman")],
        ["ecgmvq, λ=300, rANS", cell(lena, "ecgmvq", rate_weight=300)],
        ["dct-fsvq, fixed-length", cell(lena, "dct-fsvq", "31.62 at 0.432", entropy="fixed")],
        ["dct-fsvq, rANS", cell(lena, "dct-fsvq")],
        ["smvq, M=16, escape=20, fixed-length", cell(lena, "smvq", "30.42 at 0.440", escape=20, entropy="fixed")],
    ]
    show("ECGMVQ, and Kim and Ko: lena", ["", "ours"], rows)


def zhang(images: Images) -> None:
    claims = {
        "lena": ((28.70, 31.17), (30.27, 31.83), (31.38, 31.93)),
        "peppers": ((27.87, 28.86), (28.66, 29.20), (29.06, 29.25)),
        "f16": ((26.50, 28.19), (27.34, 28.43), (28.06, 28.46)),
    }
    rows = []
    for name, pairs in claims.items():
        for (size, rate), (plain, predicted) in zip(((4, 0.24), (8, 0.31), (16, 0.37)), pairs, strict=True):
            options = {"state_size": size, "escape": 60, "entropy": "fixed"}
            cells = cell(images[name], "smvq", plain, **options), cell(images[name], "nn-smvq", predicted, **options)
            rows.append([name, size, rate, *cells, cell(images[name], "nn-smvq", window_before=6, **options)])
    show("Zhang, table 1: escape=60", ["", "M", "the paper's rate", "smvq", "nn-smvq", "with the paper's window"], rows)


def chang(images: Images) -> None:
    claims = {  # PSNR, then the compression rate in percent, of SMVQ and of the paper's method
        "baboon": (25.46, 6.70, 25.46, 6.13),
        "barbara": (24.92, 6.60, 24.90, 5.69),
        "boat": (27.00, 5.39, 26.99, 5.03),
        "cameraman": (24.43, 5.52, 23.64, 5.13),
        "f16": (27.13, 5.01, 27.13, 4.55),
        "lena": (28.65, 5.26, 28.65, 4.87),
        "peppers": (28.45, 5.28, 28.00, 4.94),
    }
    rows = []
    for name, (a, a_rate, b, b_rate) in claims.items():
        half = torch.nn.functional.avg_pool2d(images[name].float(), 2).round().to(torch.uint8)
        papers = {"smvq": f"{a:.2f} at {a_rate * 0.08:.3f}", "ie-smvq": f"{b:.2f} at {b_rate * 0.08:.3f}"}
        cells = [cell(half, method, claim, escape=20, **FLAGGED) for method, claim in papers.items()]
        rows.append([name, *cells, *(cell(half, "ie-smvq", escape=limit, **FLAGGED) for limit in (10, 40))])
    show(
        "Chang, tables 1 and 3: images halved to 256×256, M=8", ["", "smvq, escape=20", "ie-smvq, 20", "10", "40"], rows
    )


def figures(images: Images, train: Path | None, out: Path) -> None:
    def sizes(*values: int, **options: Any) -> list[dict[str, Any]]:
        return [options | {"state_size": value} for value in values]

    models = {
        n: train_codebook(train, codebook_size=n, method="dct-fsvq", max_blocks=100_000).model
        for n in (64, 128)
        if train
    }
    models |= {size: bundled_model(f"codebook-{size}") for size in (256, 512)}
    yang_sizes, huffman = (
        sizes(4, 8, 16, 32, 64, **YANG),
        sizes(8, 16, 32, 64, 128, 256, codebook_size=512, entropy="huffman"),
    )
    yangs = dict.fromkeys(("smvq", "ssmvq", "ssmwvq1", "ssmwvq2"), yang_sizes)
    yangs["ssmwvq3"] = [o | dict.fromkeys(("state_size_8", "state_size_16"), o["state_size"] // 2) for o in yang_sizes]
    fixed = sizes(4, 8, 16, 32, 64, entropy="fixed")
    plots = {
        **{f"yang-6-{name}": (name, yangs, []) for name in FOUR},
        "yang-8": ("lena", {"ssmwvq3": yangs["ssmwvq3"]}, ["jpeg2000"]),
        "ecgmvq-3": ("lena", {"smvq": huffman, "gmvq": huffman}, []),
        "ecgmvq-5": (
            "lena",
            {"smvq": huffman}
            | {f"ecgmvq λ={w}": [o | {"rate_weight": w} for o in huffman] for w in (0, 100, 200, 300)},
            [],
        ),
        "zhang-7": ("lena", {m: sizes(2, 4, 8, 16, 32, escape=60, entropy="fixed") for m in ("smvq", "nn-smvq")}, []),
        "kim-ko-5": ("lena", {f"dct-fsvq N={n}": [o | {"model": m} for o in fixed] for n, m in models.items()}, []),
        "kim-ko-6": ("lena", {"dct-fsvq": fixed, "smvq": [o | {"escape": 57} for o in fixed]}, []),
        "chang-9-to-12": ("lena", {f"ie-smvq N={n}": [o | {"model": m} for o in fixed] for n, m in models.items()}, []),
    }
    for file, (name, sweeps, peers) in plots.items():
        result = evaluate(images[name], methods=sweeps, against=peers, ms_ssim=False)
        write_file(out / f"{file}.png", plot_curves(result.methods + result.against, title=name), force=True)


def comparisons(images: Images, kodak: list[Tensor], targets: Targets) -> None:
    every_gap: list[float] = []
    for method, options, expected in INDEPENDENT:
        gaps = [point(images[name], method, **options)[1] - db for name, db in zip(FOUR, expected, strict=False)]
        shown = ", ".join(f"{key}={value}" for key, value in options.items() if key not in ("entropy", "layout"))
        targets.note(f"{method} {shown}: least dB over an independent implementation", min(gaps))
        every_gap += gaps
    print(f"\nFrom the independent implementation: {min(every_gap):+.2f} to {max(every_gap):+.2f} dB")
    lena = images["lena"]
    defaults = {method: point(lena, method) for method in LOSSY}
    show(
        "Each method's defaults on lena",
        ["", "bpp", "dB"],
        [[m, f"{r:.3f}", f"{q:.2f}"] for m, (r, q) in defaults.items()],
    )
    for entropy in ("fixed", "rans"):
        a, b = (point(lena, method, codebook_size=512, state_size=32, entropy=entropy) for method in ("gmvq", "smvq"))
        targets.note(f"lena: gmvq's dB over smvq's, {entropy}", a[1] - b[1])
        targets.note(f"lena: gmvq's rate over smvq's, {entropy}", a[0] / b[0])
    a, b = (point(kodak, method, escape=20, **FLAGGED) for method in ("ie-smvq", "smvq"))
    targets.note("Kodak: ie-smvq's saving on smvq, %", 100 * (1 - a[0] / b[0]))
    a, b = (point(kodak, method, escape=60, **FLAGGED) for method in ("nn-smvq", "smvq"))
    targets.note("Kodak: nn-smvq's dB from smvq's", abs(a[1] - b[1]))
    targets.note("Kodak: nn-smvq's rate from smvq's, %", 100 * abs(a[0] / b[0] - 1))
    model, backend = bundled_model("codebook-256"), NumbaBackend()
    errors = predictor_errors(
        model, samples_of([image[0] for image in kodak], super_codebook_of(model, "luma", None), backend)
    )
    for of in ("variance", "deviation"):
        ratio = np.divide(errors[f"predictor_{of}_error"], errors[f"neighbours_{of}_error"])
        targets.note(f"Kodak: the predictor's RMS error in the {of}, times the neighbours' mean's", ratio)


@click.command(help=__doc__)
@click.argument("classic", type=Path)
@click.argument("kodak", type=Path)
@click.option("--output", "-o", type=Path, required=True)
@click.option("--train", type=Path)
def main(classic: Path, kodak: Path, output: Path, train: Path | None) -> None:
    images = {name: load(classic / f"{name}.png", "L") for name in (*FOUR, "baboon", "barbara", "cameraman")}
    print("Each cell is dB at bpp, from a whole stream. The paper's figure is in brackets.")
    yang(images)
    others_on_lena(images["lena"])
    zhang(images)
    chang(images)
    figures(images, train, output)
    targets = Targets()
    comparisons(images, load_folder(kodak, "L"), targets)
    targets.finish()


if __name__ == "__main__":
    main()
