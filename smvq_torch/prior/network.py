"""The prior in floating point: embeddings of the neighbours, two hidden layers, and a logit for each codeword.

Each neighbour also gets a logit of its own, which is added to its codeword's, so that repeating one is easy to learn.
A large codebook is cut into groups. Then the first softmax is over the groups, and a second over one group's members.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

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
_CAP = ACTIVATION_LIMIT / 2**ACTIVATION_BITS  # the same limit in floating point
_EMBEDDING_NOISE = 0.3  # the deviation that embeddings start with
_CODEWORD_SCALE = 2  # and that of a codebook's first principal component in them
_MOST_SAMPLED = 1 << 14  # codewords from which those components are found
_HIDDEN_DROPOUT = 0.2  # as a share of the neighbours' dropout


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
        return math.ceil(self.codebook_size / self.members)

    @property
    def stages(self) -> int:
        """The number of symbols that code an index: its group, and then any member."""
        return 1 if self.members == 1 else 2

    @property
    def neighbours(self) -> int:
        return len(self.offsets)

    @property
    def pairs(self) -> int:
        """The number of pairs of neighbours. The network gets a flag for each, which says whether the two are equal."""
        return math.comb(self.neighbours, 2)

    @property
    def positions(self) -> int:
        return self.classes * self.side**2


def at_least_float32(*dtypes: torch.dtype) -> torch.dtype:
    """Return the type that holds all of these, and float32."""
    wide = torch.float32
    for dtype in dtypes:
        wide = torch.promote_types(wide, dtype)
    return wide


def principal_components(codebook: Tensor) -> Tensor:
    """Return the codewords' first principal components, as float64 (N, at most EMBEDDING) on the CPU.

    They are half whitened: a component's deviation is the root of its true one's ratio to the first one's.
    """
    words = codebook.detach().cpu().double().reshape(len(codebook), -1)
    words = words - words.mean(0)
    sample = words[:: math.ceil(len(words) / _MOST_SAMPLED)]
    _, singular_values, axes = torch.linalg.svd(sample, full_matrices=False)
    deviations = singular_values[:EMBEDDING] / math.sqrt(len(sample))
    least_deviation = 1e-6 * singular_values[0] + 1e-100  # for directions in which the codewords do not differ
    deviations = deviations.clamp_min(least_deviation)
    components = words @ axes[:EMBEDDING].T
    return components / (deviations * deviations[0]).sqrt()


def similar_order(features: Tensor, members: int) -> Tensor:
    """Return an order of the codewords in which each run of `members` is alike.

    The set is cut in two along its widest feature, and so is each part, until the parts are groups.
    """
    everyone = torch.arange(len(features), device=CPU)
    if members == 1:
        return everyone
    done = []
    pending = [everyone]
    while pending:
        part = pending.pop()
        if len(part) <= members:
            done.append(part)
            continue
        widest = features[part].var(0).argmax()
        part = part[features[part, widest].argsort(stable=True)]
        groups = math.ceil(len(part) / members)
        cut = groups // 2 * members
        pending += [part[cut:], part[:cut]]
    return torch.cat(done)


def add_copies(logits: Tensor, symbols: Tensor, applies: Tensor, copies: Tensor) -> Tensor:
    """Add each neighbour's own logit to that of its symbol, where it `applies`. All but `logits` are (k, K)."""
    columns = symbols.clamp(0, logits.shape[1] - 1)
    return logits.scatter_add(1, columns, copies * applies)


