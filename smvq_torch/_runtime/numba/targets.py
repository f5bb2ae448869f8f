"""The processors for which kernels are compiled: one model, or the baseline that a whole family can run."""

from typing import NamedTuple


class Target(NamedTuple):
    """A processor in LLVM's terms, as numba's `magic_tuple` gives them."""

    triple: str
    processor: str
    features: str  # such as "+avx2,-avx512f"


# The x86-64 psABI's levels. LLVM takes the features from the processor's name, but our kernels read them from the list.
_X86_V1 = "+cmov,+cx8,+fxsr,+mmx,+sse,+sse2"
_X86_V2 = _X86_V1 + ",+crc32,+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3"
_X86_V3 = _X86_V2 + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_X86_LEVELS = {"x86-64-v3": _X86_V3, "x86-64-v2": _X86_V2}  # the highest first
_ARM_V8 = "+fp-armv8,+neon"  # every 64-bit Arm system has these, though not every one lists them


def own_target() -> Target:
    """Return what this process compiles for: its own processor, unless numba's settings name another."""
    from numba.core.registry import cpu_target

    return Target(*cpu_target.target_context.codegen().magic_tuple())


def baseline_of(target: Target) -> Target:
    """Return the baseline of a processor's family. The processor has every feature of it."""
    if target.triple.startswith("x86_64"):
        present = set(target.features.split(","))
        for level, features in _X86_LEVELS.items():
            if present.issuperset(features.split(",")):
                return Target(target.triple, level, features)
        return Target(target.triple, "x86-64", _X86_V1)
    is_arm = target.triple.startswith(("aarch64", "arm64"))
    return Target(target.triple, "generic", _ARM_V8 if is_arm else "")


def loadable_targets() -> list[Target]:
    """Return the targets whose kernels this process takes from the cache, the fastest first.

    A target that numba's settings name is the only one.
    """
    from numba import config

    own = own_target()
    is_named = config.CPU_NAME is not None or config.CPU_FEATURES is not None
    return [own] if is_named else [own, baseline_of(own)]


def settings_for(target: Target) -> dict[str, str]:
    """Return the environment variables under which a new process compiles for `target`."""
    return {"NUMBA_CPU_NAME": target.processor, "NUMBA_CPU_FEATURES": target.features}
