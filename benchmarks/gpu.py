"""Proves a GPU exact, and then times it. It needs only torch, Triton, numba and this checkout, and eight minutes.

    python benchmarks/gpu.py --report FOLDER [PICTURES]

FOLDER gets report.json and report.md, which are written again after each result, and a log with each part's whole
output. Without PICTURES, a folder of PNG files, it draws its own. Each part runs in a process of its own, so one that
fails or hangs is noted and stops no other. The proofs may take all the time, and the timings get what they leave. The
exit status is 0 only if every proof ends in "exact".
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import Any

PARTS_SCRIPT = Path(__file__).with_name("gpu_parts.py")
MARK = "result "  # starts each line in which a part tells a result
EXACT = "exact"
NO_VERDICT = "NO VERDICT"  # a part announces its proofs with this, and it stays for those that the part does not finish
# In order of importance. The proofs run side by side, and compile what the timings need.
PROOFS = (
    "exact:learned",
    "exact:learned-torch",
    "exact:smvq",
    "exact:others-1",
    "exact:others-2",
    "exact:others-3",
    "exact:modules",
    "exact:networks",
    "exact:lbg",
)
TIMINGS = (
    "speed:smvq",
    "speed:learned",
    "speed:quantiser",
    "speed:prior",
    "speed:lbg",
    "speed:networks",
    "speed:others",
)
SECONDS = 465
LEAST_AT_ONCE = 2  # proofs, so that a slow one does not hold up all the others
COLUMNS = {
    "exact": ("case", "backend", "verdict"),
    "speed": ("case", "backend", "batch", "step", "figure", "unit", "peak MB"),
    "note": ("part", "note"),
}
TITLES = {"exact": "Exactness, against the CPU", "speed": "Speed", "note": "Notes"}


def cell(value: object) -> str:
    """An error's message stays text."""
    text = "" if value is None else " ".join(str(value).split())
    return "".join(f"\\{letter}" if letter in "\\`*_[]<>|&" else letter for letter in text)


def _proof_of(result: dict[str, Any]) -> list[str | None]:
    return [result.get(name) for name in ("kind", "part", "case", "backend")]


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
        """Add a result, and write the files again. A proof's verdict takes the place of its announcement."""
        result = result | {"at second": round(time.monotonic() - self.started, 1)}
        announced = [_proof_of(result), NO_VERDICT]
        with self.lock:
            rows = [[_proof_of(earlier), earlier.get("verdict")] for earlier in self.results]
            if announced in rows:
                self.results[rows.index(announced)] = result
            else:
                self.results.append(result)
            print(json.dumps(result), flush=True)
            for name, text in (("report.json", json.dumps(self.results, indent=1)), ("report.md", self.tables())):
                (self.folder / f"{name}.new").write_text(text, encoding="utf-8")
                (self.folder / f"{name}.new").replace(self.folder / name)

    def note(self, part: str, text: str) -> None:
        self.add({"kind": "note", "part": part, "note": text})

    def log_of(self, part: str) -> Path:
        return self.folder / f"{part.replace(':', '-')}.log"


def run_part(report: Report, part: str, arguments: list[str], deadline: float, threads: int | None = None) -> bool:
    """Run a part until the deadline, and keep its whole output. Returns whether it ended well."""
    seconds = deadline - time.monotonic()
    if seconds < 1:
        report.note(part, "there was no time left for it")
        return False
    command = [sys.executable, "-u", "-X", "utf8", "-X", "faulthandler", str(PARTS_SCRIPT), part, *arguments]
    environment = ({"OMP_NUM_THREADS": str(threads)} if threads else {}) | dict(os.environ)
    log_path = report.log_of(part)
    last_line = ""
    with (
        open(log_path, "w", encoding="utf-8", buffering=1) as log,
        subprocess.Popen(
            command, stdout=PIPE, stderr=STDOUT, env=environment, encoding="utf-8", errors="replace"
        ) as process,
    ):
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        try:
            for line in process.stdout:
                log.write(line)
                if line.startswith(MARK) and line.endswith("\n"):
                    report.add(json.loads(line.removeprefix(MARK)) | {"part": part})
                elif line.strip():
                    last_line = line.strip()
        finally:
            timer.cancel()
    if process.returncode:
        is_late = time.monotonic() >= deadline
        cause = f"it was stopped after {seconds:.0f} s" if is_late else f"it failed: {last_line}"
        report.note(part, f"{cause}; see {log_path.name}")
    return not process.returncode


def run_proofs(report: Report, parts: list[str], arguments: list[str], deadline: float) -> bool:
    """Run the parts side by side, each with its share of the cores. Returns whether every case is exact."""
    cores = os.cpu_count() or 1
    at_once = max(min(len(parts), cores), LEAST_AT_ONCE)
    threads = max(cores // at_once, 1)
    with ThreadPoolExecutor(at_once) as pool:
        ended = list(pool.map(lambda part: run_part(report, part, arguments, deadline, threads), parts))
    return all(ended) and all(result["verdict"] == EXACT for result in report.results if result["kind"] == "exact")


def run_timings(report: Report, parts: list[str], arguments: list[str], deadline: float) -> None:
    """Run the parts one after another. Each may take its own share of the time that is left, and that of one more."""
    for number, part in enumerate(parts):
        share = min(2 / (len(parts) - number), 1)
        now = time.monotonic()
        run_part(report, part, arguments, now + share * (deadline - now))


def chosen(parts: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the parts that are named. A name also stands for the parts that add to it after a hyphen."""
    return [part for part in parts if part in names or part.partition("-")[0] in names]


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
    deadline = report.started + options.seconds
    if not run_part(report, "machine", arguments, deadline):
        sys.exit(report.results[-1]["note"])
    is_exact = run_proofs(report, chosen(PROOFS, options.parts), arguments, deadline)
    run_timings(report, chosen(TIMINGS, options.parts), arguments, deadline)
    print(f"\n{report.tables()}")
    sys.exit(not is_exact)


if __name__ == "__main__":
    main()
