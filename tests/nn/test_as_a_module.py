"""`SideMatchVQ` and `RoundTrip` behave as torch's own modules do."""

import copy
import pickle

import pytest
import torch

import smvq_torch
from smvq_torch import ImageError, nn

from helpers import fake_cuda, needs_unix, photo, python

DISTRIBUTED = """
import sys, torch
from smvq_torch import nn

def work(rank, store):
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    alone = torch.distributed.new_group([0])
    for sync in (False, alone) if rank == 0 else ():  # the other process makes no such call, and nothing waits for it
        nn.SideMatchVQ(2, 1, 16, 4, decay=0.9, sync=sync).fit(torch.randn(4, 2, 6, 6))(torch.randn(1, 2, 6, 6))
    torch.manual_seed(rank)
    prior = nn.SideMatchPrior(8, hidden=(16, 16)).fit(torch.randint(8, (2 + rank, 6, 6)), epochs=2, progress=False)
    torch.save(prior.state_dict(), f"{store}-prior-{rank}")
    for decay in (None, 0.9):
        torch.manual_seed(rank)
        vq = nn.SideMatchVQ(2, 1, 16, 4, decay=decay, prior=True, rate_weight=0.01).fit(torch.randn(4, 2, 6, 6) + rank)
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(torch.nn.Conv2d(2, 2, 1), vq))
        optimiser, start = torch.optim.SGD(model.parameters(), 0.5), vq.codebook.clone()
        for _ in range(3):
            quantized, _, loss = model(torch.randn(2 + rank, 2, 6, 6) + rank)
            optimiser.zero_grad()
            (loss + quantized.square().mean()).backward()
            optimiser.step()
        torch.save([start, model.state_dict()], f"{store}-{decay}-{rank}")
    torch.distributed.destroy_process_group()

torch.multiprocessing.start_processes(work, (sys.argv[1],), 2, start_method="fork")
"""


@pytest.fixture
def vq():
    torch.manual_seed(0)
    return nn.SideMatchVQ(4, 2, 32, 8)


@pytest.fixture
def x():
    return torch.randn(2, 4, 8, 12, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("decay", [None, 0.9])
def test_state_dicts_copies_and_pickles(x, decay):
    first, second = (nn.SideMatchVQ(4, 2, 32, 8, "gradient", decay=decay) for _ in range(2))
    first(x)
    second.load_state_dict(first.state_dict())
    for twin in (second, copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert twin.compress(x) == first.compress(x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions(vq, x, dtype):
    x, vq = (x * 300).to(dtype).requires_grad_(), vq.to(dtype)
    quantized, indices, loss = vq(x)
    loss.backward()
    assert (quantized.dtype, x.grad.dtype) == (dtype, dtype)
    assert loss.isfinite()
    assert torch.equal(vq.decompress(vq.compress(x)), quantized)
    assert torch.equal(vq.double()(x.double())[1], indices)


def test_autocast_changes_no_choice(vq, x):
    _, indices, _ = vq(x)
    with torch.autocast("cpu"):
        assert torch.equal(vq(x)[1], indices)


def test_strides_change_no_choice(vq, x):
    quantized, _, _ = vq(x)
    for strided in (x.mT.contiguous().mT, x.to(memory_format=torch.channels_last)):
        assert torch.equal(vq(strided)[0], quantized)


def test_an_empty_batch(vq, x):
    quantized, indices, loss = vq(x[:0].requires_grad_())
    loss.backward()
    assert (quantized.shape, indices.shape, loss.item()) == ((0, 4, 8, 12), (0, 4, 6), 0)
    assert vq.indices(vq.ranks(indices)).shape == (0, 4, 6)
    assert vq.compress(x[:0]) == []
    assert len(vq.decompress([])) == 0


@pytest.mark.parametrize("decay", [None, 0.9])
def test_a_model_compiles_as_one_graph(x, decay):
    model = torch.nn.Sequential(torch.nn.Conv2d(4, 4, 1), nn.SideMatchVQ(4, 2, 8, 4, decay=decay).fit(x))
    twin = copy.deepcopy(model)
    found, expected = torch.compile(model, backend="aot_eager", fullgraph=True)(x), twin(x)
    for quantized, _, loss in (found, expected):
        (loss + quantized.square().sum()).backward()
    assert torch.equal(found[1], expected[1])
    assert torch.allclose(model[0].weight.grad, twin[0].weight.grad)
    assert torch.allclose(model[1].codebook, twin[1].codebook)


@pytest.mark.parametrize("settings", [{"state_size": None}, {"decay": 0.9}, {"codebook_size": 4096}])
def test_it_needs_no_value_from_a_gpu(settings):
    """A fake tensor has no data, so whatever would wait for one raises."""
    with fake_cuda(), torch.device("cuda", 0), torch.no_grad():
        results = nn.SideMatchVQ(4, 2, **settings)(torch.zeros(2, 4, 6, 6))
    assert all(result.is_cuda for result in results)


@needs_unix
@pytest.mark.slow
def test_processes_keep_one_codebook(tmp_path):
    done = python("-c", DISTRIBUTED, tmp_path / "store")
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"store-prior-{rank}") for rank in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in first)
    for decay in (None, 0.9):
        (start, first), (_, second) = (torch.load(tmp_path / f"store-{decay}-{rank}") for rank in (0, 1))
        assert all(torch.equal(first[name], second[name]) for name in first)
        assert not torch.equal(first["module.1.codebook"], start)


CODECS = [("learned", {"quality": 40}), ("smvq", {}), ("lossless", {})]


@pytest.fixture(scope="module", params=CODECS, ids=[method for method, _ in CODECS])
def round_trip(request):
    method, options = request.param
    return nn.RoundTrip(method, **options)


@pytest.mark.parametrize(("method", "options"), CODECS)
def test_round_trip_is_the_real_codec(method, options):
    pictures = torch.stack([photo(), photo("coffee")])
    x, layer = (pictures / 255).requires_grad_(), nn.RoundTrip(method, **options)
    decoded = layer(x)
    assert torch.equal(decoded, torch.stack(smvq_torch.decode(smvq_torch.encode(pictures, method, **options))) / 255)
    assert torch.equal(torch.autograd.grad((decoded * pictures).sum(), x)[0], pictures.float())


def test_round_trip_has_no_state(round_trip):
    assert round_trip.state_dict() == {}


def test_round_trip_takes_an_empty_batch(round_trip):
    assert round_trip(torch.zeros(0, 3, 64, 64)).shape == (0, 3, 64, 64)


def test_round_trip_refuses_values_up_to_255(round_trip):
    with pytest.raises(ImageError, match="divide by 255"):
        round_trip(photo()[None].float())


def test_round_trip_in_a_compiled_model():
    model, x = torch.nn.Sequential(torch.nn.Sigmoid(), nn.RoundTrip("smvq")), torch.randn(1, 1, 8, 8)
    assert torch.equal(torch.compile(model, backend="aot_eager")(x), model(x))
