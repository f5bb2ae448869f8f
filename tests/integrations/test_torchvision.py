import pytest
import torch
from PIL import ExifTags, Image
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import smvq_torch
from smvq_torch.integrations.torchvision import SMVQ

from helpers import START_METHODS, photo, pil, same, tensor

IMAGE = photo("astronaut", 32, 40)


def test_each_kind_of_input_keeps_its_kind():
    transform, [expected] = SMVQ(40), smvq_torch.create_codec(quality=40)(IMAGE)
    assert torch.equal(transform(IMAGE), expected)
    assert torch.equal(transform(IMAGE / 255), expected / 255)
    assert torch.equal(tensor(transform(pil(IMAGE))), expected)
    video = transform(tv_tensors.Video(IMAGE.expand(2, 2, -1, -1, -1)))
    assert isinstance(video, tv_tensors.Video)
    assert torch.equal(video[1, 1], expected)
    mask = tv_tensors.Mask(IMAGE[0])
    sample = v2.Compose([v2.ToImage(), transform])({"image": pil(IMAGE), "mask": mask, "label": 3})
    assert (type(sample["image"]), sample["mask"] is mask, sample["label"]) == (tv_tensors.Image, True, 3)


def test_quality_is_drawn_from_torchs_generator():
    transform, draws = SMVQ((20, 22)), []
    for _ in range(2):
        torch.manual_seed(0)
        draws.append([transform(IMAGE).numpy().tobytes() for _ in range(12)])
    assert draws[0] == draws[1]
    assert len(set(draws[0])) == 3


@pytest.mark.parametrize(
    "arguments", [{"quality": (50, 20)}, {"quality": 0}, {"quality": ()}, {"quality": 5, "method": "vq"}, {"typo": 1}]
)
def test_wrong_arguments_fail_at_once(arguments):
    with pytest.raises(smvq_torch.OptionError):
        SMVQ(**arguments)


@pytest.mark.parametrize("start", START_METHODS)
def test_in_loader_workers(start):
    transform, images = SMVQ(50), [IMAGE, IMAGE.flip(1), IMAGE.flip(2)]
    expected = [transform(image) for image in images]  # the parent has used its threads before the fork
    loader = DataLoader(images, None, num_workers=1, collate_fn=transform, multiprocessing_context=start, timeout=200)
    assert same(list(loader), expected)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_an_exif_orientation_does_not_change_geometry(tmp_path, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    pil(IMAGE).save(tmp_path / "a.png", exif=exif)
    assert torch.equal(tensor(SMVQ(40)(Image.open(tmp_path / "a.png"))), SMVQ(40)(IMAGE))
