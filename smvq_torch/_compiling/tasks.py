"""Calls that make kernels compile.

`method` runs a whole codec. The others each compile one long part of `learned` without the parts that come before it.
"""

import contextlib
from typing import Any

import numba
import numpy as np
import torch

from smvq_torch.api import create_codec
from smvq_torch.entropy.coders.paired_rans import open_lanes
from smvq_torch.errors import StreamError
from smvq_torch.images.pattern import pattern
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS
from smvq_torch.learned.blocks.kernels.numba import coder
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.buffers import Superblocks
from smvq_torch.learned.blocks.kernels.numba.fused_decode import decode_fused
from smvq_torch.learned.blocks.kernels.numba.quadtree import search_superblocks
from smvq_torch.learned.blocks.kernels.numba.read import read_superblocks
from smvq_torch.learned.blocks.kernels.numba.write import row_steps
from smvq_torch.learned.codec import DEFAULT_MODEL
from smvq_torch.learned.filters.kernels.numba.light import filter_on_numba
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import MIN_STEP
from smvq_torch.learned.third_generation import parts_of
from smvq_torch.models.store import bundled_model
from smvq_torch.registry import METHODS

_PLAN = Plan(size=(c.SUPERBLOCK_SIDE, c.SUPERBLOCK_SIDE), planes=3, step=MIN_STEP, ratios=(256, 256), lanes=1)
_SUPERBLOCK = Superblocks(top=0, bottom=1, left=0, right=1)
_ANY_CODES = [b"any rANS code"]
_WIDE = 1024  # so that threads share its rows, which takes other kernels
_LEARNED_OPTIONS: list[dict[str, Any]] = [{}, {"tune": "psnr"}, {"effort": 1}]


def _compile(kernel: Any, *arguments: object) -> None:
    kernel.compile(tuple(map(numba.typeof, arguments)))


def _encoding() -> Encoding:
    blocks, _, _ = parts_of(bundled_model(DEFAULT_MODEL))
    pixels = np.zeros((_PLAN.planes, *_PLAN.size), np.uint8)
    return next(coder.encodings(blocks, _PLAN, pixels, EFFORTS[1], rate_share=256))


def search() -> None:
    _compile(search_superblocks, _encoding(), _SUPERBLOCK)


def write() -> None:
    _compile(row_steps, _encoding(), 0)
    blocks, _, _ = parts_of(bundled_model(DEFAULT_MODEL))
    list(coder.empty_planes(blocks, _PLAN, keeps_residual=False))


def read() -> None:
    """Compile the reader, and then the kernel that holds it and decodes a whole picture on one thread."""
    blocks, _, light = parts_of(bundled_model(DEFAULT_MODEL))
    plane = next(coder.empty_planes(blocks, _PLAN, keeps_residual=False))
    data, cursors, _ = open_lanes(_ANY_CODES)
    _compile(read_superblocks, coder.packed_model(blocks), plane, data, cursors, _SUPERBLOCK)
    with contextlib.suppress(StreamError):  # the codes are no picture's
        decode_fused(blocks, light, _PLAN, _ANY_CODES)


def light_filter() -> None:
    blocks, _, light = parts_of(bundled_model(DEFAULT_MODEL))
    planes = list(coder.empty_planes(blocks, _PLAN, keeps_residual=False))
    filter_on_numba(light, [_PLAN], [coder.decoded_of(planes)])


def _option_sets(name: str) -> list[dict[str, Any]]:
    """Return options that between them reach the kernels of a method."""
    if name == "learned":
        return _LEARNED_OPTIONS
    if "entropy" in METHODS[name].defaults:
        return [{}, {"entropy": "huffman"}]
    return [{}]


def method(name: str, device: str) -> None:
    colour = pattern(61, 90)
    grey = colour[:1]
    with_alpha = torch.cat([colour, grey])
    few_colours = colour // 128 * 255
    images = [colour, grey, with_alpha, few_colours, pattern(40, _WIDE)]
    if name == "lossless":
        sixteen_bit = colour.short() * 99
        floats = colour / 7
        images += [sixteen_bit, floats]
    for options in _option_sets(name):
        codec = create_codec(name, device=device, **options)
        codec.decode(codec.encode(images))
        codec.decode(codec.encode(images[-1]))
