"""The prior in floating point: embeddings of the neighbours, two hidden layers, and a logit for each codeword.

Each neighbour also gets a logit of its own, which is added to its codeword's, so that repeating one is easy to learn.
A large codebook is cut into groups. Then the first softmax is over the groups, and a second over one group's members.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch.entropy.models.softmax import LOGIT_BITS
from smvq_torch.prior.context import Offsets
from smvq_torch.prior.pruning import masked, unmasked

EMBEDDING = 32
HIDDEN = (128, 64)
ACTIVATION_BITS = LOGIT_BITS  # the integer copy's activations count 1/256, and its last ones are logits
ACTIVATION_LIMIT = 4095  # in those units
_CAP = ACTIVATION_LIMIT / 2**ACTIVATION_BITS
_EMBEDDING_NOISE = 0.3  # the deviation that embeddings start with
_CODEWORD_SCALE = 2  # and that of a codebook's first principal component in them
_MOST_SAMPLED = 1 << 14  # codewords from which those components are found
_HIDDEN_DROPOUT = 0.2  # as a share of the neighbours'


class Design(NamedTuple):
    """The sizes of a prior."""

    codebook_size: int
    offsets: Offsets
    side: int  # positions beyond this row or column count as the last
    classes: int = 1  # each has positions of its own. `prior-vq` has one for each λ.
    members: int = 1  # of a group. With 1, the groups are the codewords.
    hidden: tuple[int, int] = HIDDEN

    @property
    def groups(self) -> int:
        return -(-self.codebook_size // self.members)

    @property
    def neighbours(self) -> int:
        return len(self.offsets)

    @property
    def pairs(self) -> int:
        return math.comb(self.neighbours, 2)

    @property
    def positions(self) -> int:
        return self.classes * self.side**2


def principal_components(codebook: Tensor) -> Tensor:
    """(N, ...) -> float64 (N, at most EMBEDDING) on the CPU.

    Their deviations are the roots of the true ones' ratios.
    """
    words = codebook.detach().to(CPU, torch.float64).reshape(len(codebook), -1)
    words = words - words.mean(0)
    sample = words[:: -(-len(words) // _MOST_SAMPLED)]
    _, sizes, axes = torch.linalg.svd(sample, full_matrices=False)
    deviations = (sizes[:EMBEDDING] / math.sqrt(len(sample))).clamp_min(1e-6 * sizes[0] + 1e-100)
    return words @ axes[:EMBEDDING].T / (deviations * deviations[0]).sqrt()


def similar_order(features: Tensor, members: int) -> Tensor:
    """An order in which each run of `members` codewords is alike: cut the set along its widest feature, and again."""
    if members == 1:
        return torch.arange(len(features), device=CPU)
    done = []
    pending = [torch.arange(len(features), device=CPU)]
    while pending:
        part = pending.pop()
        if len(part) <= members:
            done.append(part)
            continue
        part = part[features[part, features[part].var(0).argmax()].argsort(stable=True)]
        cut = -(-len(part) // members) // 2 * members
        pending += [part[cut:], part[:cut]]
    return torch.cat(done)


def add_copies(logits: Tensor, symbols: Tensor, applies: Tensor, copies: Tensor) -> Tensor:
    """Add each neighbour's logit, (k, K), to that of its symbol."""
    return logits.scatter_add(1, symbols.clamp(0, logits.shape[1] - 1), copies * applies)


