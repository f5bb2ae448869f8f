"""What a cached kernel is found by. A new dispatcher of the same function stands for a later process."""

import errno
import importlib.util
import io
import os
import sys
import threading
import time
from collections import namedtuple

import numba
import pytest
from filelock import FileLock

from smvq_torch._runtime import sources, user_cache
from smvq_torch._runtime.numba import disk_cache, kernel_files, targets
from smvq_torch._runtime.numba.jit import kernel
from smvq_torch._runtime.numba.targets import Target, baseline_of

X86 = "x86_64-unknown-linux-gnu"
NEHALEM = "+cmov,+crc32,+cx16,+cx8,+fxsr,+mmx,+popcnt,+sahf,+sse,+sse2,+sse3,+sse4.1,+sse4.2,+ssse3"
HASWELL = NEHALEM + ",+aes,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"


def double(x):
    return 2 * x


def left_of(pair):
    return pair.left


def was_found(argument=21):
    later = kernel(double)
    assert later(argument) == 2 * argument
    return bool(later.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMVQ_CACHE_DIR", str(tmp_path))
    return user_cache.kernel_folder()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a module at a place of its own, and returns its kernel, which multiplies by `factor`."""

    def kernel_of(place, factor, written_at):
        path = tmp_path / place / "scaling.py"
        path.parent.mkdir()
        path.write_text(f"FACTOR = {factor}\ndef scale(x):\n    return FACTOR * x\n")
        os.utime(path, (written_at, written_at))
        specification = importlib.util.spec_from_file_location("scaling", path)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "scaling", module)
        specification.loader.exec_module(module)
        return kernel(module.scale)

    return kernel_of


def test_two_sources_share_the_cache_wherever_they_lie_and_whatever_their_times(install):
    tomorrow = time.time() + 86400
    outcomes = []
    for place, factor, written_at in [("a", 2, 0), ("b", 3, 0), ("c", 2, 1000), ("d", 3, tomorrow)]:
        scale = install(place, factor, written_at)
        outcomes.append((scale(1), bool(scale.stats.cache_hits)))
    assert outcomes == [(2, False), (3, False), (2, True), (3, True)]


def test_a_source_that_was_edited_after_the_process_began_shares_nothing(install):
    """Its module may have been imported before the edit."""
    install("a", 2, written_at=(sources.LOADED_AT + time.time()) / 2)(1)
    later = install("b", 2, written_at=0)
    later(1)
    assert not later.stats.cache_hits


def test_each_signature_has_its_own_code():
    assert [was_found(argument) for argument in (21, 0.25, 21, 0.25)] == [False, False, True, True]


def test_named_tuples_that_differ_only_in_the_order_of_their_fields():
    pairs = [namedtuple("Pair", fields)(left=1, right=2) for fields in ("left right", "right left")]
    assert [kernel(left_of)(pair) for pair in pairs] == [1, 1]


def test_closures_that_differ_only_in_what_they_captured():
    def adder(term):
        return kernel(lambda x: x + term)

    assert [adder(term)(0) for term in (1, 2)] == [1, 2]


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(disk_cache, "_VERSIONS", ("another numba",)), (numba.config, "BOUNDSCHECK", 1)],
    ids=["versions", "settings"],
)
def test_another_compiler_keeps_its_kernels_beside_ours(monkeypatch, owner, name, value):
    assert not was_found()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        assert [was_found(), was_found()] == [False, True]
    assert was_found()


DAMAGES = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "a hole": lambda data: data[:1024] + bytes(len(data[1024:2048])) + data[2048:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_one_process_mends_what_a_power_cut_left(tmp_path, damage):
    assert not was_found()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert [was_found(), was_found()] == [False, True]


def test_a_full_disk_does_not_stop_a_kernel_from_compiling(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(kernel_files, "write_file", full)
    assert [was_found(), was_found()] == [False, False]


def test_the_kernels_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(kernel_files, "BUDGET", 2500)
    a, b, c = (folder / f"{name}-{'0' * kernel_files.KEY_DIGITS}.nbc" for name in "abc")
    lock = b.with_suffix(".lock")
    users_own = folder / "notes.nbc"
    for path in (a, b):
        kernel_files.write_kernel(path, bytes(1000))
    for moment, path in enumerate([users_own, lock, a, b]):
        path.touch()
        os.utime(path, (moment, moment))
    assert kernel_files.read_kernel(a) == bytes(1000)
    kernel_files.write_kernel(c, bytes(1000))
    assert set(folder.iterdir()) == {a, c, users_own}


def test_is_cached_tells_of_this_source_only(install):
    scale = install("a", 2, written_at=0)
    assert not disk_cache.is_cached(scale)
    scale(1)
    assert disk_cache.is_cached(install("b", 2, written_at=0))
    assert not disk_cache.is_cached(install("c", 3, written_at=0))


@pytest.mark.parametrize(
    ("triple", "features", "baseline"),
    [
        (X86, HASWELL + ",+avx512f", "x86-64-v3"),
        (X86, HASWELL, "x86-64-v3"),
        (X86, HASWELL.replace("+avx2", "-avx2"), "x86-64-v2"),
        (X86, HASWELL.replace("+movbe", "-movbe"), "x86-64-v2"),
        (X86, NEHALEM.replace("+popcnt", "-popcnt"), "x86-64"),
        ("aarch64-unknown-linux-gnu", "+dotprod,+fp-armv8,+neon,+sve", "generic"),
    ],
)
def test_a_processor_has_every_feature_of_its_baseline(triple, features, baseline):
    found = baseline_of(Target(triple, "some model", features))
    assert (found.triple, found.processor) == (triple, baseline)
    assert set(found.features.split(",")) <= set(features.split(","))


def test_an_arm_processor_that_lists_no_features_has_neon():
    assert baseline_of(Target("arm64-apple-darwin24.0.0", "apple-m1", "")).features.endswith("+neon")


@pytest.fixture
def pose_as(monkeypatch):
    """Changes the processor that the cache takes this one for. The code is still compiled for the real one."""

    def pose(target, is_named=False):
        monkeypatch.setattr(numba.config, "CPU_NAME", target.processor if is_named else None)
        monkeypatch.setattr(numba.config, "CPU_FEATURES", None)
        for module in (targets, disk_cache):
            monkeypatch.setattr(module, "own_target", lambda: target)

    targets.own_target()  # so that numba has set up the real one
    return pose


@pytest.mark.parametrize(
    ("later", "is_named", "is_found"),
    [
        (Target(X86, "skylake-avx512", HASWELL + ",+avx512f"), False, True),
        (Target(X86, "nehalem", NEHALEM), False, False),
        (Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), False, False),
        (Target(X86, "haswell", HASWELL), True, False),
    ],
)
def test_portable_kernels_serve_their_family_unless_a_target_is_named(pose_as, later, is_named, is_found):
    pose_as(baseline_of(Target(X86, "haswell", HASWELL)), is_named=True)
    assert not was_found()
    pose_as(later, is_named)
    assert was_found() == is_found


def test_a_models_own_kernels_serve_no_other(pose_as):
    for model in ("haswell", "broadwell"):
        pose_as(Target(X86, model, HASWELL))
        assert not was_found()


@pytest.fixture
def unannounced(monkeypatch):
    monkeypatch.setattr(user_cache, "_announced", set())


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("console", [Terminal, io.StringIO])
def test_a_first_compile_says_so_once_on_a_terminal_and_in_a_log(unannounced, monkeypatch, console):
    monkeypatch.setattr(sys, "stderr", console())
    assert [was_found(21), was_found(0.5)] == [False, False]
    said = sys.stderr.getvalue()
    assert said.count("\n") == said.count("compiling") == said.count("minutes") == 1


def test_loading_says_nothing(monkeypatch, capsys):
    assert not was_found()
    capsys.readouterr()
    monkeypatch.setattr(user_cache, "_announced", set())
    assert was_found()
    assert capsys.readouterr().err == ""


def test_a_closed_log_does_not_stop_a_kernel_from_compiling(unannounced, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.close()
    assert not was_found()


def test_a_wait_for_another_process_is_announced(monkeypatch):
    assert not was_found()
    announced = threading.Event()
    monkeypatch.setattr(disk_cache, "_SILENT_WAIT", 0)
    monkeypatch.setattr(disk_cache, "announce_compiling", lambda *_: announced.set())
    later = kernel(double)
    waiting = threading.Thread(target=later, args=(21,))
    with FileLock(later._cache.lock_path()):
        waiting.start()
        assert announced.wait(timeout=60)
    waiting.join()
    assert later.stats.cache_hits
