"""A real GPU gives the bytes, pixels and bits that the releases pinned."""

import json
from functools import partial

import pytest
from format_2 import record as second
from format_3 import record as third
from format_4 import record as fourth
from release_1_4 import zoo
from release_1_4.inputs import digest
from release_1_4.modules import module_outputs
from release_1_4.operations import operation_outputs
from release_1_4.record import DIGESTS, in_each_type, stream_path

import smvq_torch

from format_1 import record as first
from helpers import ON_GPU, same

pytestmark = ON_GPU

PINNED = json.loads(DIGESTS.read_bytes())


def decodes_as_on_the_cpu(stream, **options):
    [found] = smvq_torch.decode(stream, device="cuda", **options)
    return found.is_cuda and found.cpu().numpy().tobytes() == smvq_torch.decode(stream, **options)[0].numpy().tobytes()


@pytest.mark.parametrize(("name", "model"), [(name, model) for name, _, model, _ in first.cases()])
def test_a_stream_of_format_1(name, model):
    assert decodes_as_on_the_cpu((first.HERE / f"streams/{name}.smvq").read_bytes(), model=first.model_path(model))


@pytest.mark.parametrize(
    ("record", "name", "source", "options"),
    [
        pytest.param(record, *case, id=f"{record.HERE.name}-{case[0]}")
        for record in (second, third, fourth)
        for case in record.cases()
    ],
)
def test_a_stream_of_a_later_format(record, name, source, options):
    stream = (record.HERE / f"streams/{name}.smvq").read_bytes()
    assert smvq_torch.encode([record.SOURCES[source]], device="cuda", **options) == [stream]
    assert decodes_as_on_the_cpu(stream, model=options.get("model"))


@pytest.mark.parametrize("name", fourth.PRIORS)
def test_a_stream_of_a_prior(name):
    prior, indices = fourth.prior_of(name)
    stream = (fourth.HERE / f"tensors/{name}.bin").read_bytes()
    assert prior.cuda().compress(indices.cuda()) == [stream]
    for backend in ("auto", "torch"):
        found = prior.decompress([stream], backend=backend)
        assert found.is_cuda and same(found.cpu(), indices)


@pytest.mark.parametrize("name", PINNED["operations"])
def test_an_exact_operation(name):
    assert in_each_type(partial(operation_outputs, device="cuda"), name) == PINNED["operations"][name]


@pytest.mark.parametrize("name", PINNED["modules"])
def test_an_exact_module(name):
    assert in_each_type(partial(module_outputs, device="cuda"), name) == PINNED["modules"][name]


@pytest.mark.parametrize("name", PINNED["latents"])
def test_the_latents_of_a_portable_model(name):
    pytest.importorskip("compressai.models")
    assert digest(zoo.latents(name, stream_path(name).read_bytes(), "cuda")) == PINNED["latents"][name]
