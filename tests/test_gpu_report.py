"""`benchmarks/gpu.py`, end to end on the CPU."""

import json
import os

import pytest

from smvq_torch._selftest.exact_operations import USES

from helpers import ROOT, python

pytestmark = pytest.mark.slow

ABSENT = ["PIL", "safetensors", "platformdirs", "tqdm", "click", "torchvision", "scipy", "matplotlib", "tifffile"]


def report(folder, *arguments, **environment):
    done = python(ROOT / "benchmarks/gpu.py", "--report", folder, "--small", *arguments, **environment)
    return done, json.loads((folder / "report.json").read_text("utf-8"))


def test_every_part_with_only_torch_triton_and_numba(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))")
    done, results = report(tmp_path, "--device", "cpu", PYTHONPATH=str(tmp_path))
    assert done.returncode == 0, done.stdout
    verdicts = [result["verdict"] for result in results if result["kind"] == "exact"]
    assert verdicts == ["exact"] * (21 + len(USES))
    timed = {result["part"] for result in results if result["kind"] == "speed" and result["figure"] > 0}
    assert timed == {f"speed:{name}" for name in ("smvq", "learned", "quantiser", "prior", "lbg", "networks", "others")}
    assert {result["backend"] for result in results if "backend" in result} == {"numba", "torch"}
    notes = [result["note"] for result in results if result["kind"] == "note"]
    assert [note.split()[0] for note in notes] == ["not", "JPEG"]
    assert "| learned on cpu | numba | 96 | decode |" in (tmp_path / "report.md").read_text("utf-8")


def test_a_part_that_fails_is_noted_and_keeps_its_output(tmp_path):
    done, results = report(tmp_path, "--device", "cuda:99")
    assert done.returncode == 1
    assert "DeviceError" in results[-1]["note"]
    assert "Traceback" in (tmp_path / "machine.log").read_text("utf-8")


def spoiled_lbg(folder, spoiling):
    """The report on LBG, after a statement has changed `assignment` in its part's process."""
    program = [
        "import os, sys",
        "if 'exact:lbg' in sys.orig_argv and '--report' not in sys.orig_argv:",
        "    from smvq_torch.clustering import assignment",
        f"    {spoiling}",
    ]
    (folder / "sitecustomize.py").write_text("\n".join(program))
    places = os.pathsep.join([str(folder), str(ROOT)])
    done, results = report(folder, "--device", "cpu", "--parts", "exact:lbg", PYTHONPATH=places)
    assert done.returncode == 1
    return [result["verdict"] for result in results if result["kind"] == "exact"]


def test_a_wrong_search_of_lbg_is_found(tmp_path):
    spoiling = "assignment._by_product = lambda x, y: assignment._by_doubles(x[:, 2:], y[:, 2:])"
    assert spoiled_lbg(tmp_path, spoiling) == ["WRONG"] * 2


def test_a_proof_that_fails_keeps_its_traceback(tmp_path):
    verdicts = spoiled_lbg(tmp_path, "assignment._by_product = lambda *_: 1 / 0")
    assert verdicts == ["FAILED: ZeroDivisionError: division by zero"] * 2
    assert (tmp_path / "exact-lbg.log").read_text("utf-8").count("Traceback") == 2


def test_the_proofs_that_a_part_does_not_finish_are_listed(tmp_path):
    assert spoiled_lbg(tmp_path, "assignment._by_product = lambda *_: os._exit(9)") == ["NO VERDICT"] * 2
