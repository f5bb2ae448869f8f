import copy
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import smvq_torch
from smvq_torch import DeviceError, ImageError, ModelError, OptionError, StreamError
from smvq_torch.evaluation import psnr

from helpers import ALL, mixed_batch, noise, photo, pil, same, small


@pytest.mark.parametrize("method", ALL)
def test_the_defaults_give_a_usable_picture(method):
    images = [photo("astronaut", 256, 256, 0, 100), photo("camera", 256, 256, 0, 100)]
    streams = smvq_torch.encode(images, method)
    for image, stream, decoded in zip(images, streams, smvq_torch.decode(streams), strict=True):
        assert psnr(image, decoded) > 21
        assert 8 * len(stream) / 256**2 < 1.1


def test_every_form_of_input_gives_the_same_stream():
    image = photo()
    hwc = image.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    forms = [
        image,
        image[None],
        [image],
        iter([image]),
        hwc,
        pil(image),
        [pil(image)],
        image / 255,
        (image / 255).half(),
    ]
    forms += [(image / 255).double().requires_grad_()]
    assert {tuple(smvq_torch.encode(form, "smvq")) for form in forms} == {tuple(smvq_torch.encode([image], "smvq"))}


def test_an_empty_list_gives_an_empty_list():
    assert smvq_torch.encode([]) == smvq_torch.decode([]) == []


def test_streams_of_all_methods_decode_in_one_call():
    streams = [smvq_torch.encode(image, method, **small(method))[0] for method in ALL for image in mixed_batch()[:2]]
    assert same(smvq_torch.create_codec("vq").decode(streams), [smvq_torch.decode(stream)[0] for stream in streams])


@pytest.mark.parametrize("method", ["learned", "smvq", "ssmwvq3", "dct-fsvq", "ie-smvq"])
@pytest.mark.parametrize("size", [(1, 10_000), (10_000, 1)])
def test_thin_images(method, size):
    image = (torch.arange(10_000) // 50).to(torch.uint8).view(1, *size).expand(3, -1, -1)
    assert psnr(image, smvq_torch.create_codec(method, **small(method))(image)[0]) > 22


def test_a_codec_is_a_module():
    codec = smvq_torch.create_codec("smvq", codebook_size=256, state_size=16).to("cpu").half()
    assert isinstance(codec, nn.Module)
    assert (codec.codebook.dtype, codec.codebook.shape) == (torch.uint8, (256, 4, 4))
    assert "state_size=16" in repr(codec)


def test_a_copy_of_a_codec_gives_the_same_bytes():
    codec = smvq_torch.create_codec("smvq", codebook_size=256, state_size=16).to("cpu").half()
    for twin in (copy.deepcopy(codec), pickle.loads(pickle.dumps(codec))):
        assert twin.encode(photo()) == codec.encode(photo())


def test_a_state_dict_carries_the_model(own_model):
    own = smvq_torch.create_codec("smvq", model=own_model)
    other = smvq_torch.create_codec("smvq")
    other.load_state_dict(own.state_dict())
    assert other.encode(photo()) == own.encode(photo())


def test_the_overhead_is_about_32_bytes():
    for method in ALL:
        [stream] = smvq_torch.encode(noise(1, 1, 1), method)
        assert len(stream) <= (56 if method == "dct-fsvq" else 48)
    assert len(smvq_torch.encode(noise(1, 1, 1), "smvq", entropy="fixed")[0]) <= 32


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (noise(30, 40, 3), r"looks like \(H, W, C\)"),
        (noise(2, 30, 40, 3), r"looks like \(N, H, W, C\)"),
        (noise(3, 8, 8).float(), "looks like 0 to 255"),
        (torch.full((3, 8, 8), -0.5), "normalisation"),
        (torch.tensor([[[0.5, torch.nan]]]), "NaN"),
        (torch.tensor([[[0.5, torch.inf]]]), "inf"),
        (noise(8, 8), r"image\[None\]"),
        (noise(7, 8, 8), "C must be"),
        (noise(3, 0, 8), "empty"),
        (noise(3, 8, 8).long(), "int64"),
        (np.zeros((3, 8, 8), np.uint8), r"transpose\(1, 2, 0\)"),
        (np.zeros((8, 8), np.int64), "int64"),
        (np.zeros((8, 8), object), "object"),
        (np.zeros((8, 0), np.uint8), "empty"),
        (np.zeros(8, np.uint8), r"\(H, W\)"),
        (np.full((8, 8), 200.0), "divide by 255"),
        ("a.png", "Image.open"),
        ([noise(3, 8, 8), None], "image 1: .*NoneType"),
    ],
)
def test_a_wrong_image_is_named(images, words):
    with pytest.raises(ImageError, match=words):
        smvq_torch.encode(images)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("jpeg", {}, "unknown method 'jpeg'; choose from learned, lossless, vq"),
        ("smvq", {"quality": 5}, "no option 'quality'; its options are codebook_size, state_size"),
        ("smvq", {"state_size": 512}, "larger than the super codebook"),
        ("smvq", {"codebook_size": 8, "state_size": 16}, "larger than the super codebook"),
        ("smvq", {"codebook_size": 100}, "no codebook of 100 words is bundled"),
        ("smvq", {"state_size": 2.5}, "whole number"),
        ("smvq", {"state_size": True}, "whole number"),
        ("smvq", {"escape": float("nan")}, "from 0 to 1020"),
        ("smvq", {"entropy": "zip"}, "one of rans, huffman, fixed"),
        ("smvq", {"first_stage_size": 4}, "contradicts stages=1"),
        ("smvq", {"backend": "jax"}, "unknown backend"),
        ("smvq", {"max_pixels": 0}, "max_pixels"),
        ("nn-smvq", {"window": 4}, "larger than the window"),
        ("nn-smvq", {"window_before": 60}, "less than window"),
        ("ie-smvq", {"state_size": 7}, "even"),
        ("learned", {"quality": 50, "bpp": 1}, "contradict"),
        ("learned", {"quality": 101}, "from 1 to 100"),
        ("learned", {"bpp": 0}, "bpp must be"),
        ("learned", {"effort": "high"}, "from 1 to 5"),
    ],
)
def test_a_wrong_option_is_named(method, options, words):
    with pytest.raises(OptionError, match=words):
        smvq_torch.create_codec(method, **options)


