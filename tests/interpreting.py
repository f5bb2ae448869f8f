"""Triton's interpreter, with every launch checked for races and for stray addresses."""

import contextlib
import dataclasses
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from smvq_torch.runtime.cache import clear_device
from smvq_torch.runtime.device_queue import DeviceQueue
from smvq_torch.runtime.devices import CPU

interpreter = pytest.importorskip("triton.runtime.interpreter")


class MemoryFault(AssertionError):
    pass


def _bytes_of(pointers, mask):
    addresses = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)].astype(np.int64)
    return (addresses[:, None] + np.arange(max(1, pointers.get_element_ty().primitive_bitwidth // 8))).ravel()


class Watch:
    """Records the bytes that each launch loads and stores."""

    def __init__(self):
        self.launches, self.downloads, self.storages = [], 0, {}
        self.loads, self.stores, self.patched = [], [], set()

    def know(self, value):
        """Kernels may touch these tensors. Keeping them stops their addresses from being used again."""
        for tensor in tree_leaves(value):
            if isinstance(tensor, torch.Tensor):
                self.storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return value

    def _check_bounds(self, addresses):
        starts = np.array(sorted(self.storages))
        ends = np.array([start + self.storages[start].nbytes() for start in starts])
        owner = np.searchsorted(starts, addresses, "right") - 1
        if ((owner < 0) | (addresses >= ends[owner])).any():
            raise MemoryFault(f"{self.launches[-1]} touches memory outside its tensors")

    def check_launch(self):
        loaded, stored = (np.concatenate([np.zeros(0, np.int64), *parts]) for parts in (self.loads, self.stores))
        loaded = np.unique(loaded)
        self._check_bounds(np.concatenate([loaded, stored]))
        if np.isin(stored, loaded).any():
            raise MemoryFault(f"{self.launches[-1]} reads memory that it writes")
        if len(np.unique(stored)) < len(stored):
            raise MemoryFault(f"{self.launches[-1]} writes one place twice")


def _queue_patches(watch):
    real = {name: getattr(DeviceQueue, name) for name in ("launch", "download", "empty", "adopt", "upload")}

    def launch(queue, kernel, programs, *arguments, **constants):
        watch.launches.append(kernel.__name__)
        watch.loads, watch.stores, watch.patched = [], [], set()
        real["launch"](queue, kernel, programs, *watch.know(arguments), **constants)
        watch.check_launch()

    def download(queue, tensor):
        watch.downloads += 1
        return real["download"](queue, tensor)

    def empty(queue, shape, dtype):
        tensor = real["empty"](queue, shape, dtype)
        return watch.know(tensor.fill_(99) if tensor.numel() < 1 << 20 else tensor)  # what no kernel wrote will show

    def adopt(queue, tensors):
        return watch.know(real["adopt"](queue, tensors))

    def upload(queue, array):
        return watch.know(real["upload"](queue, array))

    return {"launch": launch, "download": download, "empty": empty, "adopt": adopt, "upload": upload}


@contextlib.contextmanager
def watched(fresh=False):
    """For one thread at a time. Kernels that find kept tables by their addresses need them `fresh`."""
    if fresh:
        clear_device(CPU)
    watch, builder = Watch(), interpreter.interpreter_builder
    load, store, patch_lang = builder.create_masked_load, builder.create_masked_store, interpreter._patch_lang

    def masked_load(pointers, mask, *rest):
        watch.loads.append(_bytes_of(pointers, mask))
        return load(pointers, mask, *rest)

    def masked_store(pointers, value, mask, *rest):
        watch.stores.append(_bytes_of(pointers, mask))
        return store(pointers, value, mask, *rest)

    def patch_once(function):
        """The interpreter sets itself up again for each call of a helper, which is a third of its time."""
        if function.__module__ not in watch.patched:
            watch.patched.add(function.__module__)
            return patch_lang(function)

    options = dataclasses.replace(builder.options, sanitize_overflow=False)  # it acts only in debug mode
    with (
        mock.patch.multiple(DeviceQueue, **_queue_patches(watch)),
        mock.patch.multiple(builder, create_masked_load=masked_load, create_masked_store=masked_store, options=options),
        mock.patch.object(interpreter, "_patch_lang", patch_once),
    ):
        yield watch
