"""Add the pins that are missing from this folder. What is here never changes. It needs CompressAI.

PYTHONPATH=tests python tests/release_1_4/record.py
"""

import itertools
import json
from pathlib import Path

import torch
from release_1_4 import coder, zoo
from release_1_4.inputs import digest
from release_1_4.modules import MODULES, module_outputs
from release_1_4.operations import OPERATIONS, operation_outputs

HERE = Path(__file__).parent
DIGESTS = HERE / "digests.json"
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def stream_path(name):
    return HERE / "streams" / f"{name}.bin"


def record_streams():
    streams = {name: zoo.compressed(name)["strings"][0][0] for name in zoo.ARCHITECTURES}
    for case in itertools.product(coder.WRITES, DTYPES.values(), (True, False)):
        streams[coder.stream_name(*case)] = coder.encoded(*case)
    for name, stream in streams.items():
        if not stream_path(name).exists():
            stream_path(name).write_bytes(stream)


def in_each_type(outputs, name):
    return {key: digest(outputs(name, dtype)) for key, dtype in DTYPES.items()}


def record_digests():
    found = {
        "operations": {name: in_each_type(operation_outputs, name) for name in OPERATIONS},
        "modules": {name: in_each_type(module_outputs, name) for name in MODULES},
        "waves": {name: digest(coder.waves(name)) for name in coder.MASKS},
        "latents": {name: digest(zoo.latents(name, stream_path(name).read_bytes())) for name in zoo.ARCHITECTURES},
    }
    known = json.loads(DIGESTS.read_bytes()) if DIGESTS.exists() else {}
    digests = {kind: cases | known.get(kind, {}) for kind, cases in found.items()}
    DIGESTS.write_text(json.dumps(digests, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    record_streams()
    record_digests()
