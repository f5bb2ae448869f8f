"""The public interface on tensors that are marked as being on CUDA or on `mps`.

Nothing mixes devices, results stay there, and nothing asks `mps` for float64.
"""

import pytest
import torch

import smvq_torch
from smvq_torch import DeviceError, ModelError, data, entropy, methods, nn, training
from smvq_torch.evaluation import evaluate, ms_ssim, psnr
from smvq_torch.integrations.compressai import CompressionModel
from smvq_torch.integrations.torchvision import SMVQ

from helpers import PUBLISHED, noise, photo, pil, same, small
from marked import CPU, CUDA, MPS, is_marked, is_real, marking
from trees import saved

IMAGE = photo("astronaut", 14, 19)


@pytest.fixture(params=[CUDA, MPS], ids=["cuda", "mps"])
def device(request):
    return request.param


def on_host(tensors):
    assert all(map(is_marked, tensors))
    return [tensor.cpu() for tensor in tensors]


def test_the_marks_behave_like_a_device(device):
    with marking(device):
        there = torch.ones(3, device=device)
        assert (there.device, (2 * there[1:]).device, there.cpu().device) == (device, device, CPU)
        assert (there.is_cpu, there.is_cuda, there.is_mps) == (False, device == CUDA, device == MPS)
        for wrong in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()], there.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                wrong()


def test_the_marks_of_mps_have_no_float64():
    with marking(MPS):
        there = torch.ones(3, device=MPS)
        wide = there.cpu().double()
        for wrong in (
            there.double,
            lambda: there.to(CPU, torch.float64),
            lambda: wide.to(MPS),
            lambda: wide.copy_(there),
        ):
            with pytest.raises(TypeError, match="no float64"):
                wrong()


@pytest.mark.slow
@pytest.mark.parametrize("method", [*PUBLISHED, "prior-vq", "lossless", "learned"])
def test_codecs(device, method):
    options = {} if method == "lossless" else small(method) | ({"rate_weight": 100} if method == "prior-vq" else {})
    images = [torch.cat([IMAGE, IMAGE[:1]]), IMAGE[:1] / 255 if method != "lossless" else IMAGE[:1].short()]
    streams = smvq_torch.encode(images, method, **options)
    decoded = smvq_torch.decode(streams)
    with marking(device):
        codec = smvq_torch.create_codec(method, **options).to(device)
        assert codec.encode([image.to(device) for image in images]) == streams
        assert same(on_host(codec.decode(streams)), decoded)
        if method not in ("lossless", "learned"):
            symbols = codec.read(streams)
            assert is_marked(symbols[0].indices) and is_marked(codec.codebook)
            assert codec.write(symbols) == streams


@pytest.mark.slow
def test_learned_on_the_torch_backend():
    image, options = IMAGE[:, :8, :9], {"effort": 1, "tune": "ms-ssim"}
    streams = smvq_torch.encode(image, **options)
    with marking():
        assert smvq_torch.encode(image.cuda(), backend="torch", device="cuda", **options) == streams
        assert same(on_host(smvq_torch.decode(streams, backend="torch", device="cuda")), smvq_torch.decode(streams))


@pytest.mark.parametrize("method", PUBLISHED)
def test_plain_functions(method):
    blocks = photo("camera", 16, 20)[0].unfold(0, 4, 4).unfold(1, 4, 4)
    codebook, plain = smvq_torch.create_codec(method, **small(method)).codebook, methods.reference(method)
    expected = plain(blocks, codebook)
    with marking():
        assert same(on_host(plain(blocks.cuda(), codebook.cuda())[:3]), expected[:3])


@pytest.mark.parametrize("method", ["smvq", "nn-smvq", "dct-fsvq"])
def test_plain_functions_take_a_codebook_from_mps_and_refuse_blocks_there(method):
    blocks = photo("camera", 12, 12)[0].unfold(0, 4, 4).unfold(1, 4, 4)
    codebook = smvq_torch.create_codec(method, **small(method)).codebook
    plain = methods.reference(method)
    expected = plain(blocks, codebook)
    with marking(MPS):
        assert same(plain(blocks, codebook.to(MPS))[:3], expected[:3])
        with pytest.raises(DeviceError, match="mps has no float64"):
            plain(blocks.to(MPS), codebook)


@pytest.mark.parametrize("name", ["side_match", "gradient_match", "smooth_side_match", "weighted_side_match"])
def test_the_distortions(device, name):
    distortion = getattr(nn.functional, name)
    blocks = noise(5, 1, 4, 4)
    with marking(device):
        there = blocks.to(device)
        assert same(on_host([distortion(there.float(), there)]), [distortion(blocks.float(), blocks)])
        if device == MPS:
            with pytest.raises(DeviceError, match="mps has no float64"):
                distortion(there, there)
        else:
            assert same(on_host([distortion(there, there)]), [distortion(blocks, blocks)])


