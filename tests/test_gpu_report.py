"""`benchmarks/gpu.py`, end to end on the CPU."""

import json

import pytest

from smvq_torch._selftest.exact_operations import USES

from helpers import ROOT, python

pytestmark = pytest.mark.slow

ABSENT = ["PIL", "safetensors", "platformdirs", "tqdm", "click", "torchvision", "scipy", "matplotlib", "tifffile"]


def report(folder, *arguments, **environment):
    done = python(ROOT / "benchmarks/gpu.py", "--report", folder, "--small", *arguments, **environment)
    return done, json.loads((folder / "report.json").read_text())


def test_every_part_with_only_torch_triton_and_numba(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))")
    done, results = report(tmp_path, "--device", "cpu", PYTHONPATH=str(tmp_path))
    assert done.returncode == 0, done.stdout
    verdicts = [result["verdict"] for result in results if result["kind"] == "exact"]
    assert verdicts == ["exact"] * (19 + len(USES))
    timed = {result["part"] for result in results if result["kind"] == "speed" and result["figure"] > 0}
    assert timed == {f"speed:{name}" for name in ("smvq", "learned", "quantiser", "prior", "lbg")}
    notes = [result["note"] for result in results if result["kind"] == "note"]
    assert [note.split()[0] for note in notes] == ["not", "JPEG"]
    assert "| learned on cpu | 24 | decode |" in (tmp_path / "report.md").read_text()


def test_a_part_that_fails_is_noted(tmp_path):
    done, results = report(tmp_path, "--device", "cuda:99")
    assert done.returncode == 1
    assert "DeviceError" in results[-1]["note"]
