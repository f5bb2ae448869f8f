import io

import pytest
import torch
from PIL import Image

import smvq_torch
import smvq_torch.integrations.pillow

from helpers import noise, photo, pil, tensor


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_save_and_open(tmp_path, channels):
    image = pil(noise(channels, 20, 30))
    image.save(tmp_path / "a.smvq", quality=60, icc_profile=b"profile")
    with Image.open(tmp_path / "a.smvq") as opened:
        assert (opened.format, opened.mode, opened.size) == ("SMVQ", image.mode, (30, 20))
        assert opened.info["icc_profile"] == b"profile"
        assert torch.equal(tensor(opened), smvq_torch.create_codec(quality=60)(image)[0])
        assert opened.resize((3, 2)).size == (3, 2)


def test_any_method_and_model(own_model):
    file = io.BytesIO()
    pil(photo()).save(file, "SMVQ", method="gmvq", model=own_model)
    assert [file.getvalue()] == smvq_torch.encode(photo(), "gmvq", model=own_model)
    opened = Image.open(file)
    with pytest.raises(smvq_torch.ModelError):
        opened.load()
    opened.model = own_model
    assert tensor(opened).shape == (3, 64, 64)


def test_errors(tmp_path):
    with pytest.raises(smvq_torch.OptionError, match="qualty"):
        pil(photo()).save(tmp_path / "a.smvq", qualty=60)
    assert not list(tmp_path.iterdir())
    with pytest.raises(smvq_torch.StreamError, match="checksum"):
        Image.open(io.BytesIO(smvq_torch.encode(photo())[0][:-1]))