def test_samples_and_labels_of_float64_cannot_go_to_mps():
    streams = smvq_torch.encode(IMAGE.double() + 0.5, "lossless")
    with marking(MPS):
        for decode, items in ((smvq_torch.decode, streams), (data.decode_batch, [(saved(pil(IMAGE)), 0.5)])):
            with pytest.raises(DeviceError, match="mps has no float64"):
                decode(items, device=MPS)


def test_a_predictor_on_the_device(device):
    codec = smvq_torch.create_codec("nn-smvq", **small("nn-smvq"))
    predictor = codec.predictor
    tabulated = smvq_torch.make_model(noise(16, 4, 4), predictor=lambda above, left: above.mean((1, 2)))
    table = smvq_torch.create_codec("nn-smvq", model=tabulated).predictor
    neighbours = noise(2, 5, 4, 4).float()
    expected = table(*neighbours)
    codec.predictor = predictor
    streams = codec.encode(IMAGE[:1])
    with marking(device):
        codec.predictor = predictor.to(device)
        assert codec.encode(IMAGE[:1]) == streams
        assert same(on_host([table.to(device)(*neighbours.to(device))]), [expected])
        assert torch.equal(table(*neighbours), expected)


@pytest.mark.parametrize("block", [2, 8])
def test_own_models_and_their_indices(device, block):
    def predictor(above, left):
        return above.std((1, 2)) + left.std((1, 2))

    codebook = noise(16, block, block)
    model = smvq_torch.make_model(codebook, predictor=predictor)
    streams = {name: smvq_torch.encode(IMAGE[:1], name, model=model) for name in ("vq", "nn-smvq", "smvq")}
    with marking(device):
        model = smvq_torch.make_model(codebook.to(device), predictor=predictor)
        for name, expected in streams.items():
            codec = smvq_torch.create_codec(name, model=model, device=device)
            assert codec.encode(IMAGE[:1].to(device)) == expected
        [symbols] = codec.symbols(IMAGE[:1].to(device))
        for found in (codec.from_indices(symbols.indices), codec.from_ranks(symbols.ranks)):
            assert same(on_host(found[:3]), on_host(symbols[:3]))
        assert is_marked(codec.state_codebook(symbols.indices[0], symbols.indices[1]))


@pytest.mark.parametrize(
    "settings",
    [{"state_size": None}, {"state_size": 4, "decay": 0.9}, {"state_size": None, "prior": True, "rate_weight": 0.1}],
)
def test_the_quantiser(device, settings):
    with marking(device):
        layer, x = (
            nn.SideMatchVQ(3, 1, 16, **settings).to(device),
            torch.randn(2, 3, 5, 6, device=device, requires_grad=True),
        )
        layer.fit(x.detach())
        quantized, indices, loss = layer(x)
        (loss + quantized.sum() + (layer.rate(x).sum() if "prior" in settings else 0)).backward()
        quantized, indices, _ = layer.eval()(x)
        restored = layer.decompress(layer.compress(x)), layer.lookup(layer.indices(layer.ranks(indices)))
        assert same(on_host(restored), on_host([quantized, quantized]))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "shape"), [(16, (3, 5, 6)), (5000, (3, 2, 4, 5))])
def test_the_prior(device, size, shape):
    indices = noise(*shape).long() * size // 256
    with marking(device):
        prior = nn.SideMatchPrior(size, torch.randn(size, 4, device=device), frames=len(shape) == 4).to(device)
        prior.fit(indices.to(device), epochs=1, progress=False)
        assert is_marked(prior(indices.to(device)))
        streams = prior.compress(indices.to(device))
        assert same(on_host([prior.decompress(streams)]), [indices])
        assert prior.compress(list(indices.to(device)), backend="torch") == streams
        assert same(on_host(prior.decompress(streams, backend="torch", stack=False)), indices)
        [logits] = on_host([prior.logits(indices.to(device))])
        unknown = indices.masked_fill(indices % 2 == 0, -1)
        generator = torch.Generator()
        drawn = on_host([prior.sample(unknown, heat, generator.manual_seed(0)) for heat in (0, 1)])
        assert is_marked(prior.sample(unknown))
        prior.cpu()
    assert prior.compress(indices) == streams
    if is_real(device):  # logits are floats, which a GPU rounds in its own way
        torch.testing.assert_close(prior.logits(indices), logits)
    else:
        assert torch.equal(prior.logits(indices), logits)
    assert same([prior.sample(unknown, heat, generator.manual_seed(0)) for heat in (0, 1)], drawn)


def test_auto_decodes_a_prior_on_the_cpu_even_beside_a_gpu(monkeypatch):
    monkeypatch.delattr("smvq_torch.prior.on_torch.TorchPriorCoder.decode")
    prior, indices = nn.SideMatchPrior(16), noise(2, 4, 5).long() % 16
    streams = smvq_torch.encode(IMAGE, "prior-vq")
    expected = smvq_torch.decode(streams)
    with marking():
        assert same(on_host(smvq_torch.decode(streams, device=CUDA)), expected)
        assert same(on_host([prior.to(CUDA).decompress(prior.compress(indices))]), [indices])


