"""What the bits are spent on."""

import io

import pytest
import torch

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch.bitstream import container
from smvq_torch.errors import OptionError
from smvq_torch.evaluation import ms_ssim, psnr, ssimulacra2
from smvq_torch.integrations.compressai import CompressionModel
from smvq_torch.integrations.torchvision import SMVQ
from smvq_torch.learned.generations import generation_of
from smvq_torch.learned.planning.header import unpack_codes
from smvq_torch.models.store import bundled_model

from helpers import BACKENDS, mixed_batch, noise, photo, pil, same

TUNES = ["psnr", "visual", "ms-ssim"]


def plan_of(stream):
    return unpack_codes(container.unpack(stream), generation_of(bundled_model("learned-3"), False).calibration)[0]


def test_at_equal_bytes_each_tune_wins_in_its_own_metric():
    image, streams = photo("astronaut", 384, 384, 0, 40), {}
    for tune in TUNES:
        [streams[tune]] = smvq_torch.encode(image, bpp=0.4, tune=tune)
        assert 0.38 <= smvq_torch.info(streams[tune])["bpp"] <= 0.4
    decoded = dict(zip(TUNES, smvq_torch.decode(streams.values()), strict=True))
    for tune, metric in (("psnr", psnr), ("visual", ssimulacra2), ("ms-ssim", ms_ssim)):
        assert max(TUNES, key=lambda other: metric(image, decoded[other])) == tune


@pytest.mark.parametrize("tune", TUNES)
def test_the_backends_agree(tune):
    images = [*mixed_batch()[:3], torch.cat([photo("coffee", 30, 70), noise(1, 30, 70) // 200 * 255])]
    fast, plain = (smvq_torch.encode(images, tune=tune, effort=1, backend=backend) for backend in BACKENDS)
    assert fast == plain


@pytest.fixture(scope="module")
def by_tune():
    return {tune: smvq_torch.encode(photo(), tune=tune) for tune in TUNES}


def test_the_default_is_visual(by_tune):
    assert smvq_torch.encode(photo()) == by_tune["visual"]


def test_the_default_for_compressai_is_psnr(by_tune):
    assert CompressionModel().compress(photo()[None])["strings"] == [by_tune["psnr"]]


def test_the_torchvision_transform_takes_a_tune(by_tune):
    assert same([SMVQ(tune="ms-ssim")(photo())], smvq_torch.decode(by_tune["ms-ssim"]))


def test_pillow_takes_a_tune(by_tune):
    file = io.BytesIO()
    pil(photo()).save(file, smvq_torch.integrations.pillow.FORMAT, tune="ms-ssim")
    assert [file.getvalue()] == by_tune["ms-ssim"]


@pytest.mark.parametrize("tune", TUNES[1:])
def test_the_first_generation_knows_only_psnr(tune):
    with pytest.raises(OptionError, match=f"first-generation.*{tune}"):
        smvq_torch.encode(photo(), model="learned-1", tune=tune)


def test_smooth_and_dark_cells_get_finer_steps():
    ramp = torch.arange(32, dtype=torch.uint8).expand(1, 32, 32) // 4
    [[busy, bright, dark]] = plan_of(smvq_torch.encode(torch.cat([noise(1, 32, 32), ramp + 240, ramp], 2))[0]).aq_map
    assert busy > bright > dark


def test_a_pictures_step_follows_its_detail_and_not_its_background():
    busy = photo("astronaut", 96, 96)
    framed = torch.nn.functional.pad(busy, (0, 192, 0, 192), value=255)
    steps = [plan_of(stream).step for stream in smvq_torch.encode([busy, framed, busy // 8 + 100])]
    assert steps[0] == steps[1] > 1.5 * steps[2]


@pytest.mark.parametrize("quality", [30, 75])
def test_hidden_pixels_cost_next_to_nothing(quality):
    y, x = torch.meshgrid(torch.arange(200), torch.arange(230), indexing="ij")
    distance, colours = (y - 90) ** 2 + (x - 120) ** 2, photo("astronaut", 200, 230, 20, 100)
    visible, edge = distance < 40**2, (distance < 40**2) & (distance >= 36**2)
    cut_out, other = (
        torch.cat([torch.where(visible, colours, under), visible[None].byte() * 255])
        for under in (colours, noise(3, 200, 230))
    )
    skipped, again, whole = smvq_torch.encode([cut_out, other, colours], quality=quality)
    assert skipped == again
    assert len(skipped) - len(container.unpack(skipped).alpha) < len(whole) / 2.5
    found, usual = smvq_torch.decode([skipped, whole])
    assert torch.equal(found[3], cut_out[3])
    assert psnr(colours[:, edge], found[:3, edge]) > psnr(colours[:, edge], usual[:, edge])
    assert psnr(colours, smvq_torch.create_codec(quality=quality, tune="psnr")(cut_out)[0][:3]) > 25


def test_a_picture_that_is_all_hidden():
    assert len(smvq_torch.encode(torch.cat([noise(3, 90, 70), torch.zeros(1, 90, 70, dtype=torch.uint8)]))[0]) < 100
