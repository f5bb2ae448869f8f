"""Add the streams and models that are missing from this folder. What is here already never changes.

    python tests/format_1/record.py

The three models are trained on scikit-image's astronaut (NASA, public domain) and coffee (Rachel Michetti, CC0).
"""

import hashlib
import json
from pathlib import Path

import skimage.data
import torch

import smvq_torch
from smvq_torch.images.picture import Picture
from smvq_torch.methods.registry import METHODS
from smvq_torch.selftest import pattern
from smvq_torch.training import Architecture, train_codebook, train_learned, train_predictor

HERE = Path(__file__).parent
BUNDLED = "learned-1"  # the default model when these streams were recorded
SOURCES = {
    "colour": Picture(pattern(29, 38)),
    "grey": Picture(pattern(45, 50)[1:2] // 4),
    "alpha": Picture(pattern(9, 12), pattern(9, 12)[:1], b"a colour profile"),
}


def cases():
    """Each stream's name, source, model and options."""
    for method in METHODS:
        for entropy in [None] if method == "learned" else ["rans", "huffman", "fixed"]:
            options = {"method": method} | ({"entropy": entropy} if entropy else {})
            yield "-".join(options.values()), "colour", None, options
        model = {"learned": "learned", "nn-smvq": "predictor"}.get(method, "codebook")
        yield f"{method}-own-model", "grey", model, {"method": method}
    yield "learned-finest", "grey", None, {"quality": 100, "effort": 5}
    yield "learned-bpp", "colour", None, {"bpp": 1.5}
    yield "learned-alpha", "alpha", None, {}
    yield (
        "smvq-options",
        "grey",
        None,
        {"method": "smvq", "layout": "diagonal", "escape": 12.5, "stages": 2, "state_size": 5},
    )


def digest(image):
    return f"{tuple(image.shape)} {hashlib.sha256(image.numpy().tobytes()).hexdigest()[:16]}"


def model_path(name):
    return name and HERE / f"models/{name}.safetensors"


def encode(source, model, options):
    """Return a case's stream. Without a model of its own, `learned` is given the first bundled one."""
    if model is None and options.get("method", "learned") == "learned":
        return smvq_torch.encode([SOURCES[source]], model=BUNDLED, **options)[0]
    return smvq_torch.encode([SOURCES[source]], model=model_path(model), **options)[0]


def record_models():
    images = [torch.from_numpy(load()).permute(2, 0, 1) for load in (skimage.data.astronaut, skimage.data.coffee)]
    trainers = {
        "codebook": lambda: train_codebook(images, codebook_size=18, method=["ssmwvq3", "dct-fsvq"]),
        "predictor": lambda: train_predictor(images, model=model_path("codebook"), epochs=2, hidden=8),
        "learned": lambda: train_learned(
            images, rounds=4, crops=8, architecture=Architecture(16, 1, 16, 16, 1, 16, 16, 2)
        ),
    }
    for name, train in trainers.items():
        if not model_path(name).exists():
            train().model.save(model_path(name))


if __name__ == "__main__":
    record_models()
    index = HERE / "pixels.json"
    pixels = json.loads(index.read_bytes()) if index.exists() else {}
    (HERE / "streams").mkdir(exist_ok=True)
    for name, source, model, options in cases():
        if name not in pixels:
            stream = encode(source, model, options)
            (HERE / f"streams/{name}.smvq").write_bytes(stream)
            pixels[name] = digest(smvq_torch.decode(stream, model=model_path(model))[0])
    index.write_text(json.dumps(pixels, indent=1) + "\n")
