"""The Python interface that releases promise to keep, and that docs/reference.md describes."""

import importlib
from collections.abc import Iterator
from typing import Any

# None stands for a module's `__all__`.
MODULES: dict[str, list[str] | None] = {
    "smvq_torch": None,
    "smvq_torch.methods": None,
    "smvq_torch.nn": ["SideMatchVQ", "SideMatchPrior", "VariancePredictor", "RoundTrip"],
    "smvq_torch.nn.functional": None,
    "smvq_torch.data": None,
    "smvq_torch.entropy": None,
    "smvq_torch.training": None,
    "smvq_torch.evaluation": None,
    "smvq_torch.folders.report": ["Report"],
    "smvq_torch.packing.report": ["PackReport"],
    "smvq_torch.integrations.compressai": ["CompressionModel", "portable", "register"],
    "smvq_torch.integrations.torchvision": ["SMVQ"],
    "smvq_torch.integrations.pillow": [],
}
# Where the reference has the modules that are offered by a former name.
FORMER = dict.fromkeys(["smvq_torch.folders.report", "smvq_torch.packing.report"], "smvq_torch.datasets.report")
MEMBERS = {
    "Codec": [
        "encode",
        "decode",
        "forward",
        "symbols",
        "read",
        "write",
        "from_indices",
        "from_ranks",
        "state_codebook",
    ],
    "CompressionModel": ["compress", "decompress", "forward", "update", "aux_loss", "from_state_dict"],
    "Curve": ["points", "to_json"],
    "Decoder": ["read", "finish"],
    "Encoder": ["write", "finish"],
    "Evaluation": ["curve", "bd_table", "rows", "compare"],
    "ImageFolder": ["original_size"],
    "Model": ["save"],
    "RoundTrip": ["forward"],
    "SideMatchVQ": ["forward", "fit", "lookup", "ranks", "indices", "compress", "decompress", "rate"],
    "SideMatchPrior": ["forward", "logits", "sample", "fit", "compress", "decompress"],
    "VariancePredictor": ["forward"],
}


def offered_by(path: str) -> Iterator[tuple[str, Any]]:
    """Each public name of a module, and what it stands for."""
    module, names = importlib.import_module(path), MODULES[path]
    for name in module.__all__ if names is None else names:
        yield name, getattr(module, name)
