"""A codebook's entropy model in floating point: its symbols' probabilities, and its coefficients' expected size."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import Codebook
from smvq_torch.learned.training.blocks.samples import BlockSamples

LEAST_MAGNITUDE = 1 / 16  # in half steps: the mean magnitude of a coefficient at the bottom of bucket 0
BUCKETS_IN_OCTAVE = 4
_WEIGHT_SCALE = 1 << c.WEIGHT_BITS
_BIAS_SCALE = 1 << c.SUM_BITS
_LOGIT_SCALE = 1 << c.LOGIT_BITS
_PLACE_SCALE = BUCKETS_IN_OCTAVE << c.TABLE_BITS  # stored places in an octave
_SPREAD_SCALE = BUCKETS_IN_OCTAVE * _WEIGHT_SCALE
_ACTIVATION_SCALE = 1 << c.ACTIVATION_BITS
_TOP = c.ACTIVATION_LIMIT / _ACTIVATION_SCALE
_NEVER = -256.0  # the logit of a group that the codebook lacks
_USUAL_GAIN = 4
# Before training, in octaves: the first coefficient's place at gain 0, and the fall at each doubling of its number.
_FIRST_OCTAVE, _FIRST_FALL = 3, 0.9
_FIRST_SPREAD = 0.02  # the standard deviation of `shared_spreads` before training


class Sizes(NamedTuple):
    """The sizes of one codebook."""

    modes: int
    band: int
    coefficients: int
    hidden: int


def _in_8_bits(weight: Tensor) -> Tensor:
    """Round a weight as the model file holds it, with the gradient of the weight itself."""
    rounded = (weight * _WEIGHT_SCALE).round() / _WEIGHT_SCALE
    return weight + (rounded - weight).detach()


def _integers(values: Tensor, scale: float, dtype: type[np.signedinteger]) -> np.ndarray:
    limits = np.iinfo(dtype)
    scaled = values.detach().cpu().double().numpy() * scale
    return np.clip(np.rint(scaled), limits.min, limits.max).astype(dtype)


def _bits(logits: Tensor, symbols: Tensor, smoothing: float = 0) -> Tensor:
    """Return each symbol's code length. The logits count bits too."""
    return F.cross_entropy(logits * math.log(2), symbols, reduction="none", label_smoothing=smoothing) / math.log(2)


