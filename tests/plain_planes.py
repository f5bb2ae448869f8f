"""From a paper's plain function to what its codec must give: the symbols, the pixels, and the fixed-length bits."""

import math
from typing import NamedTuple

import numpy as np
import torch

from smvq_torch import Symbols
from smvq_torch.methods import reference
from smvq_torch.methods.common.any_predictor import read_predictor
from smvq_torch.methods.common.model import RATE_WEIGHTS
from smvq_torch.methods.ie_smvq import eliminate_indicators

from reference.stream import log2, starts_of

DCT = torch.tensor(
    [
        [round(4096 * math.sqrt((2 - (k == 0)) / 4) * math.cos((2 * n + 1) * k * math.pi / 8)) for n in range(4)]
        for k in range(4)
    ]
)


class Expected(NamedTuple):
    symbols: Symbols
    pixels: torch.Tensor
    bits: int  # for dct-fsvq, without the DC


def bits(size):
    return math.ceil(math.log2(size))


def blocks_of(plane, side):
    padded = torch.from_numpy(np.pad(plane.numpy(), [(0, -length % side) for length in plane.shape], "edge"))
    return padded.unfold(0, side, side).unfold(1, side, side)


def paste(blocks, shape):
    return blocks.transpose(1, 2).flatten(0, 1).flatten(1)[: shape[0], : shape[1]].to(torch.uint8)


def _trained_parts(codec, kind, tensors):
    name, options = codec.method.name, codec.options
    if name == "ecgmvq":
        counts = tensors["constrained"][RATE_WEIGHTS.index(options["rate_weight"]), : options["state_size"]].numpy()
        return {"rank_bits": torch.tensor([15 - log2(size) / 256 for size in np.diff(starts_of(counts))])}
    if name == "nn-smvq":
        return {"predictor": read_predictor(codec.model, kind)}
    if name == "dct-fsvq":
        return {"ac_codebook": tensors["dct.codebook"]}
    return {key: tensors[key] for key in ("codebook_8", "codebook_16") if name == "ssmwvq3"}


def _pixels(codec, symbols, words, tensors):
    if codec.method.name == "dct-fsvq":
        detail = (DCT.T @ tensors["dct.codebook"].view(-1, 4, 4) @ DCT + 2**19) >> 20
        return ((detail[symbols.indices] + 4 * codec.options["thd"] * symbols.dc[..., None, None] + 8) >> 4).clamp(
            0, 255
        )
    blocks, done = words[symbols.indices], set()
    for i, j in () if symbols.merges is None else symbols.merges.nonzero().tolist():
        if (i, j) not in done:  # in raster order, a square's corner comes first
            count = int(symbols.merges[i, j]) // 4
            large = tensors[f"codebook_{4 * count}"][symbols.merged_indices[i, j]]
            blocks[i : i + count, j : j + count] = blocks_of(large, 4)
            done |= {(i + a, j + b) for a, b in np.ndindex(count, count)}
    return blocks


def _bits(codec, symbols, words):
    options, full = codec.options, bits(len(words))
    i, j = torch.meshgrid(*map(torch.arange, symbols.ranks.shape), indexing="ij")
    is_basic = i == j if options.get("layout") == "diagonal" else (i == 0) | (j == 0) | (codec.method.name == "vq")
    total, others = full * int(is_basic.sum()), int((~is_basic).sum())
    if not others:
        return total
    ranked = ~symbols.searched
    if codec.method.name == "ie-smvq":
        places = (eliminate_indicators(symbols, words, options["state_size"]) >= 0).sum(2)
        return (
            total + len(places) + int((places * torch.where(ranked[1:, 1:], bits(options["state_size"]), full)).sum())
        )
    flagged = others
    if symbols.first_stage is not None:
        total += others * bits(options["first_stage_size"])
    if symbols.merges is not None:
        for side in (8, 16):
            total += int((symbols.merges == side).sum()) // (side // 4) ** 2 * bits(options[f"state_size_{side}"])
        ranked &= symbols.merges == 0
        flagged -= int((symbols.merges > 0).sum()) + min(options["high_detail_blocks"], others)
    total += int(ranked.sum()) * bits(options["state_size"]) + int((symbols.searched & ~is_basic).sum()) * full
    return total + flagged * (options.get("escape", "always") is not None)


def expected_of(codec, plane, kind="luma"):
    stored = codec.model.tensors
    tensors = {key.removeprefix(f"{kind}."): torch.from_numpy(stored[key].astype(np.int64)) for key in stored}
    function, blocks = reference(codec.method.name), blocks_of(plane, codec.block)
    symbols = function(blocks, tensors["codebook"], **codec.options, **_trained_parts(codec, kind, tensors))
    words = torch.from_numpy(codec.super_codebook(kind).pixels).long()
    return Expected(symbols, paste(_pixels(codec, symbols, words, tensors), plane.shape), _bits(codec, symbols, words))