def test_the_prior_samples_with_the_devices_generator(device):
    on_device = type("OnDevice", (torch.Generator,), {"device": device})
    generator = torch.Generator(device) if is_real(device) else on_device()
    with marking(device):
        prior = nn.SideMatchPrior(16).to(device)
        [drawn] = on_host([prior.sample(torch.full((1, 4, 4), -1), generator=generator)])
    assert len(drawn.unique()) > 1


def test_the_entropy_coder(device):
    logits = noise(6, 5) / 64
    symbols = noise(6).long() % 5

    def distributions(logits):
        scales = logits[:, 0] + 1
        return [entropy.Categorical(logits), entropy.Gaussian(scales, logits[:, 1]), entropy.Laplace(scales)]

    def stream_of(symbols, logits):
        encoder = entropy.Encoder()
        for distribution in distributions(logits):
            encoder.write(symbols, distribution)
        return encoder.finish()

    stream = stream_of(symbols, logits)
    with marking(device):
        assert stream_of(symbols.to(device).float(), logits.to(device)) == stream
        decoder = entropy.Decoder(stream)
        assert same(on_host([decoder.read(own) for own in distributions(logits.to(device))]), [symbols] * 3)
        decoder.finish()
        assert all(map(is_marked, entropy.wavefronts(2, 2, torch.tensor([[1, 0, 0]], device=device))[0]))
        assert all(map(is_marked, nn.functional.wavefronts(2, 2, device)))


def test_an_exact_network_runs_on_cuda_and_refuses_mps():
    network = entropy.exact(torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.GELU()))
    x = noise(6, 5) / 64
    expected = network(x)
    with marking(CUDA):
        assert same(on_host([network.to(CUDA)(x.to(CUDA))]), [expected])
    with marking(MPS):
        for place_of_network, place_of_input in ((MPS, MPS), (MPS, CPU), (CPU, MPS)):
            with pytest.raises(ModelError, match="to the CPU or to CUDA"):
                network.to(place_of_network)(x.to(place_of_input))


@pytest.mark.slow
def test_adapters_metrics_and_loaders(device):
    large, streams = photo("astronaut", 176, 176), smvq_torch.encode(IMAGE)
    with marking(device):
        batch = IMAGE[None].to(device) / 255
        model = CompressionModel("smvq").to(device)
        found = [
            nn.RoundTrip("smvq").to(device)(batch),
            SMVQ(method="smvq")(IMAGE.to(device)),
            model(batch)["x_hat"],
            model.decompress(**model.compress(batch))["x_hat"],
            nn.VariancePredictor().to(device)(*torch.rand(2, 5, 4, 4, device=device)),
            *data.decode_batch(streams, device=device),
            *data.decode_batch(streams, device=device, mode="GRAY_ALPHA"),
        ]
        assert all(map(is_marked, found))
        assert 0 < ms_ssim(large.to(device), large.to(device) // 2) < 1 < psnr(large.to(device), large.to(device) // 2)
        assert len(evaluate([large], methods={"smvq": [{}]}, device=device, progress=False).rows()) == 1


def test_files_and_data_sets(device, tmp_path):
    (tmp_path / "set").mkdir()
    pil(IMAGE).save(tmp_path / "set/a.png")
    with marking(device):
        reports = [
            smvq_torch.encode_files(tmp_path / "set", tmp_path / "streams", "smvq", device=device, verify=True),
            smvq_torch.decode_files(tmp_path / "streams", tmp_path / "decoded", device=device),
            smvq_torch.pack(tmp_path / "set", tmp_path / "packed", device=device),
            smvq_torch.unpack(tmp_path / "packed", tmp_path / "unpacked", device=device),
        ]
    assert [report.failed for report in reports] == [[]] * 4
    assert (tmp_path / "streams/a.smvq").read_bytes() == smvq_torch.encode(IMAGE, "smvq")[0]


@pytest.mark.slow
def test_lbg_and_the_papers_trainers(device):
    pictures = [photo("astronaut", 64, 64), photo("coffee", 64, 64)]
    settings = {"device": device, "progress": False}
    with marking(device):
        assert is_marked(training.lbg(torch.randn(200, 5, device=device), 8))
        model = training.train_codebook(pictures, codebook_size=16, method=["ssmwvq3", "dct-fsvq"], **settings).model
        assert training.train_predictor(pictures, model=model, epochs=1, **settings).history
        assert training.train_prior(pictures, model=model, rounds=1, **settings).history


@pytest.mark.slow
def test_the_trainer_of_learned(device):
    with marking(device):
        result = training.train_learned(
            [photo("astronaut", 64, 64)] * 2, rounds=1, crops=2, fine_tune=True, device=device, progress=False
        )
    assert result.held_out["psnr"] > 25
