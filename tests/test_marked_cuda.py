"""The public interface on tensors that are marked as being on CUDA: nothing mixes devices, and results stay there."""

import pytest
import torch

import smvq_torch
from smvq_torch import data, methods, nn, training
from smvq_torch.evaluation import evaluate, ms_ssim, psnr
from smvq_torch.integrations.compressai import CompressionModel
from smvq_torch.integrations.torchvision import SMVQ

from helpers import PUBLISHED, noise, photo, same, small
from marked import CUDA, is_marked, marking

IMAGE = photo("astronaut", 14, 19)


def on_host(tensors):
    assert all(map(is_marked, tensors))
    return [tensor.cpu() for tensor in tensors]


def test_the_marks_behave_like_a_device():
    with marking():
        there = torch.ones(3, device="cuda")
        assert (there.device, (2 * there[1:]).is_cuda, there.cpu().is_cpu, there.is_cuda) == (CUDA, True, True, True)
        for wrong in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()], there.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                wrong()


@pytest.mark.parametrize("method", [*PUBLISHED, "prior-vq", "lossless", "learned"])
def test_codecs(method):
    options = {} if method == "lossless" else small(method) | ({"rate_weight": 100} if method == "prior-vq" else {})
    images = [torch.cat([IMAGE, IMAGE[:1]]), IMAGE[:1] / 255 if method != "lossless" else IMAGE[:1].short()]
    streams = smvq_torch.encode(images, method, **options)
    decoded = smvq_torch.decode(streams)
    with marking():
        codec = smvq_torch.create_codec(method, **options).to("cuda")
        assert codec.encode([image.cuda() for image in images]) == streams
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


@pytest.mark.parametrize("block", [2, 8])
def test_own_models_and_their_indices(block):
    def predictor(above, left):
        return above.std((1, 2)) + left.std((1, 2))

    codebook = noise(16, block, block)
    model = smvq_torch.make_model(codebook, predictor=predictor)
    streams = {name: smvq_torch.encode(IMAGE[:1], name, model=model) for name in ("vq", "nn-smvq", "smvq")}
    with marking():
        model = smvq_torch.make_model(codebook.cuda(), predictor=predictor)
        for name, expected in streams.items():
            codec = smvq_torch.create_codec(name, model=model, device="cuda")
            assert codec.encode(IMAGE[:1].cuda()) == expected
        [symbols] = codec.symbols(IMAGE[:1].cuda())
        for found in (codec.from_indices(symbols.indices), codec.from_ranks(symbols.ranks)):
            assert same(on_host(found[:3]), on_host(symbols[:3]))
        assert is_marked(codec.state_codebook(symbols.indices[0], symbols.indices[1]))


@pytest.mark.parametrize(
    "settings",
    [{"state_size": None}, {"state_size": 4, "decay": 0.9}, {"state_size": None, "prior": True, "rate_weight": 0.1}],
)
def test_the_quantiser(settings):
    with marking():
        layer, x = (
            nn.SideMatchVQ(3, 1, 16, **settings).cuda(),
            torch.randn(2, 3, 5, 6, device="cuda", requires_grad=True),
        )
        layer.fit(x.detach())
        quantized, indices, loss = layer(x)
        (loss + quantized.sum() + (layer.rate(x).sum() if "prior" in settings else 0)).backward()
        quantized, indices, _ = layer.eval()(x)
        restored = layer.decompress(layer.compress(x)), layer.lookup(layer.indices(layer.ranks(indices)))
        assert same(on_host(restored), on_host([quantized, quantized]))


@pytest.mark.parametrize(("size", "shape"), [(16, (3, 5, 6)), (5000, (3, 2, 4, 5))])
def test_the_prior(size, shape):
    indices = noise(*shape).long() * size // 256
    with marking():
        prior = nn.SideMatchPrior(size, torch.randn(size, 4, device="cuda"), frames=len(shape) == 4).cuda()
        prior.fit(indices.cuda(), epochs=1, progress=False)
        assert is_marked(prior(indices.cuda()))
        streams = prior.compress(indices.cuda())
        assert same(on_host([prior.decompress(streams)]), [indices])
        assert prior.cpu().compress(indices) == streams


def test_adapters_metrics_and_loaders():
    large, streams = photo("astronaut", 176, 176), smvq_torch.encode(IMAGE)
    with marking():
        batch = IMAGE[None].cuda() / 255
        model = CompressionModel("smvq").cuda()
        found = [
            nn.RoundTrip("smvq").cuda()(batch),
            SMVQ(method="smvq")(IMAGE.cuda()),
            model(batch)["x_hat"],
            model.decompress(**model.compress(batch))["x_hat"],
            nn.VariancePredictor().cuda()(*torch.rand(2, 5, 4, 4, device="cuda")),
            *data.decode_batch(streams, device="cuda"),
        ]
        assert all(map(is_marked, found))
        assert 0 < ms_ssim(large.cuda(), large.cuda() // 2) < 1 < psnr(large.cuda(), large.cuda() // 2)
        assert len(evaluate([large], methods={"smvq": [{}]}, device="cuda", progress=False).rows()) == 1


@pytest.mark.slow
def test_lbg_and_the_papers_trainers():
    pictures = [photo("astronaut", 64, 64), photo("coffee", 64, 64)]
    settings = {"device": "cuda", "progress": False}
    with marking():
        assert is_marked(training.lbg(torch.randn(200, 5, device="cuda"), 8))
        model = training.train_codebook(pictures, codebook_size=16, method=["ssmwvq3", "dct-fsvq"], **settings).model
        assert training.train_predictor(pictures, model=model, epochs=1, **settings).history
        assert training.train_prior(pictures, model=model, rounds=1, **settings).history


@pytest.mark.slow
def test_the_trainer_of_learned():
    with marking():
        result = training.train_learned(
            [photo("astronaut", 64, 64)] * 2, rounds=1, crops=2, fine_tune=True, device="cuda", progress=False
        )
    assert result.held_out["psnr"] > 25
