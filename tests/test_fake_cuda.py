"""The wave loops on fake CUDA tensors, which hold no data: anything that needs a value raises or is counted."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import smvq_torch
from smvq_torch._runtime.devices import transfer
from smvq_torch.bitstream import container
from smvq_torch.entropy.table_coding import Reader, Writer
from smvq_torch.images.picture import Picture
from smvq_torch.learned.frozen import planes
from smvq_torch.methods import ie_smvq
from smvq_torch.methods.common import passes
from smvq_torch.side_match.loop import run_waves

from helpers import PUBLISHED, fake_cuda, photo, small

CUDA = torch.device("cuda", 0)


class Watch(TorchDispatchMode):
    """Counts operations and waits. While `waves` is open, it keeps both for each wave."""

    def __init__(self):
        super().__init__()
        self.operations, self.waits, self.waves = 0, 0, []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        inputs, outputs = ([t for t in tree_leaves(x) if isinstance(t, torch.Tensor)] for x in (arguments, result))
        on_device = any(t.is_cuda for t in inputs)
        needs_data = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags)
        self.operations += 1
        self.waits += bool(on_device and (needs_data or any(not t.is_cuda for t in outputs)))
        return result

    def run_waves(self, coder, waves, read=None):
        for wave in waves:
            before = self.operations, self.waits
            run_waves(coder, [wave], read)
            self.waves.append((self.operations - before[0], self.waits - before[1]))


@pytest.fixture
def watched(monkeypatch):
    """Runs a function. What comes back to the host is zeros."""

    def download(tensor):
        tensor.cpu()
        return np.zeros(tensor.shape, str(tensor.dtype).removeprefix("torch."))

    def run(function):
        watch = Watch()
        with monkeypatch.context() as patch:
            patch.setattr(transfer, "download", download)
            patch.setattr(Writer, "write", lambda *_: None)  # zeros are not valid symbols
            for module in (passes, ie_smvq, planes):
                patch.setattr(module, "run_waves", watch.run_waves)
            with fake_cuda(allow_non_fake_inputs=True), watch:
                function()
        return watch.waves

    yield run
    smvq_torch.clear_cache()


def encoding(method, count, shape=(1, 12, 16), **options):
    codec = smvq_torch.create_codec(method, **small(method), **options)
    codec.encode(torch.zeros(shape, dtype=torch.uint8))  # tables are built on the host, from real numbers

    def encode():
        pictures = [Picture(torch.zeros(shape, dtype=torch.uint8, device=CUDA)) for _ in range(count)]
        codec.encode_batch(
            codec.kernels_named("torch", CUDA), pictures, [codec._frame(picture) for picture in pictures]
        )

    return encode


@pytest.mark.slow
@pytest.mark.parametrize("method", PUBLISHED)
def test_the_encoder_never_waits_and_its_work_per_wave_is_fixed(watched, method):
    alone, batch = (watched(encoding(method, count)) for count in (1, 7))
    assert alone == batch
    assert bool(alone) == (method != "vq")
    assert not any(waits for _, waits in alone)
    assert len(set(alone)) <= 1


def test_nor_does_it_wait_with_an_escape_and_a_table_of_states(watched):
    waves = watched(encoding("smvq", 40, (1, 128, 128), escape=30))
    assert len(set(waves)) == 1
    assert waves[0][1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in PUBLISHED if name not in ("vq", "ssmwvq3")])
def test_the_decoder_waits_only_if_its_code_depends_on_the_state(watched, method, monkeypatch):
    codec = smvq_torch.create_codec(method, **small(method))
    [data] = codec.encode(photo("camera", 16, 24))
    codec.decode(data)
    stream = container.unpack(data)
    # The zeros that stand for the device's answers do not match the stream.
    monkeypatch.setattr(Reader, "finish", lambda self: None)

    def decoding(count):
        def decode():
            assert all(
                image.is_cuda for image in codec.decode_batch(codec.kernels_named("torch", CUDA), [stream] * count)
            )

        return decode

    alone, batch = (watched(decoding(count)) for count in (1, 5))
    assert alone == batch
    assert {waits for _, waits in alone} == {int(method == "ie-smvq")}


def test_the_watch_sees_a_wait():
    with fake_cuda(), Watch() as watch:
        torch.zeros(3, device=CUDA).add(1).cpu()
    assert watch.waits == 1
