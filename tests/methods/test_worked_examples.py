"""The answers that the papers work out in their own text."""

import numpy as np
import pytest
import torch

import smvq_torch
from smvq_torch.methods.common import indicators
from smvq_torch.side_match import distortions

from helpers import photo
from reference.stream import parse


def test_gradient_match_on_the_pixels_of_figure_2():
    """Above x = 77 lie 104 and 88, and to its left 184 and 132: steps of 16 and 11, and of 52 and 55."""
    neighbours = torch.tensor([[104.0, 88], [184, 132]]).view(2, 1, 2, 1)  # two blocks of one column each
    candidates = torch.tensor([[77.0, 66], [77, 22]]).view(2, 1, 2, 1)  # each keeps its step going
    assert distortions.gradient_match(neighbours, candidates).diagonal().tolist() == [(16 - 11) ** 2, (52 - 55) ** 2]
    assert distortions.side_match(neighbours, candidates).diagonal().tolist() == [11**2, 55**2]


def test_yangs_rate_of_table_1():
    """128 diagonal blocks of 10 bits and the rest of 3 make 0.191 bpp."""
    [stream] = smvq_torch.encode(photo("camera", 512, 512, 0, 0), "ssmwvq1", entropy="fixed")
    bits = 8 * len(parse(stream)["chunks"][0][1])
    assert bits == 128 * 10 + (128 * 128 - 128) * 3
    assert round(bits / 512**2, 3) == 0.191


def test_yangs_basic_blocks_of_table_4():
    """With nothing else sent, the diagonal and the 128 high-detail blocks each cost 0.00488 bpp."""
    silent = dict.fromkeys(["first_stage_size", "state_size", "state_size_8", "state_size_16"], 1)
    [stream] = smvq_torch.encode(photo("camera", 512, 512, 0, 0), "ssmwvq3", entropy="fixed", **silent)
    assert 8 * len(parse(stream)["chunks"][0][1]) / 512**2 == pytest.approx(2 * 0.00488, abs=1e-5)


@pytest.mark.parametrize(
    ("symbol", "next_symbol", "smd", "sent"),
    [
        (1, 8 + 2, {1: 2993, 4: 5653}, [1, -1]),  # B7, case 101: "001"
        (8 + 30, 8 + 2, {30: 20786, 15: 9664}, [8 + 0, 8 + 30]),  # B14, case 000: "00000 11110"
        (8 + 17, 3, {17: 1, 2: 5}, [8 + 2, -1]),  # B8, case 011: mcw2 is read, and stands for its partner mcw17
    ],
)
def test_changs_figures_4_and_5(symbol, next_symbol, smd, sent):
    """A main codebook of 32 and a state codebook of 8. Symbols from 8 on are indices of the main codebook."""
    costs = np.zeros((2, 33, 32), np.int32)
    costs[0, 0, list(smd)] = list(smd.values())
    exposed, result = np.array([[0, 0, *range(8)]], np.int16), np.zeros((1, 2), np.int16)
    indicators.hide(costs, exposed, np.array([symbol, next_symbol], np.uint16), np.array([1, -1], np.int32), 0, result)
    assert result[0].tolist() == sent
