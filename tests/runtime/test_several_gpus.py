"""What we ask of torch on a machine with several GPUs. torch's answers are mocked, since the tests need no GPU."""

import contextlib
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from smvq_torch import DeviceError
from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch.images.picture import to_floats

from helpers import threads


@pytest.fixture
def gpus(monkeypatch):
    """Two of them. The list holds the GPUs that are current, the innermost last."""
    current = [0]

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen.index)
        yield
        current.pop()

    answers = {"is_available": lambda: True, "device_count": lambda: 2, "current_device": lambda: current[-1]}
    answers |= {"device": device, "get_device_properties": lambda chosen: SimpleNamespace(uuid=f"GPU-{chosen.index}")}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    return current


def test_work_on_the_second_gpu_never_touches_the_first(gpus, monkeypatch):
    touched, empty = [], torch.empty

    def stream(chosen):
        touched.append(gpus[-1])  # torch asks the current GPU for its stream
        return contextlib.nullcontext()

    def pinned(*arguments, pin_memory, **keywords):
        touched.append(gpus[-1])
        return empty(*arguments, **keywords)

    monkeypatch.setattr(torch.cuda, "stream", stream)
    monkeypatch.setattr(torch, "empty", pinned)
    queue = DeviceQueue(torch.device("cuda", 1), object())
    with threads(1):
        assert queue.in_parts(list, range(3)) == [0, 1, 2]
    queue._staging([4], torch.uint8)
    assert touched == [1, 1]


@pytest.fixture
def torchrun(gpus, monkeypatch, tmp_path):
    """This process is the second. Returns the transports of the groups that it starts."""
    store = torch.distributed.FileStore(str(tmp_path / "store"))
    transports = []
    for name, value in {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("TORCHELASTIC_RESTART_COUNT", raising=False)
    store.set("smvq/0/0/gpu/0", "GPU-0")
    monkeypatch.setattr(distributed, "_groups", iter([0]))
    monkeypatch.setattr(distributed, "_meeting_place", lambda: (store, 1, 2))
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda name, **_: transports.append(name))
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    return transports


@pytest.mark.parametrize(
    ("asked", "given", "transport"),
    [("cuda", "cuda:1", "nccl"), ("cuda:1", "cuda:1", "nccl"), ("cuda:0", "cuda:0", "gloo"), (0, "cuda:0", "gloo")],
)
def test_torchrun_keeps_a_numbered_gpu(torchrun, asked, given, transport):
    with distributed.joined(asked) as device:
        assert (str(device), torchrun) == (given, [transport])


def test_more_processes_than_gpus(torchrun, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(DeviceError, match=r"3 processes.*2 CUDA GPUs"), distributed.joined("cuda"):
        pass
    assert torchrun == []


class CudaDivision(TorchDispatchMode):
    """CUDA divides by a plain number by multiplying with its reciprocal."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function is torch.ops.aten.div.Tensor and not isinstance(arguments[1], torch.Tensor):
            return arguments[0] * (1 / arguments[1])
        return function(*arguments, **keywords or {})


def test_floats_are_the_cpus_on_cuda_too():
    pixels = torch.arange(256).byte()
    expected = pixels.float() / 255
    with CudaDivision():
        assert not torch.equal(pixels.float() / 255, expected)
        assert torch.equal(to_floats(pixels, torch.float32), expected)
