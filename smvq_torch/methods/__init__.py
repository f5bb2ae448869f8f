"""Where the first release kept its codecs. Pickles name a class by its module, so these names must keep importing."""

import importlib
import sys

from smvq_torch.methods.registry import METHODS

for _method in METHODS.values():
    _former = "learned" if _method.name == "learned" else _method.name.replace("-", "_")
    _moved = importlib.import_module(_method.codec_class().__module__)
    sys.modules[f"{__name__}.{_former}"] = globals()[_former] = _moved
