import io

import pytest
import torch
from PIL import Image, ImageFile

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch.bitstream import container

from helpers import altered, noise, photo, pil, tensor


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


def test_the_pixels_are_writable(tmp_path):
    pil(photo()).save(tmp_path / "a.smvq")
    with Image.open(tmp_path / "a.smvq") as opened:
        opened.load()[0, 0] = (1, 2, 3)
        assert opened.getpixel((0, 0)) == (1, 2, 3)


def test_whatever_stops_a_file_from_loading_is_an_os_error_and_ours(tmp_path, own_model):
    [whole] = smvq_torch.encode(photo())
    codes = container.unpack(whole).codes
    cut_code = altered(whole, codes=(*codes[:-1], codes[-1][:-20]))
    [foreign] = smvq_torch.encode(photo(), "gmvq", model=own_model)
    streams = [whole[:4], whole[:20], whole[:-1], altered(whole, method=99), cut_code, foreign]
    for stream in streams:
        (tmp_path / "a.smvq").write_bytes(stream)
        with pytest.raises(OSError, match=r"a\.smvq: ") as caught, Image.open(tmp_path / "a.smvq") as opened:
            opened.load()
        assert isinstance(caught.value, smvq_torch.ModelError if stream is foreign else smvq_torch.StreamError)


@pytest.mark.parametrize("piece", [1, 50, 10_000])
def test_a_parser_fed_in_pieces(piece):
    [stream] = smvq_torch.encode(photo())
    parser = ImageFile.Parser()
    for start in range(0, len(stream), piece):
        parser.feed(stream[start : start + piece])
    assert torch.equal(tensor(parser.close()), smvq_torch.decode(stream)[0])
