"""Where compiled kernels are kept, and what a first use says."""

import contextlib
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import smvq_torch
from smvq_torch._runtime.numba.targets import baseline_of, own_target

from helpers import ROOT, python

pytestmark = pytest.mark.slow

COMPILE = "from smvq_torch.entropy.table_coding import *; best_table(np.zeros((1, 2), np.int32), NO_SYMBOLS); "
COUNT_HITS = "print(sum(best_table.stats.cache_hits.values()))"


def test_a_second_install_finds_the_kernels_in_a_cache_outside_the_package(tmp_path):
    for install in ("a", "b"):
        ignored = shutil.ignore_patterns("__pycache__", "*.safetensors")
        shutil.copytree(ROOT / "smvq_torch", tmp_path / install / "smvq_torch", ignore=ignored)
    before, settings = set(tmp_path.rglob("*")), {"XDG_CACHE_HOME": str(tmp_path / "cache"), "SMVQ_CACHE_DIR": ""}
    hits = [python("-B", "-c", COMPILE + COUNT_HITS, cwd=tmp_path / install, **settings).stdout for install in "aba"]
    assert hits == ["0\n", "1\n", "1\n"]
    if sys.platform == "linux":
        assert {path.relative_to(tmp_path).parts[0] for path in set(tmp_path.rglob("*")) - before} == {"cache"}
        assert [path.name for path in (tmp_path / "cache/smvq-torch").iterdir()] == ["kernels"]


