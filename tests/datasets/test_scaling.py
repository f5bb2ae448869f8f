"""`--short-side`, `tune="features"`, and what `pack` takes for a mask."""

import contextlib
import io
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
import torchvision
from PIL import Image
from scipy.ndimage import gaussian_filter
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import resize

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch import data
from smvq_torch.bitstream import container
from smvq_torch.cli import run
from smvq_torch.learned.mosaic import green_parity

from helpers import native, noise, photo, pil, tensor

PHOTO = pil(photo("astronaut", 131, 200))
MASK = Image.fromarray(np.array(PHOTO)[..., 0] // 60 * 7)


def mosaic(image):
    rgb = np.array(image)
    cells = rgb[..., 1].copy()
    cells[::2, ::2], cells[1::2, 1::2] = rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    return Image.fromarray(cells)


@pytest.fixture
def folder(smvq):
    Path("set/a").mkdir(parents=True)
    return Path("set/a")


@pytest.fixture(scope="module")
def scaled_set(tmp_path_factory):
    """A set, what --short-side 50 made of it, and what that printed."""
    root = tmp_path_factory.mktemp("scaled")
    folder = root / "set/a"
    folder.mkdir(parents=True)
    PHOTO.save(folder / "p.jpg", quality=20)
    PHOTO.convert("CMYK").save(folder / "print.jpg")
    PHOTO.crop((0, 0, 90, 40)).save(folder / "small.png")
    for name in ("m.png", "kept.png"):
        MASK.save(folder / name)
    MASK.convert("P").save(folder / "palette.png")
    PHOTO.save(folder / "film.gif", save_all=True, append_images=[PHOTO.rotate(9)])
    (root / "set/boxes.json").write_text("{}")
    out, err = io.StringIO(), io.StringIO()
    with contextlib.chdir(root), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        run(["pack", "set", "-o", "packed", "--short-side", "50", "--exact", "kept.png", "--effort", "2"])
    return SimpleNamespace(source=root / "set", packed=root / "packed", out=out.getvalue(), err=err.getvalue())


def test_the_run_tells_what_was_scaled_and_what_no_longer_fits(scaled_set):
    assert "scaled: 4" in scaled_set.out
    assert "boxes.json no longer fit" in scaled_set.err
    assert "film.gif: it keeps its size" in scaled_set.err


@pytest.mark.parametrize("name", ["p.jpg", "print.jpg"])
def test_a_photograph_is_scaled_as_in_torchvision(scaled_set, name):
    scaled = resize(Image.open(scaled_set.source / "a" / name).convert("RGB"), 50)
    [expected] = smvq_torch.encode(scaled, quality=88, tune="features", effort=2)
    stream = (scaled_set.packed / f"a/{name}.smvq").read_bytes()
    assert container.unpack(stream).codes == container.unpack(expected).codes


def test_alpha_is_scaled_apart_from_the_colours(folder):
    image = Image.merge("RGBA", [*PHOTO.split(), PHOTO.rotate(180).convert("L")])
    image.save(folder / "p.png")
    smvq_torch.pack("set", "packed", short_side=50, lossy="p.png", effort=2)
    scaled = Image.merge("RGBA", [*resize(image.convert("RGB"), 50).split(), resize(image.getchannel("A"), 50)])
    assert scaled.tobytes() != resize(image, 50).tobytes()
    [expected] = smvq_torch.encode(scaled, quality=88, tune="features", effort=2)
    assert torch.equal(data.read_image("packed/a/p.png"), smvq_torch.decode(expected)[0])


def test_a_mask_is_scaled_by_nearest_neighbour_unless_exact_names_it(scaled_set):
    nearest = tensor(resize(MASK, 50, InterpolationMode.NEAREST))
    for name in ("m.png", "palette.png"):
        assert torch.equal(data.read_image(scaled_set.packed / "a" / name), nearest)
    assert torch.equal(data.read_image(scaled_set.packed / "a/kept.png"), tensor(MASK))


def test_the_loaders_give_the_original_size(scaled_set):
    loaded = data.ImageFolder(scaled_set.packed)
    assert [loaded.original_size(number) for number in range(len(loaded))] == [(200, 131)] * 5 + [(90, 40)]
    assert loaded[2][0].info["original_size"] == (200, 131)
    assert data.original_size(data.StreamFolder(scaled_set.packed)[2][0]) == (200, 131)


def test_info_and_unpack_tell_the_original_size(smvq, scaled_set):
    assert "original 200×131" in smvq("info", scaled_set.packed / "a/p.jpg.smvq").out
    assert "scaled it down from 200×131" in smvq("unpack", scaled_set.packed, "-o", "back").err


def test_another_short_side_is_not_taken_for_done(smvq, scaled_set):
    shutil.copytree(scaled_set.packed, "packed")
    assert smvq("pack", scaled_set.source, "-o", "packed", "--short-side", 60).status == 1


def test_a_short_side_of_zero_is_refused(smvq, folder):
    assert smvq("pack", "set", "-o", "packed", "--short-side", 0).failed_with("short_side must be")


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("normal/a.png", "normal"),
        ("voc/SegmentationClass/a.png", "voc/SegmentationClass"),
        ("a/0_labelIds.png", "'a/*label*'"),
        ("it's [my] depthmaps/a.png", shlex.quote("it's [[]my] depthmaps")),
        ("normal/a.jpg", "normal"),
    ],
)
def test_where_a_name_and_the_looks_disagree_a_notice_names_the_option_that_settles_it(smvq, name, pattern):
    Path("set", name).parent.mkdir(parents=True)
    PHOTO.save(f"set/{name}")
    [notice] = smvq_torch.pack("set", "packed", short_side=100).notices
    assert notice["input"] == native(f"set/{name}")
    assert f"--lossy {pattern} or --exact {pattern}" in notice["notice"]
    for option, scaled in (("lossy", 1), ("exact", 0)):
        report = smvq_torch.pack("set", option, short_side=100, **{option: shlex.split(pattern)})
        assert (report.photographs, report.scaled, report.notices) == (scaled, scaled, [])


