"""The streams of the public coder and the bits of `entropy.exact` are those of release 1.4. record.py wrote them."""

import json

import pytest
import torch
from release_1_4 import coder, zoo
from release_1_4.inputs import digest
from release_1_4.modules import module_outputs
from release_1_4.operations import operation_outputs
from release_1_4.record import DIGESTS, DTYPES, in_each_type, stream_path

from smvq_torch import entropy

PINNED = json.loads(DIGESTS.read_bytes())


@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("dtype", DTYPES.values(), ids=DTYPES)
@pytest.mark.parametrize("name", coder.WRITES)
def test_the_coder_writes_and_reads_the_same_bytes(name, dtype, checksum):
    stream = stream_path(coder.stream_name(name, dtype, checksum)).read_bytes()
    decoder = entropy.Decoder(stream, checksum=checksum)
    for symbols, distribution in coder.WRITES[name](dtype):
        assert torch.equal(decoder.read(distribution), symbols)
    decoder.finish()
    assert coder.encoded(name, dtype, checksum) == stream


@pytest.mark.parametrize("name", PINNED["waves"])
def test_the_waves_have_the_same_order(name):
    assert digest(coder.waves(name)) == PINNED["waves"][name]


@pytest.mark.parametrize("name", PINNED["operations"])
def test_an_operation_gives_the_same_bits(name):
    assert in_each_type(operation_outputs, name) == PINNED["operations"][name]


@pytest.mark.parametrize("name", PINNED["modules"])
def test_a_module_gives_the_same_bits(name):
    assert in_each_type(module_outputs, name) == PINNED["modules"][name]


@pytest.mark.slow
@pytest.mark.parametrize("name", PINNED["latents"])
def test_a_portable_model_reads_the_same_latents_and_writes_the_same_bytes(name):
    pytest.importorskip("compressai.models")
    stream = stream_path(name).read_bytes()
    assert digest(zoo.latents(name, stream)) == PINNED["latents"][name]
    assert zoo.compressed(name)["strings"] == [[stream]]
