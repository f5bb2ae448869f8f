"""Runs `smvq selftest` and the tests on Arm Linux, under QEMU, or on Windows, under Wine.

python tools/emulate.py arm WORK
python tools/emulate.py windows WORK
python tools/emulate.py arm-alone WORK selftest --backend numba
python tools/emulate.py windows WORK pytest tests/datasets -x

`arm` has the kernels compiled outside the emulator. `arm-alone` compiles them inside it, which takes far longer.

The first run installs the platform's Python and wheels in WORK. Each run works on a copy of the checkout there, so
edits do not disturb it. Start it in the project's environment, on x86 Linux with what docs/platforms.md names.
"""

import argparse
import importlib.metadata
import os
import shlex
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PYTHON = "3.12"
TORCH = ("torch==2.9.1", "torchvision==0.24.1")  # for both platforms, these wheels come without CUDA
FOR_TESTS = ["pytest", "pytest-xdist", "hypothesis", "scikit-image", "webdataset", "vector-quantize-pytorch"]
# Wine 8 lacks CopyFile2 and what the module `_wmi` calls. Python does without both.
FOR_WINE = """import _winapi
import sys

del _winapi.CopyFile2
sys.modules["_wmi"] = None
"""
COMMANDS = {
    "selftest": ["smvq_torch", "selftest"],
    "pytest": ["pytest", "--numprocesses=0"],
}


def run(*command: str | Path, environment: dict[str, str] | None = None) -> None:
    subprocess.run(command, env=environment, check=True)