@pytest.mark.parametrize("name", ["segway", "damask", "relabelled", "flower", "foodstuff", "Annapurna"])
def test_a_part_of_a_word_makes_no_mask(smvq, name):
    Path("set", name).mkdir(parents=True)
    PHOTO.save(f"set/{name}/a.png")
    report = smvq_torch.pack("set", "packed")
    assert (report.photographs, report.notices) == (1, [])


@pytest.mark.parametrize("mode", ["L", "1", "P"])
def test_a_drawing_that_is_scaled_as_a_mask_is_named_and_lossy_keeps_its_lines(smvq, folder, mode):
    page = np.full((128, 128), 255, np.uint8)
    page[16::32] = 0
    Image.fromarray(page).convert(mode).save(folder / "grid.png")
    outcome = smvq("pack", "set", "-o", "packed", "--short-side", 64)
    assert all(words in outcome.err for words in (native("set/a/grid.png"), "can drop thin lines", "--lossy"))
    assert smvq_torch.pack("set", "lines", short_side=64, lossy="grid.png").masks == 0
    assert data.read_image("lines/a/grid.png")[0, 8::16].max() < 200


def test_a_mask_whose_name_says_so_is_scaled_without_a_notice(smvq, folder):
    MASK.save(folder / "0_mask.png")
    report = smvq_torch.pack("set", "packed", short_side=50)
    assert (report.scaled, report.notices) == (1, [])


@pytest.mark.parametrize(("kind", "name"), [(np.uint16, "0.png"), (np.int16, "0.tif"), (np.float32, "0.tif")])
def test_a_deep_photograph_that_lossy_names_is_scaled_as_one(smvq, folder, kind, name):
    samples = (np.array(PHOTO.convert("L"), float) * 127).astype(kind)
    Image.fromarray(samples).save(folder / name) if kind == np.uint16 else tifffile.imwrite(folder / name, samples)
    smvq_torch.pack("set", "packed", short_side=50, lossy="*")
    found = data.read_image(f"packed/a/{name}").numpy()
    assert found.dtype == kind
    np.testing.assert_allclose(found, resize(torch.tensor(samples.astype(float))[None], 50), atol=0.51)


