"""Fuzz the model reader. A model that loads must decode what it encodes; any error but SmvqError is a finding.

    python fuzz/models.py WORK/models -max_total_time=1200

An input picks a method, then edits that method's small model: its tensors, or the bytes of its file.
SEEDS=format_3 in the environment keeps to the third generation and `custom`, and SEEDS=format_4 to models with
a prior, a predictor's table or other blocks.
"""

import harness  # isort: skip

import contextlib
import os
from pathlib import Path

import atheris
import numpy as np
import safetensors.numpy
import torch

import smvq_torch
from smvq_torch.images.pattern import pattern
from smvq_torch.learned.planning.tunes import TUNES
from smvq_torch.models.store import load_model, parse_model
from smvq_torch.registry import PUBLISHED as PAPERS

FOLDER = Path(__file__).parent.parent / "tests/format_1/models"
PUBLISHED, LEARNED = (load_model(FOLDER / f"{name}.safetensors") for name in ("predictor", "learned"))
SECOND = load_model(FOLDER.parent.parent / "format_2/learned.safetensors")
THIRD, CUSTOM = (load_model(FOLDER.parent.parent / f"format_3/{name}.safetensors") for name in ("learned", "custom"))
OLDER = [
    *((PUBLISHED, {"method": name}) for name in PAPERS),
    *[(LEARNED, {})] * 3,
    *((SECOND, {"tune": tune, "quality": quality}) for tune in TUNES for quality in (1, 75, 100)),
    *[(SECOND, {"fast_decode": True})] * 2,
]
NEWER = [
    *((THIRD, {"tune": tune, "quality": quality}) for tune in TUNES for quality in (1, 75, 100)),
    *((THIRD, {"fast_decode": True, "effort": effort}) for effort in (1, 4)),
    *((CUSTOM, {"method": "custom", "state_size": size}) for size in (1, 4, 20)),
]
FOURTH = {path.stem: path for path in FOLDER.parent.parent.glob("format_4/models/*")}
NEWEST = [
    *((load_model(FOURTH["prior"]), {"method": "prior-vq", "rate_weight": weight}) for weight in (0, 0, 50, 50000)),
    *(
        (load_model(FOURTH[f"blocks-{block}"]), options)
        for block in (2, 4, 8, 16)
        for options in ({"method": "nn-smvq", "window": 9}, {"method": "custom", "stages": 2}, {"method": "ssmvq"})
    ),
]
CASES = {"format_3": NEWER, "format_4": NEWEST}.get(os.environ.get("SEEDS", ""), OLDER + NEWER + NEWEST)
IMAGES = [pattern(13, 18), pattern(24, 24)[:1] // 32]


def edited(tensor: np.ndarray, data: atheris.FuzzedDataProvider) -> np.ndarray:
    edit, limits = data.ConsumeIntInRange(0, 5), np.iinfo(tensor.dtype)
    if edit == 0 or not tensor.size:
        return tensor.astype(data.PickValueInList([np.uint8, np.int8, np.int16, np.uint16, np.int32, np.int64]))
    if edit == 1:
        axis = data.ConsumeIntInRange(0, tensor.ndim - 1)
        return tensor.take(np.arange(data.ConsumeIntInRange(0, 48)), axis, mode="wrap")
    if edit == 2:
        return tensor[None] if data.ConsumeBool() else tensor.ravel()
    result, start = tensor.copy(), data.ConsumeIntInRange(0, tensor.size - 1)
    value = data.ConsumeIntInRange(limits.min, limits.max) >> data.ConsumeIntInRange(0, limits.bits)
    result.flat[0 if edit == 3 else start : tensor.size if edit == 3 else start + data.ConsumeIntInRange(1, 64)] = value
    return result


def load_and_use(source: bytes) -> None:
    data = atheris.FuzzedDataProvider(source)
    model, options = data.PickValueInList(CASES)
    tensors = dict(model.tensors)
    for _ in range(data.ConsumeIntInRange(0, 3)):
        key = data.PickValueInList(list(tensors))
        if data.ConsumeIntInRange(0, 15):
            tensors[key] = np.ascontiguousarray(edited(tensors[key], data))
        else:
            del tensors[key]
    file = bytearray(safetensors.numpy.save(tensors))
    for _ in range(max(0, data.ConsumeIntInRange(0, 7) - 4)):
        file[data.ConsumeIntInRange(0, len(file) - 1)] = data.ConsumeIntInRange(0, 255)
    with contextlib.suppress(smvq_torch.SmvqError):
        parse_model(source)
    try:
        codec = smvq_torch.create_codec(model=parse_model(bytes(file)), **options)
        streams = codec.encode(IMAGES)
    except smvq_torch.SmvqError:
        return
    with contextlib.suppress(smvq_torch.ModelError):  # a part that only the decoder reads
        assert [image.shape for image in codec.decode(streams)] == [image.shape for image in IMAGES]


if __name__ == "__main__":
    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    harness.fuzz(load_and_use, [*(bytes([k]) for k in range(len(CASES))), *(random.bytes(48) for _ in range(200))])