class Emulator(ABC):
    """A platform's Python in a work folder, and the way to start it here."""

    conda_platform: str
    wheel_platform: str
    site_packages: str  # within the folder of Python
    pins: tuple[str, ...]  # they override the ranges in pyproject.toml

    def __init__(self, work: Path) -> None:
        self.work = work
        self.prefix = work / "python"
        self.source = work / "source"

    @abstractmethod
    def prepare(self) -> None:
        """Do what the installed Python needs before it can start."""

    @abstractmethod
    def python(self) -> list[str]:
        """Return the command that starts Python."""

    @abstractmethod
    def variables(self) -> dict[str, str]:
        """Return what the emulator adds to the environment."""

    def launcher(self) -> list[str]:
        """Return the arguments of Python that come before the name of the module to run."""
        return ["-m"]

    def environment(self) -> dict[str, str]:
        ours = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return ours | {"PYTHONUNBUFFERED": "1"} | self.variables()

    def set_up(self) -> None:
        """Install Python and the wheels. uv chooses them, because pip would follow this machine's markers."""
        create = ["micromamba", "create", "--yes", "--quiet", "--channel", "conda-forge", "--prefix"]
        installer = self.work / "installer"
        for prefix, packages in (
            (installer, ["uv"]),
            (self.prefix, ["--platform", self.conda_platform, f"python={PYTHON}"]),
        ):
            if not prefix.exists():
                run(*create, prefix, *packages)
        overrides = self.work / "overrides.txt"
        overrides.write_text("\n".join(self.pins))
        packages_folder = self.prefix / self.site_packages
        place = ["--target", str(packages_folder), "--python", sys.executable]
        wheels = ["--only-binary=:all:", "--python-platform", self.wheel_platform, "--python-version", PYTHON]
        project = ["--requirements", str(ROOT / "pyproject.toml"), "--extra", "heif", "--extra", "ssimulacra2"]
        install = [str(installer / "bin/uv"), "pip", "install", "--quiet"]
        run(*install, *place, *wheels, *project, "--overrides", overrides, *FOR_TESTS)
        (packages_folder / "smvq_torch.pth").write_text(os.path.relpath(self.source, packages_folder))
        self.prepare()

    def copy_source(self) -> None:
        """Bring the copy of the checkout up to date. It keeps its bytecode, which is slow to make in an emulator."""
        for path in self.source.rglob("*"):
            if path.is_file() and path.suffix != ".pyc":
                path.unlink()
        listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
        for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
            if (ROOT / name).is_file():
                (self.source / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(ROOT / name, self.source / name)

    def run_module(self, arguments: list[str]) -> int:
        """Run a module and pass on what it prints. It gets pipes, because under Wine Python cannot start on a file."""
        with subprocess.Popen(
            [*self.python(), *self.launcher(), *arguments],
            cwd=self.source,
            env=self.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            subprocess.run(["cat"], stdin=process.stdout, check=True)
        return process.returncode


class Arm(Emulator):
    conda_platform = "linux-aarch64"
    wheel_platform = "aarch64-manylinux_2_28"
    site_packages = f"lib/python{PYTHON}/site-packages"
    pins = (*TORCH, *(f"{name}=={importlib.metadata.version(name)}" for name in ("numba", "llvmlite")))
    processor = "neoverse-n1"
    libraries = "/usr/aarch64-linux-gnu"  # where Debian puts Arm's C library

    def prepare(self) -> None:
        """Write a script that starts Python under QEMU. It is `sys.executable` too, so tests can start processes."""
        script = Path(*self.python())
        command = ["qemu-aarch64", "-L", self.libraries, "-0", str(script), str(self.prefix / f"bin/python{PYTHON}")]
        script.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        script.chmod(0o755)

    def python(self) -> list[str]:
        return [str(self.prefix / "bin/python-in-qemu")]

    def variables(self) -> dict[str, str]:
        return {
            "SMVQ_CACHE_DIR": str(self.work / "cache"),
            "QEMU_CPU": os.environ.get("QEMU_CPU", self.processor),
            # LLVM would read these from /proc/cpuinfo, which describes the real processor.
            "NUMBA_CPU_NAME": os.environ.get("NUMBA_CPU_NAME", self.processor),
            "NUMBA_CPU_FEATURES": "+neon,+fp-armv8",
        }


class CrossCompiledArm(Arm):
    """Arm, for which this machine's own numba compiles the package's kernels. The pins make it the same numba."""

    def launcher(self) -> list[str]:
        return [str(self.source / "tools/cross_compile.py"), sys.executable]

    def variables(self) -> dict[str, str]:
        return super().variables() | {"SMVQ_CACHE_DIR": str(self.work / "cross-compiled")}


class Windows(Emulator):
    conda_platform = "win-64"
    wheel_platform = "x86_64-pc-windows-msvc"
    site_packages = "Lib/site-packages"
    pins = (*TORCH, "safetensors==0.4.2")  # Wine 8 lacks a library that later builds with Rust call

    def prepare(self) -> None:
        (self.prefix / self.site_packages / "sitecustomize.py").write_text(FOR_WINE)
        run("wine", "winecfg", "-v", "win10", environment=self.environment())

    def python(self) -> list[str]:
        return ["wine", str(self.prefix / "python.exe")]

    def variables(self) -> dict[str, str]:
        return {
            "WINEPREFIX": str(self.work / "wine"),  # it holds the kernels' cache, in the user's usual folder
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b",  # Microsoft's own, not Wine's
            "KMP_AFFINITY": "disabled",
        }


EMULATORS = {"arm": CrossCompiledArm, "arm-alone": Arm, "windows": Windows}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("platform", choices=EMULATORS)
    parser.add_argument("work", type=Path, help="a folder for this platform alone, outside the checkout")
    parser.add_argument("command", nargs="?", choices=COMMANDS, help="run only this one")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the command's own")
    options = parser.parse_args()

    emulator = EMULATORS[options.platform](options.work.resolve())
    emulator.work.mkdir(parents=True, exist_ok=True)
    emulator.set_up()
    emulator.copy_source()
    commands = [options.command] if options.command else list(COMMANDS)
    statuses = [emulator.run_module([*COMMANDS[command], *options.arguments]) for command in commands]
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