def test_an_install_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(ROOT / "smvq_torch", tmp_path / "smvq_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = set(tmp_path.rglob("*"))
    program = "import smvq_torch as s, torch; print(s.__file__, s.encode(torch.zeros(1, 4, 4), 'vq')[0].hex())"
    home = str(tmp_path / "home")
    result = python("-c", program, cwd=tmp_path, HOME=home, XDG_CACHE_HOME=home, SMVQ_CACHE_DIR="")
    expected = smvq_torch.encode(torch.zeros(1, 4, 4), "vq")[0].hex()
    assert result.stdout.split() == [str(tmp_path / "smvq_torch/__init__.py"), expected], result.stderr
    assert set(tmp_path.rglob("*")) == before


def test_a_cached_kernel_follows_a_change_in_a_helpers_file(tmp_path):
    shutil.copytree(ROOT / "smvq_torch", tmp_path / "smvq_torch", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "user.py").write_text(
        "from smvq_torch._runtime.numba.jit import kernel\n"
        "from smvq_torch._runtime.extra import VALUE\nprint(kernel(lambda: VALUE)())"
    )
    for value in ("1", "22"):
        (tmp_path / "smvq_torch/_runtime/extra.py").write_text(f"VALUE = {value}")
        assert python("user.py", cwd=tmp_path, SMVQ_CACHE_DIR=str(tmp_path)).stdout.strip() == value


@pytest.mark.parametrize("change", ["del CompileResult._reduce", "CompileResult._rebuild = lambda other: None"])
def test_a_numba_whose_private_methods_have_changed(change):
    program = f"from numba.core.compiler import CompileResult; {change}; import smvq_torch as s, torch\n"
    result = python("-c", program + "print(s.encode(torch.zeros(1, 4, 4), 'vq', backend='torch')[0].hex())")
    assert result.stdout.strip() == smvq_torch.encode(torch.zeros(1, 4, 4), "vq")[0].hex(), result.stderr


def test_processes_that_start_together_compile_once(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        runs = pool.map(lambda _: python("-c", COMPILE + COUNT_HITS, SMVQ_CACHE_DIR=str(tmp_path)), range(3))
    assert sorted(run.stdout for run in runs) == ["0\n", "1\n", "1\n"]


def test_after_smvq_compile_nothing_is_compiled(tmp_path, photos):
    done = python("-m", "smvq_torch", "compile", "--method", "vq", SMVQ_CACHE_DIR=str(tmp_path))
    assert (done.returncode, "1/1" in done.stderr) == (0, True)
    program = (
        "import smvq_torch as s, sys, PIL.Image; from smvq_torch._runtime.user_cache import miss_listeners as m\n"
        "m.append(print); image = PIL.Image.open(sys.argv[1])\n"
        "for code in ('rans', 'huffman', 'fixed'): s.decode(s.encode(image, 'vq', entropy=code))\n"
        "print('done')"
    )
    assert python("-c", program, photos / "astronaut.png", SMVQ_CACHE_DIR=str(tmp_path)).stdout == "done\n"


def test_smvq_compile_names_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = python("-m", "smvq_torch", "compile", "--quiet", SMVQ_CACHE_DIR=str(tmp_path / "file"))
    assert (done.returncode, "the cache cannot be written" in done.stderr) == (1, True)


@contextlib.contextmanager
def smvq_compile(cache, **environment):
    """Start the command as a shell does, in a process group of its own. Its pipes close when all its processes end."""
    command = [sys.executable, "-m", "smvq_torch", "compile", "--quiet", "--method", "vq", "--method", "smvq"]
    settings = os.environ | {"SMVQ_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "2"} | environment

    def heed_ctrl_c():
        """A job in the background ignores it, and so would its children."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    options = {"env": settings, "start_new_session": True, "preexec_fn": heed_ctrl_c}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX's signals")


@needs_signals
def test_the_workers_end_when_smvq_compile_is_killed(tmp_path):
    with smvq_compile(tmp_path) as process:
        while not any(tmp_path.rglob("*.nbc")):
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
        _, said = process.communicate(timeout=100)
    assert process.returncode == -signal.SIGKILL
    assert "Traceback" not in said


CTRL_C_AS_A_WORKER_STARTS = """
import os, signal, sys
if "--multiprocessing-fork" in sys.orig_argv and not os.path.exists(__file__ + ".sent"):
    open(__file__ + ".sent", "x").close()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})  # or the parent might stop it before its traceback
    os.killpg(0, signal.SIGINT)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
"""


@needs_signals
def test_ctrl_c_while_the_workers_start_is_one_line(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(CTRL_C_AS_A_WORKER_STARTS)
    with smvq_compile(tmp_path, PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)])) as process:
        _, said = process.communicate(timeout=100)
    assert (process.returncode, said.strip()) == (130, "smvq: interrupted")


ROUND_TRIP = """
import hashlib, torch, smvq_torch
from smvq_torch._runtime.user_cache import miss_listeners
from smvq_torch.images.pattern import pattern

missed = []
miss_listeners.append(missed.append)
[stream] = smvq_torch.encode(pattern(61, 90), "vq")
[pixels] = smvq_torch.decode(stream)
print(hashlib.sha256(stream + pixels.numpy().tobytes()).hexdigest(), "compiled" if missed else "found")
"""


@pytest.fixture(scope="module")
def portable_cache(tmp_path_factory):
    cache = tmp_path_factory.mktemp("portable")
    done = python("-m", "smvq_torch", "compile", "--portable", "--method", "vq", SMVQ_CACHE_DIR=str(cache))
    assert f"for {baseline_of(own_target()).processor} into" in done.stdout, done.stderr
    return cache


def test_portable_kernels_are_found_and_smvq_compile_adds_the_processors_own(portable_cache, tmp_path):
    shutil.copytree(portable_cache, tmp_path, dirs_exist_ok=True)
    assert python("-c", ROUND_TRIP, SMVQ_CACHE_DIR=str(tmp_path)).stdout.endswith(" found\n")
    python("-m", "smvq_torch", "compile", "--method", "vq", SMVQ_CACHE_DIR=str(tmp_path))
    for portable in portable_cache.rglob("*.nbc"):
        (tmp_path / portable.relative_to(portable_cache)).unlink()
    assert python("-c", ROUND_TRIP, SMVQ_CACHE_DIR=str(tmp_path)).stdout.endswith(" found\n")


@pytest.mark.skipif(not shutil.which("qemu-x86_64") or platform.machine() != "x86_64", reason="it needs QEMU, on x86")
@pytest.mark.parametrize(("model", "outcome"), [("Haswell", "found"), ("Nehalem", "compiled")])
def test_portable_kernels_on_another_processor(portable_cache, tmp_path, model, outcome):
    """Nehalem has no AVX2."""
    if baseline_of(own_target()).processor != "x86-64-v3":
        pytest.skip("it needs AVX2")
    shutil.copytree(portable_cache, tmp_path, dirs_exist_ok=True)
    digest, _ = python("-c", ROUND_TRIP).stdout.split()
    command = ["qemu-x86_64", "-cpu", model, sys.executable, "-c", ROUND_TRIP]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"SMVQ_CACHE_DIR": str(tmp_path)})
    assert done.stdout.split() == [digest, outcome], done.stderr


AHEAD_THEN_REAL = """
import numpy, skimage.data, smvq_torch, torch
from smvq_torch._compiling import processes, tasks
from smvq_torch.learned.blocks.kernels.numba import fused_decode
from smvq_torch.learned.filters.kernels.numba import light

kernels = tasks.search_superblocks, tasks.row_steps, tasks.read_superblocks, light.filter_rows, fused_decode._decode
print([len(kernel.overloads) for kernel in kernels])
for [name] in processes.TO_ENCODE + processes.TO_DECODE:
    getattr(tasks, name)()
print([len(kernel.overloads) for kernel in kernels])
photograph = numpy.tile(skimage.data.astronaut()[:100], (1, 4, 1))
for threads in (1, 2):  # one thread decodes in the last kernel, and several in the two before it
    torch.set_num_threads(threads)
    smvq_torch.decode(smvq_torch.encode(photograph))
print([len(kernel.overloads) for kernel in kernels])
"""


def test_what_is_compiled_ahead_is_what_a_real_call_needs():
    """In a process of its own, where no other test's call has compiled anything."""
    done = python("-c", AHEAD_THEN_REAL)
    assert done.returncode == 0, done.stderr
    at_first, ahead, in_the_end = done.stdout.splitlines()
    assert (at_first, in_the_end) == ("[0, 0, 0, 0, 0]", ahead)


def test_a_first_encode_compiles_in_other_processes_and_leaves_none(tmp_path, photos):
    program = (
        "import multiprocessing, sys; from smvq_torch._runtime.user_cache import miss_listeners as m\n"
        "from smvq_torch.cli import run; missed = []; m.append(missed.append); run(sys.argv[1:])\n"
        "print([module for module in missed if module.endswith('quadtree')], multiprocessing.active_children())"
    )
    arguments = "encode", photos / "astronaut.png", "-o", tmp_path / "a.smvq"
    done = python("-c", program, *arguments, SMVQ_CACHE_DIR=str(tmp_path), OMP_NUM_THREADS="2")
    assert done.stdout.splitlines()[-1] == "[] []", done.stderr
    assert smvq_torch.decode((tmp_path / "a.smvq").read_bytes())[0].shape == (3, 168, 176)