def test_a_dithered_picture_and_its_mask_get_one_size(smvq, folder):
    dithered = Image.fromarray(
        np.array(PHOTO.convert("L")) // 2 + np.indices((131, 200)).sum(0).astype(np.uint8) % 2 * 60
    )
    assert green_parity(tensor(dithered)) is not None
    dithered.save(folder / "0.png")
    MASK.save(folder / "0_mask.png")
    smvq_torch.pack("set", "packed", short_side=50)
    assert [data.read_image(f"packed/a/{name}").shape for name in ("0.png", "0_mask.png")] == [(1, 50, 76)] * 2


@pytest.mark.parametrize("fast_decode", [True, False])
def test_features_is_stored_as_no_tune_which_earlier_releases_read(fast_decode):
    [stream] = smvq_torch.encode(PHOTO, tune="features", fast_decode=fast_decode)
    header = container.unpack(stream)
    assert (header.version, header.options[2], smvq_torch.info(stream)["options"]["tune"]) == (3, 0, "features")
    assert smvq_torch.decode(stream)[0].shape == (3, 131, 200)


def heights():
    land = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 6)
    height = ((33000 + 150 * land / land.std()) * 256).astype(np.int64)
    return Image.fromarray(np.stack([height >> 16, height >> 8 & 255, height & 255], 2).astype(np.uint8))


def normals():
    y, x = np.mgrid[-1.4:1.4:128j, -1.4:1.4:128j]
    ball = np.stack([x, y, np.sqrt(np.clip(1 - x * x - y * y, 0, 1))], 2) * (x * x + y * y < 1)[..., None]
    return Image.fromarray((128 + 127 * ball).astype(np.uint8))


MAPS = [(make, quality) for make in (heights, normals, lambda: mosaic(PHOTO)) for quality in (75, 98)]


@pytest.mark.parametrize(("make", "quality"), [*MAPS, (lambda: pil(noise(3, 64, 64)), 75)])
def test_maps_that_look_like_no_mask_stay_exact(smvq, folder, make, quality):
    make().save(folder / "0.png", compress_level=0)
    assert smvq_torch.pack("set", "packed", quality=quality).masks == 1
    assert torch.equal(data.read_image("packed/a/0.png"), tensor(make()))


@pytest.fixture
def product_and_ball(folder):
    """A photograph on a plain ground, and one whose name says mask."""
    ground = Image.new("RGB", (300, 200), "white")
    ground.paste(PHOTO, (50, 30))
    ground.save(folder / "product.png")
    PHOTO.save(folder / "mask ball.png")


def test_a_photograph_on_a_plain_ground_is_one(smvq, product_and_ball):
    assert "photographs: 1, exact: 1, taken for masks, which --lossy overrules: 1" in smvq("pack", "set", "-o", "a").out


def test_lossy_overrules_a_name(smvq, product_and_ball):
    outcome = smvq("pack", "set", "-o", "b", "--lossy", "*ball*", "--lossy", "nothing")
    assert "photographs: 2" in outcome.out
    assert "--lossy nothing matches none" in outcome.err


def test_exact_overrules_lossy(product_and_ball):
    assert smvq_torch.pack("set", "c", lossy="*", exact="product.png").exact == 1


@pytest.mark.parametrize("box", [(0, 0, 256, 256), (1, 0, 256, 255), (1, 1, 250, 254)])
def test_a_mosaic_keeps_its_colours_as_well_as_in_avif(box):
    image = mosaic(pil(photo("astronaut", 256, 256, 0, 100))).crop(box)

    def colour_error(decoded):
        """Of the four phases against their mean, over squares of 8×8."""
        error = (np.array(decoded, float) - np.array(image))[:248, :248].reshape(31, 4, 2, 31, 4, 2).mean((1, 4))
        return error.var((1, 3)).mean()

    [stream] = smvq_torch.encode(image)
    for quality in range(0, 101, 5):
        image.save(file := io.BytesIO(), "AVIF", quality=quality)
        if file.tell() >= len(stream):
            break
    assert colour_error(smvq_torch.decode(stream)[0][0].numpy()) <= colour_error(Image.open(file).convert("L"))
    assert (smvq_torch.info(stream)["colour"], container.unpack(stream).codes[0]) == (
        "grey",
        bytes([sum(box[:2], 1) % 2]),
    )
    [finest] = smvq_torch.decode(smvq_torch.encode(image, quality=100))
    assert (finest.int() - tensor(image)).abs().float().mean() < 1