class PriorNetwork(nn.Module):
    """The embedding's rows are the codewords, a missing neighbour, and then the positions."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design
        count = design.codebook_size
        (first, second) = design.hidden
        self.embedding = nn.Parameter(torch.zeros(count + 1 + design.positions, EMBEDDING))
        nn.init.normal_(self.embedding[: count + 1], std=_EMBEDDING_NOISE)
        # A constant, and so no buffer: `to_empty`, `type` and an average of models would each spoil one.
        self.pairs = torch.triu_indices(design.neighbours, design.neighbours, 1, device=CPU)
        self.first = nn.Linear((design.neighbours + 1) * EMBEDDING + design.pairs, first)
        self.second = nn.Linear(first, second)
        self.output = nn.Linear(second, design.groups)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.copies = nn.Linear(second, design.neighbours * (1 if design.members == 1 else 2))
        self.query = nn.Linear(second, EMBEDDING, bias=False)  # its product with a codeword's embedding is a logit
        if design.members > 1:
            self.member_bias = nn.Parameter(torch.zeros(count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. In those of earlier releases, `pairs` is a buffer."""
        super().__setstate__(state)
        if "pairs" in self._buffers:
            pairs = self.pairs
            del self.pairs
            self.pairs = pairs

    def weights(self) -> dict[str, Tensor]:
        """Return the weights by name as `forward` uses them, which is after any pruning or parametrisation."""
        weights = {"embedding": masked(self, "embedding")}
        for name in ("first", "second", "output", "copies"):
            layer = getattr(self, name)
            weights[f"{name}.weight"] = masked(layer, "weight")
            weights[f"{name}.bias"] = masked(layer, "bias")
        weights["query.weight"] = masked(self.query, "weight")
        if self.design.members > 1:
            weights["member_bias"] = masked(self, "member_bias")
        return weights

    @torch.no_grad()
    def start_from(self, features: Tensor) -> None:
        """Start the embeddings from the codewords' `principal_components`."""
        embedding = unmasked(self, "embedding")
        embedding[: len(features), : features.shape[1]] = (_CODEWORD_SCALE * features).to(embedding)

    def _hidden(self, neighbours: Tensor, position: Tensor, dropout: float) -> Tensor:
        rows = torch.cat([neighbours, self.design.codebook_size + 1 + position[:, None]], 1)
        embedded = F.embedding(rows, masked(self, "embedding"))
        if dropout:  # of whole neighbours
            embedded = embedded * F.dropout(embedded.new_ones(*rows.shape, 1), dropout)
        pairs = self.pairs.to(neighbours.device, non_blocking=neighbours.is_cuda)
        equal = neighbours[:, pairs[0]] == neighbours[:, pairs[1]]
        hidden = self.first(torch.cat([embedded.flatten(1), equal.to(embedded.dtype)], 1)).clamp(0, _CAP)
        return self.second(F.dropout(hidden, _HIDDEN_DROPOUT * dropout) if dropout else hidden).clamp(0, _CAP)

    def _group_logits(self, hidden: Tensor, neighbours: Tensor, copies: Tensor) -> Tensor:
        count, members, weight = self.design.codebook_size, self.design.members, masked(self.output, "weight")
        if members == 1:
            weight = weight + self.embedding[:count] @ masked(self.query, "weight")
        logits = F.linear(hidden, weight, self.output.bias)
        logits = add_copies(logits, neighbours // members, neighbours < count, copies[:, : self.design.neighbours])
        return logits.to(torch.promote_types(logits.dtype, torch.float32))

    def _member_logits(self, hidden: Tensor, neighbours: Tensor, copies: Tensor, group: Tensor) -> Tensor:
        count, members = self.design.codebook_size, self.design.members
        padding = -count % members
        words = F.pad(self.embedding[:count], (0, 0, 0, padding)).view(-1, members * EMBEDDING)
        bias = F.embedding(group, F.pad(self.member_bias, (0, padding), value=-math.inf).view(-1, members))
        query = self.query(hidden).clamp(-_CAP, _CAP)
        logits = (F.embedding(group, words).view(-1, members, EMBEDDING) @ query[:, :, None])[:, :, 0]
        applies = (neighbours // members == group[:, None]) & (neighbours < count)
        logits = add_copies(logits, neighbours % members, applies, copies[:, self.design.neighbours :])
        return logits.to(torch.promote_types(logits.dtype, torch.float32)) + bias

    def forward(self, neighbours: Tensor, position: Tensor, symbols: Tensor, dropout: float = 0) -> Tensor:
        """The code length in bits of each symbol (k,), given its neighbours (k, K) and its position (k,)."""
        hidden = self._hidden(neighbours, position, dropout)
        members = self.design.members
        copies = self.copies(hidden)
        group = symbols // members
        nats = F.cross_entropy(self._group_logits(hidden, neighbours, copies), group, reduction="none")
        if members > 1:
            logits = self._member_logits(hidden, neighbours, copies, group)
            nats = nats + F.cross_entropy(logits, symbols % members, reduction="none")
        return nats / math.log(2)

    @torch.no_grad()
    def bits_of(self, neighbours: Tensor, position: Tensor, candidates: Tensor) -> Tensor:
        """The code length of each of several candidates, (k, c)."""
        hidden = self._hidden(neighbours, position, 0)
        members = self.design.members
        copies = self.copies(hidden)
        groups = candidates // members
        nats = -self._group_logits(hidden, neighbours, copies).log_softmax(1).gather(1, groups)
        for column in range(candidates.shape[1]) if members > 1 else ():
            logits = self._member_logits(hidden, neighbours, copies, groups[:, column])
            nats[:, column] += F.cross_entropy(logits, candidates[:, column] % members, reduction="none")
        return nats / math.log(2)