class PriorNetwork(nn.Module):
    """Gives a symbol its code length, from its neighbours and its position.

    The embedding's rows are the codewords, a missing neighbour, and then the positions.
    """

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design
        count = design.codebook_size
        first, second = design.hidden
        self.embedding = nn.Parameter(torch.zeros(count + 1 + design.positions, EMBEDDING))
        nn.init.normal_(self.embedding[: count + 1], std=_EMBEDDING_NOISE)
        # A constant, and so no buffer: `to_empty`, `type` and an average of models would each spoil one.
        self.pairs = torch.triu_indices(design.neighbours, design.neighbours, 1, device=CPU)
        self.first = nn.Linear((design.neighbours + 1) * EMBEDDING + design.pairs, first)
        self.second = nn.Linear(first, second)
        self.output = nn.Linear(second, design.groups)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.copies = nn.Linear(second, design.neighbours * design.stages)  # the neighbours' own logits
        self.query = nn.Linear(second, EMBEDDING, bias=False)  # its product with a codeword's embedding is a logit
        if design.members > 1:
            self.member_bias = nn.Parameter(torch.zeros(count))
        self._move_pairs()

    def _move_pairs(self) -> None:
        """Put `pairs` on the weights' device, unless that is the meta device, from which no load would restore it."""
        embedding = unmasked(self, "embedding")
        if not embedding.is_meta:
            self.pairs = self.pairs.to(embedding.device)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(function, recurse)
        self._move_pairs()
        return self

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

    def _hidden(self, neighbours: Tensor, position: Tensor, dropout: float = 0) -> Tensor:
        """Return the second hidden layer's activations."""
        position_row = self.design.codebook_size + 1 + position
        rows = torch.cat([neighbours, position_row[:, None]], 1)
        embedded = F.embedding(rows, masked(self, "embedding"))
        if dropout:  # of whole neighbours
            embedded = embedded * F.dropout(embedded.new_ones(*rows.shape, 1), dropout)
        pairs = self.pairs.to(neighbours.device)  # a load with `assign=True` leaves them on the CPU
        is_equal = neighbours[:, pairs[0]] == neighbours[:, pairs[1]]
        inputs = torch.cat([embedded.flatten(1), is_equal.to(embedded.dtype)], 1)
        hidden = self.first(inputs).clamp(0, _CAP)
        if dropout:
            hidden = F.dropout(hidden, _HIDDEN_DROPOUT * dropout)
        return self.second(hidden).clamp(0, _CAP)

    def _group_logits(self, hidden: Tensor, neighbours: Tensor, copies: Tensor) -> Tensor:
        """Return the groups' logits, (k, groups)."""
        count = self.design.codebook_size
        members = self.design.members
        weight = masked(self.output, "weight")
        if members == 1:
            weight = weight + self.embedding[:count] @ masked(self.query, "weight")
        logits = F.linear(hidden, weight, self.output.bias)
        is_present = neighbours < count
        logits = add_copies(logits, neighbours // members, is_present, copies[:, : self.design.neighbours])
        return logits.to(at_least_float32(logits.dtype))

    def _member_logits(self, hidden: Tensor, neighbours: Tensor, copies: Tensor, group: Tensor) -> Tensor:
        """Return the logits of the members of each row's `group`, (k, members)."""
        count = self.design.codebook_size
        members = self.design.members
        padding = -count % members  # fills the last group
        words_by_group = F.pad(self.embedding[:count], (0, 0, 0, padding)).view(-1, members * EMBEDDING)
        bias_by_group = F.pad(self.member_bias, (0, padding), value=-math.inf).view(-1, members)
        bias = F.embedding(group, bias_by_group)
        query = self.query(hidden).clamp(-_CAP, _CAP)
        words = F.embedding(group, words_by_group).view(-1, members, EMBEDDING)
        logits = (words @ query[:, :, None])[:, :, 0]
        is_in_group = (neighbours // members == group[:, None]) & (neighbours < count)
        logits = add_copies(logits, neighbours % members, is_in_group, copies[:, self.design.neighbours :])
        return logits.to(at_least_float32(logits.dtype)) + bias

    def forward(self, neighbours: Tensor, position: Tensor, symbols: Tensor, dropout: float = 0) -> Tensor:
        """Return the code length in bits of each symbol (k,), given its neighbours (k, K) and its position (k,)."""
        members = self.design.members
        hidden = self._hidden(neighbours, position, dropout)
        copies = self.copies(hidden)
        group = symbols // members
        group_logits = self._group_logits(hidden, neighbours, copies)
        nats = F.cross_entropy(group_logits, group, reduction="none")
        if members > 1:
            member_logits = self._member_logits(hidden, neighbours, copies, group)
            nats = nats + F.cross_entropy(member_logits, symbols % members, reduction="none")
        return nats / math.log(2)

    def log_probabilities(self, neighbours: Tensor, position: Tensor) -> Tensor:
        """Return every symbol's log-probability in nats, (k, codebook_size)."""
        count = self.design.codebook_size
        members = self.design.members
        hidden = self._hidden(neighbours, position)
        copies = self.copies(hidden)
        of_groups = self._group_logits(hidden, neighbours, copies).log_softmax(1)
        if members == 1:
            return of_groups
        logits = F.linear(self.query(hidden).clamp(-_CAP, _CAP), self.embedding[:count])
        logits = add_copies(logits, neighbours, neighbours < count, copies[:, self.design.neighbours :])
        logits = F.pad(logits.to(of_groups.dtype) + self.member_bias, (0, -count % members), value=-math.inf)
        within_groups = logits.unflatten(1, (-1, members)).log_softmax(2)
        return (of_groups[:, :, None] + within_groups).flatten(1)[:, :count]

    @torch.no_grad()
    def bits_of(self, neighbours: Tensor, position: Tensor, candidates: Tensor) -> Tensor:
        """Return the code length in bits of each of several candidate symbols, (k, c)."""
        members = self.design.members
        hidden = self._hidden(neighbours, position)
        copies = self.copies(hidden)
        groups = candidates // members
        group_logits = self._group_logits(hidden, neighbours, copies)
        nats = -group_logits.log_softmax(1).gather(1, groups)
        if members > 1:
            for column in range(candidates.shape[1]):
                member_logits = self._member_logits(hidden, neighbours, copies, groups[:, column])
                nats[:, column] += F.cross_entropy(member_logits, candidates[:, column] % members, reduction="none")
        return nats / math.log(2)
