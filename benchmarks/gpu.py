"""Proves a GPU exact, and then times it. It needs only torch, Triton, numba and this checkout, and eight minutes.

    python benchmarks/gpu.py --report FOLDER [PICTURES]

FOLDER gets report.json and report.md, which are written again after each result. Without PICTURES, a folder of PNG
files, it draws its own. Each part runs in a process of its own, so one that fails or hangs is noted and stops no other.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

PARTS_SCRIPT = Path(__file__).with_name("gpu_parts.py")
MARK = "result "  # starts each line in which a part tells a result
# In order of importance. The proofs run side by side, and compile what the timings need.
PROOFS = (
    "exact:learned",
    "exact:smvq",
    "exact:others-1",
    "exact:others-2",
    "exact:others-3",
    "exact:modules",
    "exact:networks",
)
TIMINGS = ("speed:smvq", "speed:learned", "speed:quantiser", "speed:prior", "speed:lbg")
SECONDS, PROOFS_SHARE = 465, 0.65
CORES_FOR_A_PROOF = 2
COLUMNS = {
    "exact": ("case", "backend", "verdict"),
    "speed": ("case", "batch", "step", "figure", "unit", "peak MB", "estimate for an A100"),
    "note": ("part", "note"),
}
TITLES = {"exact": "Exactness, against the CPU", "speed": "Speed", "note": "Notes"}


def cell(value: object) -> str:
    """An error's message stays text."""
    text = "" if value is None else " ".join(str(value).split())
    return "".join(f"\\{letter}" if letter in "\\`*_[]<>|&" else letter for letter in text)


class Report:
    def __init__(self, folder: Path) -> None:
        self.folder, self.results, self.lock = folder, list[dict[str, Any]](), threading.Lock()
        self.started = time.monotonic()

    def tables(self) -> str:
        lines = [f"{cell(result['text'])}\n" for result in self.results if result["kind"] == "machine"][:1]
        for kind, columns in COLUMNS.items():
            rows = [[cell(result.get(name)) for name in columns] for result in self.results if result["kind"] == kind]
            if rows:
                table = ("| " + " | ".join(row) + " |" for row in (columns, ["---"] * len(columns), *rows))
                lines += [f"### {TITLES[kind]}", "", *table, ""]
        return "\n".join(lines)

    def add(self, result: dict[str, Any]) -> None:
        with self.lock:
            self.results.append(result | {"at second": round(time.monotonic() - self.started, 1)})
            print(json.dumps(self.results[-1]), flush=True)
            for name, text in (("report.json", json.dumps(self.results, indent=1)), ("report.md", self.tables())):
                (self.folder / f"{name}.new").write_text(text, encoding="utf-8")
                (self.folder / f"{name}.new").replace(self.folder / name)

    def note(self, part: str, text: str) -> None:
        self.add({"kind": "note", "part": part, "note": text})


def run_part(report: Report, part: str, arguments: list[str], deadline: float) -> bool:
    """Returns whether it ended well."""
    if (seconds := deadline - time.monotonic()) < 1:
        report.note(part, "there was no time left for it")
        return False
    command, last_line = [sys.executable, str(PARTS_SCRIPT), part, *arguments], ""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace") as process:
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        try:
            for line in process.stdout:
                if line.startswith(MARK) and line.endswith("\n"):
                    report.add(json.loads(line.removeprefix(MARK)) | {"part": part})
                elif line.strip():
                    last_line = line.strip()
        finally:
            timer.cancel()
    if process.returncode:
        report.note(
            part, f"it was stopped after {seconds:.0f} s" if time.monotonic() >= deadline else f"it failed: {last_line}"
        )
    return not process.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pictures", nargs="?", type=Path)
    parser.add_argument("--report", required=True, type=Path, metavar="FOLDER")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--parts", nargs="+", choices=PROOFS + TIMINGS, default=PROOFS + TIMINGS)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="For the whole run.")
    parser.add_argument("--small", action="store_true", help="Tiny inputs, which only show that the script works.")
    options = parser.parse_args()
    options.report.mkdir(parents=True, exist_ok=True)
    report = Report(options.report)
    arguments = [options.device, str(options.pictures or ""), "small" if options.small else ""]
    proofs, timings = ([part for part in parts if part in options.parts] for parts in (PROOFS, TIMINGS))
    end = report.started + options.seconds
    if not run_part(report, "machine", arguments, end):
        sys.exit(report.results[-1]["note"])
    proofs_end = report.started + options.seconds * (PROOFS_SHARE if timings else 1)
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // CORES_FOR_A_PROOF, 2)) as pool:
        ended = list(pool.map(lambda part: run_part(report, part, arguments, proofs_end), proofs))
    for number, part in enumerate(timings):  # each may take its own share of what is left, and that of one more
        share = min(2 / (len(timings) - number), 1)
        run_part(report, part, arguments, time.monotonic() + share * (end - time.monotonic()))
    print(f"\n{report.tables()}")
    verdicts = {result["verdict"] for result in report.results if result["kind"] == "exact"}
    sys.exit(not all(ended) or bool(verdicts - {"exact"}))


if __name__ == "__main__":
    main()
