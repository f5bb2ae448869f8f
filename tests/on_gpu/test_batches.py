"""What the emulator cannot try: large batches, CUDA's streams, threads, TF32 and a GPU that runs out of memory."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import smvq_torch
from smvq_torch.bitstream import container

from helpers import ALL, ON_GPU, altered, low_precision, noise, photo, same, small

pytestmark = ON_GPU

HEADLINE = ["learned", "smvq"]


def crops(count, longest, seed=0):
    """Photographs and noise of random sizes, in grey and in colour."""
    draw = random.Random(seed)
    sources = [photo(name, 512, 512, 0, 0) for name in ("astronaut", "camera", "coffee", "chelsea")]
    sources.append(noise(3, 200, 200))
    return [draw.choice(sources)[:, -draw.randint(1, longest) :, -draw.randint(1, longest) :] for _ in range(count)]


def on_cpu(images, method, **options):
    streams = smvq_torch.encode(images, method, **options)
    return streams, smvq_torch.decode(streams)


def on_gpu(images, method, **options):
    codec = smvq_torch.create_codec(method, device="cuda", **options)
    streams = codec.encode([image.cuda() for image in images])
    return streams, [image.cpu() for image in codec.decode(streams)]


def agree(found, expected):
    return found[0] == expected[0] and same(found[1], expected[1])


@pytest.mark.parametrize("method", ALL)
def test_a_ragged_batch_again_and_again(method):
    """A race would not give the same bytes each time."""
    images = crops(80, 150)
    expected = on_cpu(images, method, **small(method))
    for _ in range(3):
        assert agree(on_gpu(images, method, **small(method)), expected)


@pytest.mark.parametrize("method", ALL)
def test_the_torch_backend_under_tf32_and_autocast(method):
    images = crops(3, 16 if method == "learned" else 100)
    expected = on_cpu(images, method, **small(method))
    with low_precision("cuda"):
        assert agree(on_gpu(images, method, backend="torch", **small(method)), expected)


@pytest.mark.parametrize("tune", ["visual", "psnr", "ms-ssim", "features"])
@pytest.mark.parametrize("quality", [1, 50, 100])
def test_each_tune_of_learned(tune, quality):
    images = crops(10, 400, seed=quality)
    options = {"tune": tune, "quality": quality}
    assert agree(on_gpu(images, "learned", **options), on_cpu(images, "learned", **options))


@pytest.mark.parametrize("options", [{"effort": 1}, {"effort": 2}, {"effort": 4}, {"effort": 5}, {"bpp": 0.5}], ids=str)
def test_each_effort_of_learned_and_a_rate(options):
    images = crops(4, 150)
    assert agree(on_gpu(images, "learned", **options), on_cpu(images, "learned", **options))


@pytest.mark.parametrize(
    ("method", "options"),
    [("smvq", {}), ("ssmwvq3", {}), ("learned", {}), ("learned", {"fast_decode": False})],
    ids=str,
)
def test_one_large_picture_and_many_small_ones(method, options):
    large = photo("astronaut", 500, 490, 0, 0).repeat(1, 5, 7)
    for images in ([large], crops(1500, 32)):
        assert agree(on_gpu(images, method, **options), on_cpu(images, method, **options))


@pytest.mark.parametrize("method", HEADLINE)
def test_threads_with_a_stream_each(method):
    batches = [crops(40, 120, seed) for seed in range(4)] * 3

    def on_own_stream(images):
        with torch.cuda.stream(torch.cuda.Stream()):
            return on_gpu(images, method)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(on_own_stream, batches))
    assert all(agree(own, on_cpu(images, method)) for own, images in zip(found, batches, strict=True))


@pytest.mark.parametrize("method", HEADLINE)
def test_pixels_that_a_stream_has_yet_to_write(method):
    images = torch.stack([photo("astronaut", 96, 96, top) for top in range(0, 400, 20)])
    expected = smvq_torch.encode(images, method)
    source = images.cuda()
    assert smvq_torch.encode(source, method) == expected
    with torch.cuda.stream(torch.cuda.Stream()):
        late = torch.zeros_like(source)
        torch.cuda._sleep(10**9)
        assert smvq_torch.encode(late.copy_(source), method) == expected


@pytest.mark.parametrize("method", HEADLINE)
def test_a_batch_that_does_not_fit_is_halved(method):
    images = [photo("astronaut", 512, 512, 0, 0).roll(shift, 1) for shift in range(48)]
    expected = on_cpu(images, method)
    on_gpu(images[:1], method)
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_reserved()
    assert smvq_torch.encode(images, method, device="cuda") == expected[0]
    needed = torch.cuda.max_memory_reserved() - held
    torch.cuda.empty_cache()
    failures = torch.cuda.memory_stats()["num_ooms"]
    torch.cuda.set_per_process_memory_fraction((held + needed / 2) / torch.cuda.mem_get_info()[1])
    try:
        assert smvq_torch.encode(images, method, device="cuda") == expected[0]
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert torch.cuda.memory_stats()["num_ooms"] > failures


@pytest.mark.parametrize("method", [*HEADLINE, "nn-smvq", "ssmwvq3"])
def test_a_damaged_code_gives_the_cpus_pixels_or_its_error(method):
    def outcome(streams, device):
        try:
            return [image.cpu().numpy().tobytes() for image in smvq_torch.decode(streams, device=device)]
        except smvq_torch.StreamError as error:
            return str(error)

    [stream] = smvq_torch.encode(photo("astronaut", 90, 70), method)
    draw, outcomes = random.Random(0), []
    for _ in range(60):
        codes = [bytearray(code) for code in container.unpack(stream).codes]
        code = draw.choice(codes)
        code[draw.randrange(len(code))] ^= draw.randrange(1, 256)
        batch = [stream] * 20 + [altered(stream, codes=tuple(map(bytes, codes)))]
        outcomes.append(outcome(batch, "cpu"))
        assert outcome(batch, "cuda") == outcomes[-1]
    assert any(isinstance(own, str) for own in outcomes)