class FloatNetwork(nn.Module):
    """The entropy model of one codebook.

    A coefficient's place is a sum of terms that many modes or gains share, so that it is learned quickly.
    """

    absent: Tensor  # is added to the heads' biases, and rules out the groups that the codebook lacks

    def __init__(self, size: int, sizes: Sizes, sources: int, tags: int) -> None:
        super().__init__()
        modes = sizes.modes
        count = sizes.coefficients
        groups = sizes.modes // c.ALPHABET
        self.edges = nn.Linear(c.CONTEXT_SIDES * sizes.band, c.EDGE_FEATURES, bias=False)
        self.hidden = nn.Linear(c.EDGE_FEATURES + c.SIDE_FEATURES, sizes.hidden)
        self.embedding = nn.Parameter(torch.zeros(sources, tags, sizes.hidden))
        self.heads = nn.Linear(sizes.hidden, c.ALPHABET * (c.MODE_HEAD + 2 * groups))
        self.splits = nn.Parameter(torch.zeros(sources if size else 0, tags))
        self.gain_biases = nn.Parameter(torch.zeros(modes, c.GAINS))
        first_octaves = torch.arange(c.GAINS)[:, None] / 2 + _FIRST_OCTAVE
        falling = first_octaves - _FIRST_FALL * torch.log2(1 + torch.arange(count))
        self.by_gain = nn.Parameter(falling)
        self.by_mode = nn.Parameter(torch.zeros(modes, 2, count))  # at the usual gain, and the change with the gain
        self.by_entry = nn.Parameter(torch.zeros(modes * c.GAINS, count))
        self.shared_spreads = nn.Parameter(_FIRST_SPREAD * torch.randn(count, c.SPREAD_FEATURES))
        self.spreads = nn.Parameter(torch.zeros(modes, count * c.SPREAD_FEATURES))
        absent = torch.zeros(self.heads.out_features)
        absent[groups : c.ALPHABET] = _NEVER
        self.register_buffer("absent", absent, persistent=False)

    def _rows(self, samples: BlockSamples) -> Tensor:
        """Return each tag's place in a table that has a row for each source."""
        sources, tags = self.embedding.shape[:2]
        source = torch.arange(2 * sources, device=samples.tags.device) // 2  # each has a gain tag and a mode tag
        return samples.tags + tags * source

    def split_bits(self, samples: BlockSamples) -> Tensor:
        """Return the code length of the symbol that says whether each block is split, (n,)."""
        if not len(self.splits):
            return torch.zeros_like(samples.worth)
        logits = F.embedding_bag(self._rows(samples), self.splits.view(-1, 1), mode="sum")
        bits = _bits(F.pad(logits, (1, 0)), samples.split.long())  # a whole block has the logit 0
        return bits * ~samples.forced

    def outputs(self, samples: BlockSamples) -> Tensor:
        """Return the network's outputs, (n, heads, ALPHABET)."""
        edges = F.linear(samples.inputs / _ACTIVATION_SCALE, _in_8_bits(self.edges.weight)).abs()
        features = torch.cat([edges.clamp_max(_TOP), samples.side_features / _ACTIVATION_SCALE], 1)
        hidden = F.linear(features, _in_8_bits(self.hidden.weight), self.hidden.bias)
        hidden = hidden + F.embedding_bag(self._rows(samples), self.embedding.flatten(0, 1), mode="sum")
        hidden = hidden.clamp(0, _TOP)
        outputs = F.linear(hidden, _in_8_bits(self.heads.weight), self.heads.bias + self.absent)
        return outputs.unflatten(1, (-1, c.ALPHABET))

    def symbol_bits(self, samples: BlockSamples, outputs: Tensor, smoothing: float) -> Tensor:
        """Return the code length of each whole block's mode, gain and alphas, (n,).

        With `smoothing`, that share of the probabilities is spread evenly over the modes, which keeps rare ones in use.
        """
        group = samples.mode // c.ALPHABET
        blocks = torch.arange(len(outputs), device=outputs.device)
        heads = outputs[:, c.MODE_HEAD :].unflatten(1, (-1, 2))[blocks, group]
        groups = len(self.gain_biases) // c.ALPHABET
        group_bits = _bits(outputs[:, c.GROUP_HEAD][:, :groups], group, smoothing)
        mode_bits = _bits(heads[:, 0], samples.mode % c.ALPHABET, smoothing)
        bits = group_bits + mode_bits
        gain_logits = heads[:, 1] + F.embedding(samples.mode, self.gain_biases)
        bits = bits + _bits(gain_logits, samples.gain)
        is_chroma = len(self.embedding) == c.CHROMA_SOURCES
        if is_chroma:
            for reference in range(c.MAX_REFERENCES):
                alpha_bits = _bits(outputs[:, c.CFL_HEAD + reference], samples.cfl_symbols[:, reference])
                bits = bits + alpha_bits * (reference < samples.references)
        return bits

    def _stored_octaves(self, mode: Tensor, gain: Tensor) -> Tensor:
        """Return each coefficient's place before the network adjusts it, in octaves above LEAST_MAGNITUDE."""
        level, change = F.embedding(mode, self.by_mode.flatten(1)).chunk(2, 1)
        of_entry = F.embedding(c.GAINS * mode + gain, self.by_entry)
        return F.embedding(gain, self.by_gain) + level + change * _gain_change(gain)[:, None] + of_entry

    def log_magnitudes(self, mode: Tensor, gain: Tensor, features: Tensor) -> Tensor:
        """Return the natural logarithm of each coefficient's mean magnitude in half steps, (n, coefficients)."""
        spreads = F.embedding(mode, self.spreads).unflatten(1, self.shared_spreads.shape)
        adjustments = features @ self.shared_spreads.T + (spreads @ features[:, :, None])[:, :, 0]
        return (self._stored_octaves(mode, gain) + adjustments) * math.log(2) + math.log(LEAST_MAGNITUDE)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        for weight in (self.edges.weight, self.hidden.weight, self.heads.weight):
            weight.clamp_(-c.WEIGHT_LIMIT / _WEIGHT_SCALE, c.WEIGHT_LIMIT / _WEIGHT_SCALE)
        for weight in (self.embedding, self.splits):
            weight.clamp_(-c.INPUT_LIMIT / _WEIGHT_SCALE, c.INPUT_LIMIT / _WEIGHT_SCALE)

    @torch.no_grad()
    def export(self) -> dict[str, np.ndarray]:
        entries = torch.arange(len(self.by_entry), device=self.by_entry.device)
        octaves = self._stored_octaves(entries // c.GAINS, entries % c.GAINS).unflatten(0, (-1, c.GAINS))
        spreads = self.spreads.unflatten(1, self.shared_spreads.shape) + self.shared_spreads
        splits = {"splits": _integers(self.splits, _LOGIT_SCALE, np.int8)} if len(self.splits) else {}
        return splits | {
            "edges": _integers(self.edges.weight, _WEIGHT_SCALE, np.int8),
            "hidden.weight": _integers(self.hidden.weight, _WEIGHT_SCALE, np.int8),
            "hidden.bias": _integers(self.hidden.bias, _BIAS_SCALE, np.int32),
            "embedding": _integers(self.embedding, _WEIGHT_SCALE, np.int8),
            "heads.weight": _integers(self.heads.weight, _WEIGHT_SCALE, np.int8),
            "heads.bias": _integers(self.heads.bias + self.absent, _BIAS_SCALE, np.int32),
            "gain_biases": _integers(self.gain_biases, _LOGIT_SCALE, np.int16),
            "places": _integers(octaves * _PLACE_SCALE + c.TABLE_ZERO, 1, np.int8),
            "spreads": _integers(spreads, _SPREAD_SCALE, np.int8),
        }

    @torch.no_grad()
    def restore(self, codebook: Codebook) -> None:
        """Load a stored codebook, which undoes `export`."""
        for parameter, stored, scale in (
            (self.edges.weight, codebook.edges, _WEIGHT_SCALE),
            (self.hidden.weight, codebook.hidden.weight, _WEIGHT_SCALE),
            (self.hidden.bias, codebook.hidden.bias, _BIAS_SCALE),
            (self.embedding, codebook.embedding, _WEIGHT_SCALE),
            (self.heads.weight, codebook.heads.weight, _WEIGHT_SCALE),
            (self.heads.bias, codebook.heads.bias, _BIAS_SCALE),
            (self.splits, codebook.splits, _LOGIT_SCALE),
            (self.gain_biases, codebook.gain_biases, _LOGIT_SCALE),
        ):
            parameter.copy_(torch.from_numpy(stored / scale))
        self.heads.bias.sub_(self.absent)
        spreads = torch.from_numpy(codebook.spreads / _SPREAD_SCALE)
        self.shared_spreads.copy_(spreads.mean(0))
        self.spreads.copy_((spreads - spreads.mean(0)).flatten(1))
        # The file has only the sum of a place's terms. Each term takes what it can of what those before it leave.
        octaves = (torch.from_numpy(codebook.places).float() - c.TABLE_ZERO) / _PLACE_SCALE
        rest = octaves - octaves.mean(0)
        terms = torch.stack([torch.ones(c.GAINS), _gain_change(torch.arange(c.GAINS))], 1)
        by_mode = torch.linalg.pinv(terms) @ rest
        self.by_gain.copy_(octaves.mean(0))
        self.by_mode.copy_(by_mode)
        self.by_entry.copy_((rest - terms @ by_mode).flatten(0, 1))


def _gain_change(gain: Tensor) -> Tensor:
    """Map a gain to between -1 and 1. A mode's shape changes most over the lowest gains."""
    return torch.tanh((gain - _USUAL_GAIN) / _USUAL_GAIN)


def level_bits(log_magnitudes: Tensor, magnitudes: Tensor) -> Tensor:
    """Return the code length of each block's magnitudes under geometric distributions, (n,).

    It is least where `log_magnitudes` has their true means.
    """
    return ((magnitudes + 1) * F.softplus(log_magnitudes) - magnitudes * log_magnitudes).sum(1) / math.log(2)
