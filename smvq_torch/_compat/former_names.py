"""Lets modules be imported by the names that earlier releases gave them. A pickle names a class by its module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "smvq_torch."
# Packages that are gone. Each imports as an empty one, through which its modules are reached.
PACKAGES = ("_legacy", "folders", "packing", "published", "runtime", "runtime.memory", "training.learned")
# What lay under a moved package moved with it.
_MOVED = {
    "_legacy.training": "learned.training.frozen",
    "datasets.loaders": "data.folders",
    "datasets.reading": "data.reading",
    "distortions": "side_match.distortions",
    "folders.jobs": "datasets.transcode",
    "folders.report": "datasets.report",
    "inspection": "_inspection",
    "lossless.codec": "lossless_codec",
    "methods.learned": "learned.codec",
    "methods.registry": "_compat.first_methods",
    "packing.commands": "datasets.commands",
    "packing.report": "datasets.report",
    "published.codec": "methods.common.published",
    "published.methods": "methods",
    "published.own_model": "methods.own_model",
    "published.predictor": "methods.common.predictor",
    "published.side_match": "methods.common.side_match",
    "runtime.cache": "_runtime.memory.cache",
    "runtime.memory.kept": "_runtime.memory.cache",
    "selftest": "_selftest.answers",
    "training.blocks": "learned.training.blocks",
    "training.generations": "training.learned_model",
    "training.learned.float_model": "learned.training.frozen.float_model",
    "training.learned.train": "training.learned_model",
    "training.legacy": "learned.training.frozen",
    "training.linde_buzo_gray": "clustering.linde_buzo_gray",
    "training.vector_quantiser": "clustering.linde_buzo_gray",
    "version": "_version",
}


def present_name(former: str) -> str | None:
    """Return a moved module's name today, or None if it has not moved. Both names are within `smvq_torch`."""
    for old, new in _MOVED.items():
        if former == old or former.startswith(f"{old}."):
            return new + former.removeprefix(old)
    return None


class _FormerPackage(ModuleType):
    """A package that is gone. It imports each of its former modules when that is asked for as an attribute."""

    def __getattr__(self, name: str) -> ModuleType:
        module = f"{self.__name__}.{name}"
        if present_name(module.removeprefix(_PREFIX)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return importlib.import_module(module)


class _Finder:
    """Importing a former name imports the present module, and gives it both names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        former = name.removeprefix(_PREFIX)
        if name.startswith(_PREFIX) and (former in PACKAGES or present_name(former)):
            return ModuleSpec(name, self, is_package=former in PACKAGES)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return _FormerPackage(spec.name) if spec.name.removeprefix(_PREFIX) in PACKAGES else None

    def exec_module(self, module: ModuleType) -> None:
        present = present_name(module.__name__.removeprefix(_PREFIX))
        if present:
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + present)


def install() -> None:
    sys.meta_path.insert(0, _Finder())