@pytest.mark.parametrize(("magic", "most"), [(b"P5", 20), (b"P5", 1023), (b"P6", 100), (b"P6", 4095)])
def test_a_stated_white_loads_as_in_torchvision(smvq, folder, magic, most):
    samples = np.array(PHOTO if magic == b"P6" else PHOTO.convert("L"), int) * most // 255
    (folder / "0.ppm").write_bytes(
        magic + b" 200 131 %d\n" % most + samples.astype(">u2" if most > 255 else "u1").tobytes()
    )
    assert smvq_torch.pack("set", "packed").exact == 1
    assert data.ImageFolder("packed")[0][0].tobytes() == torchvision.datasets.ImageFolder("set")[0][0].tobytes()


@pytest.mark.parametrize(
    ("bands", "kind", "photometric"), [(5, "u1", "minisblack"), (3, "u1", "rgb"), (1, "u8", "minisblack")]
)
def test_a_tiff_keeps_its_layout(smvq, folder, bands, kind, photometric):
    samples = np.stack([np.roll(MASK, 9 * band, 1) for band in range(bands)]).astype(kind).squeeze()
    samples <<= 8 * samples.itemsize - 8
    tifffile.imwrite(folder / "0.tif", samples, planarconfig="separate" if bands > 1 else None, photometric=photometric)
    assert smvq_torch.pack("set", "packed").exact == 1
    smvq_torch.unpack("packed", "back")
    assert smvq("encode", folder / "0.tif", "--lossless").status == 0
    assert smvq("decode", folder / "0.smvq", "-o", "b.tif").status == 0
    for path in ("back/a/0.tif", "b.tif"):
        np.testing.assert_array_equal(tifffile.imread(path), samples, strict=True)
    assert smvq("encode", folder / "0.tif", "-o", "lossy.smvq").status == 0


def test_only_floats_that_uint8_gives_back_are_taken_for_it():
    pixels = noise(1, 8, 8)
    for floats in (1e-6 * torch.rand(1, 8, 8), pixels / 255 + 1e-7, -torch.zeros(1, 8, 8)):
        [back] = smvq_torch.decode(smvq_torch.encode(floats, "lossless"))
        assert torch.equal(back.view(torch.int32), floats.view(torch.int32))
    for floats in (pixels / 255, pixels * (1 / 255)):
        with pytest.warns(smvq_torch.SmvqWarning, match="multiples of 1/255"):
            assert torch.equal(smvq_torch.decode(smvq_torch.encode(floats, "lossless"))[0], pixels)


@pytest.mark.slow
def test_hugging_face_saves_an_exact_picture_exactly():
    import datasets

    speckled = pil(noise(1, 40, 40) // 3)
    [stream] = smvq_torch.encode(speckled, "lossless")
    column = datasets.Dataset.from_dict({"image": [{"bytes": stream, "path": None}]}).cast_column(
        "image", datasets.Image()
    )
    assert (
        column.map(lambda row: {"image": row["image"]}, keep_in_memory=True)[0]["image"].tobytes() == speckled.tobytes()
    )


def test_what_was_opened_exact_is_saved_exact():
    [stream] = smvq_torch.encode(pil(noise(1, 40, 40) // 3), "lossless")
    for options, method in (({}, "lossless"), ({"effort": 1}, "lossless"), ({"quality": 50}, "learned")):
        Image.open(io.BytesIO(stream)).crop((1, 1, 30, 30)).save(file := io.BytesIO(), "SMVQ", **options)
        assert smvq_torch.info(file.getvalue())["method"] == method


def test_neither_noise_nor_a_photograph_is_a_mosaic():
    pictures = [noise(1, 16 + seed % 9, 16 + seed % 5, seed=seed) for seed in range(500)]
    pictures += [photo("camera", 20, 20, top, left) for top in range(0, 480, 30) for left in range(0, 480, 30)]
    assert [green_parity(picture) for picture in pictures] == [None] * len(pictures)
