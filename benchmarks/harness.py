"""Timing, peak memory and targets, for every benchmark."""

import math
import operator
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
import torch
from PIL import Image
from torch import Tensor

sys.path.append(str(Path(__file__).parent.parent / "tools"))  # for the executor, which is not installed

SMALL_HELD_EVERY, LARGE_HELD_EVERY = 16, 6  # as train/photographs.py holds them out
_VIEW, _VIEWED_SIDE = 224, 320
_RELATIONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_PEAK = "int(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1]) * 1024"


def load(path: Path, mode: str) -> Tensor:
    with Image.open(path) as image:
        return torch.from_numpy(np.atleast_3d(np.array(image.convert(mode)))).permute(2, 0, 1).contiguous()


def load_folder(folder: Path, mode: str, every: int = 1) -> list[Tensor]:
    images = [load(path, mode) for path in sorted(folder.glob("*.png"))[::every]]
    return images or sys.exit(f"{folder}: there are no PNG files")


def load_classic(folder: Path) -> list[Tensor]:
    """Six of the papers' grey pictures."""
    return [load(folder / f"{name}.png", "L") for name in ("lena", "peppers", "f16", "boat", "barbara", "baboon")]


def megapixels(images: Sequence[Tensor]) -> float:
    return sum(image[0].numel() for image in images) / 1e6


def race(repeats: int, **runners: Callable[[], object]) -> dict[str, float]:
    """Each runner's best time in seconds. After a round that is not timed they take turns, to meet the same noise."""
    best = dict.fromkeys(runners, math.inf)
    for turn in range(repeats + 1):
        for name, runner in runners.items():
            time.sleep(0.03)  # the last runner's OpenMP threads spin for a while
            started = time.perf_counter()
            runner()
            if turn:
                best[name] = min(best[name], time.perf_counter() - started)
    return best


def peaks(*steps: str, arguments: Sequence[object] = ()) -> list[int]:
    """Run the steps in one new process. Returns its peak resident bytes after each. Linux only."""
    program = "\n".join(["import sys", *(f"{step}\nprint('peak', {_PEAK})" for step in steps)])
    command = [sys.executable, "-c", program, *map(str, arguments)]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parent).stdout
    return [int(line.split()[1]) for line in lines.splitlines() if line.startswith("peak ")]


def command_peak(*arguments: object) -> int:
    return peaks("from smvq_torch.cli import run\nassert run(sys.argv[1:]) == 0", arguments=[*arguments, "--force"])[0]


def mosaic(files: list[Path], width: int, height: int) -> Image.Image:
    """A large picture with a photograph's detail at every pixel, which enlarging would not give."""
    tiles = [image for image in map(Image.open, files) if image.size == (768, 512)]
    picture = Image.new("RGB", (width, height))
    for number, corner in enumerate((x, y) for y in range(0, height, 256) for x in range(0, width, 384)):
        picture.paste(tiles[number % len(tiles)].crop((192, 128, 576, 384)), corner)
    return picture


def views(images: Sequence[Image.Image]) -> list[Image.Image]:
    """Five crops of each, of 224×224, from the picture at 320 pixels on its shorter side."""
    from torchvision.transforms.v2.functional import five_crop, resize

    return [crop for image in images for crop in five_crop(resize(image, _VIEWED_SIDE), _VIEW)]


def batch_memory(folder: Path, mode: str, work: str) -> float:
    """Megabytes by which `work` on all `images` raises the peak, over that after the same on one tiny image."""
    prepare = f"import smvq_torch, harness\neverything = harness.load_folder(harness.Path(sys.argv[1]), {mode!r})"
    tiny, whole = f"{prepare}\nimages = [everything[0][:, :1, :1]]\n{work}", f"images = everything\n{work}"
    before, after = peaks(tiny, whole, arguments=[folder.resolve()])
    return (after - before) / 1e6


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    print("\n".join(["", f"### {title}", "", *lines]), flush=True)


class Targets:
    """A run's last table. The exit status says whether every figure that has a target holds it."""

    def __init__(self) -> None:
        self.rows: list[list[str]] = []

    def check(self, name: str, value: float, relation: str, bound: float) -> None:
        held = _RELATIONS[relation](value, bound)
        self.rows.append([name, f"{value:.4g}", f"{relation} {bound:.4g}", "holds" if held else "MISSED"])

    def note(self, name: str, value: float) -> None:
        """Add a figure that has no target."""
        self.rows.append([name, f"{value:.4g}", "", ""])

    def finish(self) -> NoReturn:
        show(f"Figures ({torch.get_num_threads()} threads)", ["figure", "measured", "target", ""], self.rows)
        sys.exit(any(row[-1] == "MISSED" for row in self.rows))
