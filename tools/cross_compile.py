"""Compiles kernels for Arm on another processor, since compiling under QEMU takes many times as long.

python tools/cross_compile.py COMPILER MODULE [ARGUMENTS]

That runs a module under Arm's Python. COMPILER is this machine's own Python, with the same numba. Whenever one of the
package's kernels is missing from the cache, a process of COMPILER makes its machine code, and the cache keeps it.
"""

import importlib
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding

ROOT = Path(__file__).resolve().parent.parent
_SERVE = "--serve"  # runs this script as the compiler


def compile_for(triple: str, processor: str, features: str) -> None:
    """Have numba compile for another processor. Call this before numba is imported, and run no kernel after it."""
    os.environ["NUMBA_CPU_NAME"] = processor
    os.environ["NUMBA_CPU_FEATURES"] = features
    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    llvmlite.binding.get_process_triple = lambda: triple


def serve(triple: str, processor: str, features: str) -> None:
    """Answer each kernel's name and signature on standard input with what the cache keeps of it."""
    compile_for(triple, processor, features)
    from smvq_torch._runtime.numba.kernel_files import read_kernel
    from smvq_torch._runtime.numba.targets import own_target

    while True:
        try:
            module, name, signature = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        kernel = getattr(importlib.import_module(module), name)
        kernel.compile(signature)
        pickle.dump(read_kernel(kernel._cache._path(own_target(), signature)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


def take_kernels_from(compiler: str) -> None:
    """Start the compiler, and have the cache ask it for each kernel that it lacks."""
    from smvq_torch._runtime.numba.disk_cache import _KernelCache
    from smvq_torch._runtime.numba.kernel_files import write_kernel
    from smvq_torch._runtime.numba.targets import own_target
    from smvq_torch._runtime.user_cache import kernel_folder

    command = [compiler, __file__, _SERVE, *own_target()]
    # The compiler has a cache of its own, since this process holds the lock of the kernel for which it asks.
    environment = os.environ | {"PYTHONPATH": str(ROOT), "SMVQ_CACHE_DIR": str(kernel_folder().with_name("compiler"))}
    process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
    load = _KernelCache._load

    def load_or_ask(cache: _KernelCache, signature: Any, context: Any) -> object:
        function = cache._function
        path = cache._path(own_target(), signature)
        if function.__module__.startswith("smvq_torch.") and not path.exists():
            pickle.dump((function.__module__, function.__name__, signature), process.stdin)
            process.stdin.flush()
            write_kernel(path, pickle.load(process.stdout))
        return load(cache, signature, context)

    _KernelCache._load = load_or_ask  # type: ignore[method-assign, assignment]


def main() -> None:
    if sys.argv[1] == _SERVE:
        serve(*sys.argv[2:])
        return
    _script, compiler, module, *arguments = sys.argv
    take_kernels_from(compiler)
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
