"""The compiled kernels of `learned`, beside numba."""

import numpy as np

import smvq_torch
from smvq_torch.bitstream import container
from smvq_torch.learned import encoder
from smvq_torch.learned.planning import choices
from smvq_torch.training import Architecture, train_learned

from executing import agree, executing, launched, outcome
from helpers import altered, noise, photo
from ptxrun.cases import harsh_pictures

LIGHT = {"fast_decode": True, "effort": 2}


def test_a_mixed_batch_shares_its_launches_and_waits_a_few_times():
    driver = agree([photo("camera", 9, 17), photo("camera", 7, 10, top=200)], quality=85, **LIGHT)
    waves = 5
    assert [launched(driver).count(name) for name in ("expect", "estimate", "search", "read_wave")] == [
        2 * waves,
        *[waves] * 3,
    ]
    assert driver.downloads == 6  # the survey's three, two for the intervals, and the decoder's cursors


def test_ragged_and_harsh_pictures_in_both_orders_with_each_kernel_compiled_once():
    ragged = [photo("coffee", 37, 50), photo("astronaut", 8, 70), noise(3, 1, 1), noise(1, 9, 2)]
    forms = {record.hash for record in agree(ragged, reverse=True, **LIGHT).records}
    for images in (harsh_pictures(), ragged[:1], [noise(3, 17, 16)[:, 1:]], [photo("camera", 64, 32)]):
        assert {record.name for record in agree(images, **LIGHT).records if record.hash not in forms} == set()


def test_every_tool_of_a_plan(monkeypatch):
    image = photo("astronaut", 17, 35).clone()
    image[:, :16, :16] = 200
    fields = {"shrinks": (1, 2), "emphases": (3, 7), "lanes": 3, "step_map": np.array([[9, 14]], np.uint8)}
    monkeypatch.setattr(choices, "_LEAST_FLAT_CELLS", 1)
    monkeypatch.setattr(encoder, "plan_for", lambda *given: choices.plan_for(*given)._replace(**fields))
    agree([image], **LIGHT)


def test_a_first_generation_model():
    sizes = Architecture(80, 2, 16, 16, 1, 16, 48, 2, generation=1)
    images = [photo("astronaut", 96, 96), photo("coffee", 96, 96)]
    model = train_learned(images, rounds=1, crops=4, architecture=sizes, progress=False).model
    agree([noise(1, 5, 9) // 128 * 255], model=model, quality=100, effort=1)


def test_the_survey():
    images = [photo("coffee", 35, 18).mT, photo("camera", 20, 33).expand(3, -1, -1), noise(1, 1, 1)]
    with executing():
        fused, plain = (smvq_torch.create_codec(backend=name).kernels().survey(images) for name in ("triton", "numba"))
    np.testing.assert_equal([*map(tuple, fused)], [*map(tuple, plain)])


def test_nonsense_gives_the_same_picture_or_error_as_on_numba():
    [stream] = smvq_torch.encode(photo("camera", 8, 16), quality=95, **LIGHT)
    *head, code = container.unpack(stream).codes
    header = bytes([head[0][0], 7, *head[0][2:]])  # another emphasis chooses other tables
    coarser = head[0][:3] + bytes([head[0][3] ^ 1]) + head[0][4:]
    others = [
        (*head, code[:7]),
        (*head, code + b"ab"),
        (*head, b"\xff" * 41),
        (header, *head[1:], code),
        (coarser, *head[1:], code),
    ]
    streams = [altered(stream, codes=codes) for codes in others]
    with executing():
        found = [outcome(own, "triton") for own in streams]
    assert found == [outcome(own, "numba") for own in streams]
    assert "ends before the picture" in found[0]
    assert "does not end with the picture" in found[1]
