"""Lets modules be imported by the names that earlier releases gave them. A pickle names a class by its module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PUBLISHED = "vq smvq ssmvq ssmwvq1 ssmwvq2 ssmwvq3 gmvq ecgmvq nn_smvq dct_fsvq ie_smvq"
_MOVED = {
    "methods": "published.methods",
    "methods.registry": "first_methods",
    "methods.learned": "learned.codec",
    **{f"methods.{name}": f"published.methods.{name}" for name in _PUBLISHED.split()},
    "runtime.cache": "runtime.memory.cache",
    "training.learned.float_model": "training.legacy.float_model",
}
_PREFIX = "smvq_torch."


class _Finder:
    """Importing a former name imports the present module, and gives it both names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = _MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + present)


def install() -> None:
    sys.meta_path.insert(0, _Finder())
