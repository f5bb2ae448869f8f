"""`smvq_torch.data`, beside torchvision."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.transforms.v2.functional import pil_to_tensor

import smvq_torch
from smvq_torch import FileError, StreamError, data
from smvq_torch.evaluation import psnr

from helpers import START_METHODS, photo, pil, same

NAMES = ["b/a.jpg", "b/a.jpg-2.jpg", "b/sub/z.PNG", "a/grey.jpg", "a/skipped.gif", "a/tiny.jpg", "a/turned.jpg"]


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    root, turned = tmp_path_factory.mktemp("trees"), Image.Exif()
    turned[0x0112] = 6
    for number, name in enumerate(NAMES):
        (path := root / "set" / name).parent.mkdir(parents=True, exist_ok=True)
        image = pil(photo("camera" if "grey" in name else "astronaut", 80, 90 + number))
        image.save(path, quality=2 if "tiny" in name else 95, optimize=True, exif=turned if "turned" in name else b"")
    smvq_torch.pack(root / "set", root / "packed", quality=85)
    return root / "set", root / "packed"


def test_image_folder_stands_in(trees):
    theirs = torchvision.datasets.ImageFolder(trees[0], pil_to_tensor)
    plain, packed = (data.ImageFolder(root, pil_to_tensor) for root in trees)
    assert plain.samples == theirs.samples
    assert same([image for image, _ in plain], [image for image, _ in theirs])
    assert (packed.classes, packed.targets) == (theirs.classes, theirs.targets)
    assert {Path(path).suffix for path, _ in packed.samples} == {".smvq", ".jpg"}
    assert all(psnr(own, other) > 30 for (own, _), (other, _) in zip(packed, theirs, strict=True))


def test_is_valid_file_gets_the_old_name(trees):
    assert len(data.ImageFolder(trees[1], is_valid_file=lambda path: path.endswith(".jpg"))) == 5


@pytest.mark.parametrize("start", START_METHODS)
def test_workers(trees, start):
    folder = data.ImageFolder(trees[1], pil_to_tensor)
    expected = [image for image, _ in folder]
    loader = DataLoader(folder, batch_size=None, num_workers=1, multiprocessing_context=start)
    assert same([image for image, _ in loader], expected)


@pytest.mark.parametrize("collate", [list, None])
@pytest.mark.parametrize("size", [2, 6])
def test_a_batch_of_streams(trees, collate, size):
    batch = next(iter(DataLoader(data.StreamFolder(trees[1]), size, collate_fn=collate)))
    (images, labels), folder = data.decode_batch(batch), data.ImageFolder(trees[1], pil_to_tensor)
    assert same(images, [folder[number][0] for number in range(size)])
    assert labels.tolist() == folder.targets[:size]


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("mode", ["UNCHANGED", "GRAY", "GRAY_ALPHA", "RGB", "RGB_ALPHA"])
@pytest.mark.parametrize("kind", ["L", "LA", "RGB", "RGBA", "P", "1", "I;16"])
def test_modes_as_in_torchvision(smvq, kind, mode):
    image = pil(photo("astronaut", 40, 40))
    os.mkdir("set")
    image = Image.fromarray(np.array(image, np.uint16)[..., 0] * 250) if kind == "I;16" else image.convert(kind)
    image.save("set/a.png", compress_level=0)
    assert smvq_torch.pack("set", "packed", exact="*").exact == 1
    expected = torchvision.io.decode_image("set/a.png", mode)
    if kind in "P1" and "ALPHA" in mode:  # torchvision gives these nonsense for alpha
        colours = torchvision.io.decode_image("set/a.png", mode.removesuffix("_ALPHA"))
        expected = torch.cat([colours, torch.full_like(colours[:1], 255)])
    for path in ("set/a.png", "packed/a.png", "packed/a.png.smvq"):
        found = data.read_image(path, torchvision.io.ImageReadMode[mode])
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert (found.int() - expected.int()).abs().max() <= ("GRAY" in mode)  # libpng rounds luma down


def test_orientation_is_applied_only_on_request(trees):
    for root in trees:
        stored = data.read_image(root / "a/turned.jpg")
        assert stored.shape == (3, 80, 96)
        assert torch.equal(data.read_image(root / "a/turned.jpg", apply_exif_orientation=True), stored.mT.flip(2))


def test_a_damaged_stream_is_named(trees, smvq):
    shutil.copytree(trees[1], "packed")
    Path("packed/b/a.jpg.smvq").write_bytes(Path("packed/b/a.jpg.smvq").read_bytes()[:-5])
    for read in (
        lambda: data.read_image("packed/b/a.jpg"),
        lambda: list(data.ImageFolder("packed")),
        lambda: data.decode_batch(list(data.StreamFolder("packed"))),
    ):
        with pytest.raises(StreamError, match=r"packed[/\\]b[/\\]a\.jpg\.smvq: damaged"):
            read()


def test_an_absent_file_is_named():
    with pytest.raises(FileError, match=r"absent\.jpg: cannot read"):
        data.read_image("absent.jpg")