def test_a_device_that_is_not_there(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for call in (lambda: smvq_torch.encode(photo(), device="cuda"), lambda: smvq_torch.create_codec().to("cuda")):
        with pytest.raises(DeviceError, match="no CUDA GPU"):
            call()


def test_an_unknown_device():
    with pytest.raises(DeviceError, match="unknown device"):
        smvq_torch.decode([], device="gpu")


def test_a_stream_names_the_model_that_it_needs(own_model):
    codec = smvq_torch.create_codec("smvq", model=own_model)
    streams = smvq_torch.encode(photo(), "vq") + codec.encode(photo())
    with pytest.raises(ModelError, match=f"stream 1: .*{codec.model.hash.hex()}"):
        smvq_torch.decode(streams)
    assert len(smvq_torch.decode(streams, model=own_model)) == 2
    assert not smvq_torch.info(streams[1])["model_bundled"]


def test_what_is_not_a_stream():
    for wrong in ("a.smvq", [None], 5):
        with pytest.raises(StreamError, match="a stream is bytes"):
            smvq_torch.decode(wrong)


def limit_memory(monkeypatch, codec, room):
    """Make the codec run out of memory on more than `room` pictures. Returns the list of the batches' sizes."""
    encode_batch = codec.encode_batch
    sizes = []

    def cramped(backend, pictures, frames):
        sizes.append(len(pictures))
        if len(pictures) > room:
            raise torch.OutOfMemoryError
        return encode_batch(backend, pictures, frames)

    monkeypatch.setattr(codec, "encode_batch", cramped)
    return sizes


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    codec = smvq_torch.create_codec("smvq")
    expected = codec.encode(mixed_batch())
    sizes = limit_memory(monkeypatch, codec, room=2)
    assert codec.encode(mixed_batch()) == expected
    assert sizes == [5, 2, 3, 1, 2]


def test_running_out_of_memory_on_one_image_is_an_error(monkeypatch):
    codec = smvq_torch.create_codec("smvq")
    limit_memory(monkeypatch, codec, room=0)
    with pytest.raises(DeviceError, match="out of memory on a single image"):
        codec.encode(mixed_batch())


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_an_array_gives_the_bytes_of_the_same_pixels_in_a_tensor(channels):
    image = noise(channels, 9, 14)
    array, expected = image.permute(1, 2, 0).numpy(), smvq_torch.encode(image, "smvq")
    frozen = array.copy()
    frozen.flags.writeable = False
    backwards = np.ascontiguousarray(array[::-1, :, ::-1])[::-1, :, ::-1]  # as OpenCV's users turn BGR into RGB
    forms = [array, frozen, backwards, np.asfortranarray(array), array / 255, (array / 255).astype(">f4")]
    forms += [array[..., 0]] * (channels == 1)
    with warnings.catch_warnings(action="error"):
        assert smvq_torch.encode(forms, "smvq") == expected * len(forms)
    assert smvq_torch.encode(array, "smvq") == expected
    assert smvq_torch.encode(np.stack([array, array]), "smvq") == expected * 2


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_an_array_is_held_to_the_pixel_limit(channels):
    with pytest.raises(smvq_torch.LimitError):
        smvq_torch.encode([noise(9, 14, channels).numpy()], max_pixels=100)


@pytest.mark.parametrize("method", ALL)
def test_a_pickle_that_names_the_first_releases_modules(method):
    codec = smvq_torch.create_codec(method, **small(method))
    former = f"smvq_torch.methods.{method.replace('-', '_')}"
    with mock.patch.object(smvq_torch.Codec, "__reduce_ex__", object.__reduce_ex__):  # as that release pickled
        data = pickle.dumps(codec, 2)  # which names each module on a line of its own
    for now, before in ((type(codec).__module__, former), ("smvq_torch.registry", "smvq_torch.methods.registry")):
        assert f"c{now}\n".encode() in data
        data = data.replace(f"c{now}\n".encode(), f"c{before}\n".encode())
    assert pickle.loads(data).encode(photo(height=9, width=9)) == codec.encode(photo(height=9, width=9))
