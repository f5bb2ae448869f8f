"""Add the streams, the models and the packed sets that are missing from this folder. What is here never changes.

    PYTHONPATH=tests python tests/format_4/record.py

The prior is trained on scikit-image's astronaut (NASA, public domain).
"""

import json
import os
import tarfile
import tempfile
from pathlib import Path

import safetensors.torch
import skimage.data
import torch
from format_2.record import digest, scrambled, slope, typed
from PIL import Image

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.learned import mosaic
from smvq_torch.nn import SideMatchPrior, SideMatchVQ
from smvq_torch.training import train_prior

HERE = Path(__file__).parent
COLOUR = pattern(35, 52)
TINTED = COLOUR // 3 + torch.tensor([150, 10, 80], dtype=torch.uint8)[:, None, None]
SOURCES = {
    "grey": Picture(COLOUR[1:2]),
    "colour": Picture(COLOUR, typed(slope(35, 52, 1)), metadata=Metadata(original_size=(104, 70), planar=True)),
    "mosaic-0": Picture(mosaic.sampled(TINTED, 0)),
    "mosaic-1": Picture(mosaic.sampled(TINTED, 1)),
}
BLOCKS = (2, 4, 8, 16)
PRIORS = {"grid": (20, False), "video": (20, True), "groups": (1100, False)}


def model_path(name):
    return HERE / f"models/{name}.safetensors"


def cases():
    """Each stream's name, source and options."""
    for size, weight in ((256, 0), (256, 300), (512, 100), (1024, 25)):
        for source in ("grey", "colour"):
            options = {"method": "prior-vq", "codebook_size": size, "rate_weight": weight}
            yield f"prior-vq-{size}-{weight}-{source}", source, options
    yield "prior-vq-own", "colour", {"method": "prior-vq", "model": model_path("prior"), "rate_weight": 50}
    for block in BLOCKS:
        model = {"model": model_path(f"blocks-{block}")}
        few = model | {"state_size": 4}
        yield f"smvq-{block}", "grey", few | {"method": "smvq"}
        yield f"nn-smvq-{block}", "colour", few | {"method": "nn-smvq", "window": 9}
        yield f"custom-{block}", "colour", few | {"method": "custom", "layout": "diagonal", "stages": 2}
        yield f"custom-rate-{block}", "grey", few | {"method": "custom", "rate_weight": 100, "entropy": "huffman"}
    for method in ("vq", "ssmvq", "ssmwvq1", "ssmwvq2", "gmvq", "ecgmvq", "ie-smvq"):
        yield f"{method}-8", "colour", {"method": method, "model": model_path("blocks-8")}
    for source in ("mosaic-0", "mosaic-1"):
        yield f"learned-{source}", source, {"model": "learned-3"}


def prior_of(name):
    """A prior with recorded weights, and indices for it."""
    size, frames = PRIORS[name]
    prior, indices = SideMatchPrior(size, frames=frames, hidden=(16, 16)), pattern(7, 11).long() * size // 256
    indices = indices[None] if frames else indices[:1]
    if not model_path(name).exists():
        safetensors.torch.save_file(prior.fit(indices, epochs=30, progress=False).state_dict(), model_path(name))
    prior.load_state_dict(safetensors.torch.load_file(model_path(name)))
    return prior, indices


def quantiser():
    module, x = SideMatchVQ(3, 2, 12, None, prior=True, rate_weight=0.1), pattern(12, 20)[None] / 64
    if not model_path("quantiser").exists():
        module.codebook.data.copy_(torch.from_numpy(scrambled(12, 3, 2, 2) / 64))
        module.prior.fit(module.eval()(x)[1], epochs=30, progress=False)
        safetensors.torch.save_file(module.state_dict(), model_path("quantiser"))
    module.load_state_dict(safetensors.torch.load_file(model_path("quantiser")))
    return module.eval(), x


def record_models():
    def predictor(above, left):
        return (above[:, -1, 0] - left[:, 0, -1]).abs() / 4

    for block in BLOCKS:
        if not (path := model_path(f"blocks-{block}")).exists():
            codebook = typed(scrambled(22, block, block) // 4 + 8 * scrambled(22, 1, 1).argsort(0))
            smvq_torch.make_model(codebook, "gradient", predictor).save(path)
    if not model_path("prior").exists():
        photograph = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
        own = smvq_torch.make_model(smvq_torch.create_codec("vq").codebook[::16])
        train_prior([photograph], model=own, rounds=2, progress=False).model.save(model_path("prior"))


def write_set(root):
    (root / "masks").mkdir(parents=True)
    Image.fromarray(skimage.data.astronaut()[100:140, 180:230]).save(root / "a.png")
    Image.fromarray(COLOUR[0].numpy() // 64).save(root / "masks/a.bmp")
    (root / "own.smvq").write_bytes(b"")
    (root / "link.png").symlink_to("a.png")


def record_sets():
    """The packed folder is kept in a tar file too, since it has a link."""
    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)
        write_set(Path("set"))
        smvq_torch.pack("set", "packed", short_side=20)
        for path, folder in ((HERE / "packed-folder.tar.gz", "packed"), ("set.tar", "set")):
            with tarfile.open(path, "w:gz") as archive:
                archive.add(
                    folder, ".", filter=lambda member: member.replace(uid=0, gid=0, uname="", gname="", deep=False)
                )
        smvq_torch.pack("set.tar", HERE / "packed.tar.gz", short_side=20)
        os.chdir(HERE)


if __name__ == "__main__":
    for folder in ("models", "streams", "tensors"):
        (HERE / folder).mkdir(exist_ok=True)
    record_models()
    index = HERE / "pixels.json"
    pixels = json.loads(index.read_bytes()) if index.exists() else {}
    for name, source, options in cases():
        if name not in pixels:
            [stream] = smvq_torch.encode([SOURCES[source]], **options)
            (HERE / f"streams/{name}.smvq").write_bytes(stream)
            pixels[name] = digest(decode_pictures(stream, model=options.get("model"))[0])
    index.write_text(json.dumps(pixels, indent=1) + "\n")
    for name in (*PRIORS, "quantiser"):
        module, given = quantiser() if name == "quantiser" else prior_of(name)
        if not (path := HERE / f"tensors/{name}.bin").exists():
            path.write_bytes(module.compress(given)[0])
    if not (HERE / "packed.tar.gz").exists():
        record_sets()
