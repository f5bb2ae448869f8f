import pytest
import torch

import smvq_torch
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.memory.cache import BUDGET, cached, cached_bytes, clear_cache
from smvq_torch._runtime.memory.footprint import Reserved

from helpers import photo


@pytest.fixture
def built():
    """The names of the tables that `table` has had to build."""
    return []


@pytest.fixture
def table(built):
    """A cached function, in an empty cache that has room for two of its tables."""

    @cached
    def build(name, size=BUDGET // 2):
        built.append(name)
        return Reserved(CPU, size)

    clear_cache()
    yield build
    clear_cache()


def test_the_entry_used_longest_ago_makes_room(table, built):
    for name in "abacab":
        table(name)
    assert built == list("abcb")


def test_an_entry_over_the_budget_is_not_kept_and_evicts_nothing(table, built):
    table("a")
    table("b")
    table("huge", BUDGET + 1)
    table("huge", BUDGET + 1)
    assert table("a") is table("a")
    assert built == ["a", "b", "huge", "huge"]


def test_the_budget_counts_a_models_weights_on_the_device():
    clear_cache()
    codec = smvq_torch.create_codec("learned", backend="torch")
    before = cached_bytes()
    codec.encode(photo(height=8, width=8))
    weights = sum(
        tensor.size for name, tensor in codec.model.tensors.items() if name.endswith(".weight") and "fast" not in name
    )
    assert cached_bytes() - before >= 8 * weights  # they ride in float64


def test_memory_that_entries_share_counts_once():
    clear_cache()
    whole = torch.zeros(1000, dtype=torch.uint8)
    part = cached(lambda start: {"view": [whole[start:], whole.numpy()[start:]]})
    part(1)
    part(2)
    assert cached_bytes() == 1000
    clear_cache()
    assert cached_bytes() == 0


@pytest.mark.parametrize("method", ["smvq", "learned"])
def test_a_failed_batchs_tables_are_freed_before_the_retry(method, monkeypatch):
    codec, images = smvq_torch.create_codec(method, backend="torch"), [photo(height=8, width=8 + k) for k in range(2)]
    expected, real, held = codec.encode(images), codec.encode_batch, []

    def encode_batch(backend, pictures, frames):
        held.append(cached_bytes())
        streams = real(backend, pictures, frames)
        if len(pictures) > 1:
            raise torch.OutOfMemoryError
        return streams

    monkeypatch.setattr(codec, "encode_batch", encode_batch)
    assert codec.encode(images) == expected
    assert held[0] > 0
    assert held[1] == 0
