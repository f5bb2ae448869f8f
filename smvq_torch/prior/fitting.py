"""Trains a prior on given grids, until its rate on a held-out part stops falling."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, host_defaults
from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.prior.counts import recount, smoothed, start_from_counts
from smvq_torch.prior.held_out import held_out_flags
from smvq_torch.prior.mixed_grids import MixedGrids
from smvq_torch.prior.network import PriorNetwork
from smvq_torch.prior.pruning import UNMASKED_SUFFIX, apply_masks

_BATCH = 512
_LEAST_STEPS, _MOST_STEPS = 25, 500  # of an epoch, which is otherwise one pass
_LEARNING_RATE = 3.5e-3
_WARM_UP_STEPS = 50
_BETAS = 0.9, 0.98
_AVERAGE_STEPS = 8  # the average spans about one step in so many of those so far, and at most an epoch

# Weight decay and dropout have their full strength where data is scarce, and fade with more.
_SCARCE = 3  # indices for each parameter
_MOST_DROPOUT = 0.3
# The output's own weights decay most, which leaves it to lean on the embeddings.
_WEIGHT_DECAYS = {"output.weight": 8.0, "first.weight": 0.4, "second.weight": 0.4, "embedding": 0.05}
_OTHER_DECAY = 0.02

_LEAST_GAIN = 0.001  # of an epoch, as a share of the held-out bits
_PATIENCE = 2  # epochs without that gain, after which the learning rate is cut
_CUT = 0.3
_CUTS = 3  # after which training ends
_CHANCE_BITS = 2.0  # over the root of the held-out count: what the best of many epochs may gain on counts by chance

_COUNTED_AT_ONCE = 1 << 20
_MOST_HELD_OUT = 1 << 16  # indices that are measured
_MEASURED_AT_ONCE = 1 << 11
_MOST_PERMUTED = 16 * _BATCH * _MOST_STEPS  # of more indices, a permutation would take much memory and gain nothing


@torch.no_grad()
def _copy_of(network: PriorNetwork) -> PriorNetwork:
    for module in network.modules():
        apply_masks(module)  # a masked weight cannot be copied while it is part of a graph
    return copy.deepcopy(network)


def _optimiser(network: PriorNetwork, scarcity: float) -> torch.optim.Optimizer:
    groups = []
    for name, parameter in network.named_parameters():
        decay = _WEIGHT_DECAYS.get(name.removesuffix(UNMASKED_SUFFIX), _OTHER_DECAY)
        groups.append({"params": [parameter], "weight_decay": scarcity * decay})
    return torch.optim.AdamW(groups, betas=_BETAS, fused=True)


class _Part(NamedTuple):
    """Some of the indices of some grids."""

    grids: MixedGrids
    numbers: Tensor

    def sample(self) -> "_Part":
        """Return few enough of them to measure after each epoch."""
        if len(self.numbers) <= _MOST_HELD_OUT:
            return self
        order = torch.randperm(len(self.numbers), generator=torch.Generator(CPU).manual_seed(0), device=CPU)
        return _Part(self.grids, self.numbers[order[:_MOST_HELD_OUT].to(self.numbers.device)])


def _flagged(grids: MixedGrids, flags: np.ndarray) -> _Part:
    return _Part(grids, upload(np.flatnonzero(flags), grids.flat.device))


def _whole(grids: MixedGrids) -> _Part:
    return _Part(grids, torch.arange(grids.count, device=grids.flat.device))


def _bits(network: PriorNetwork, grids: MixedGrids, numbers: Tensor, dropout: float = 0) -> Tensor:
    """Return the bits of the indices that have these numbers."""
    places = grids.places(numbers)
    neighbours, position = grids.inputs(places)
    return network(neighbours, position, grids.flat[places].long(), dropout)


class _Fitting:
    """Trains a copy of a network, on the grids' device.

    The `average` of its recent weights is what is measured and kept, since that is far steadier than the last ones.
    """

    def __init__(self, network: PriorNetwork, grids: MixedGrids, *, trained: int, shared: bool, seed: int) -> None:
        self.grids = grids
        self.shared = shared
        self.device = grids.flat.device
        self.network = _copy_of(network).to(self.device).float().requires_grad_()
        self.parameters = list(self.network.parameters())
        if shared:
            distributed.follow_first(self.network)
        self.average = copy.deepcopy(self.network).requires_grad_(False)

        all_trained, processes = self.total(trained, 1)
        steps_of_a_pass = round(all_trained / processes / _BATCH)
        self.epoch_steps = min(max(steps_of_a_pass, _LEAST_STEPS), _MOST_STEPS)
        parameter_count = sum(parameter.numel() for parameter in self.parameters)
        scarcity = min(_SCARCE * parameter_count / all_trained, 1)
        self.dropout = _MOST_DROPOUT * scarcity
        self.optimiser = _optimiser(self.network, scarcity)
        self.generator = torch.Generator(CPU).manual_seed(seed)
        self.steps = 0

    def total(self, *numbers: float) -> list[float]:
        """Return each number's sum over the processes that share the training."""
        values = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        if self.shared:
            distributed.total(values)
        return values.tolist()

    def load(self, network: PriorNetwork) -> None:
        self.network.load_state_dict(network.state_dict())
        self.average.load_state_dict(network.state_dict())

    def from_counts(self, numbers: Tensor) -> PriorNetwork:
        """Return a copy of the network that gives the smoothed counts of the indices with these numbers."""
        counts = torch.zeros(self.network.design.codebook_size, dtype=torch.int64, device=self.device)
        for part in numbers.split(_COUNTED_AT_ONCE):
            counts += self.grids.flat[self.grids.places(part)].bincount(minlength=len(counts))
        if self.shared:
            distributed.total(counts)
        network = _copy_of(self.average)
        start_from_counts(network, smoothed(counts))
        return network

    def shuffled_batches(self, numbers: Tensor) -> Iterator[Tensor]:
        """Yield batches of these numbers, without end."""
        count = len(numbers)
        while True:
            if count > _MOST_PERMUTED:
                order = torch.randint(count, (_BATCH * _MOST_STEPS,), generator=self.generator, device=CPU)
            else:
                order = torch.randperm(count, generator=self.generator, device=CPU)
            yield from numbers[order.to(self.device)].tensor_split(math.ceil(len(order) / _BATCH))

    def step(self, batch: Tensor, learning_rate: float) -> Tensor:
        """Train on one batch, and return its bits for an index."""
        self.steps += 1
        for group in self.optimiser.param_groups:
            group["lr"] = learning_rate * min(self.steps / _WARM_UP_STEPS, 1)
        loss = _bits(self.network, self.grids, batch, self.dropout).mean()
        self.optimiser.zero_grad()
        loss.backward()
        if self.shared:
            for parameter in self.parameters:
                assert parameter.grad is not None
                distributed.total(parameter.grad)
        newest_share = max(_AVERAGE_STEPS / (self.steps + _AVERAGE_STEPS - 1), 1 / self.epoch_steps)
        with host_defaults(), torch.no_grad():
            self.optimiser.step()
            for mean, parameter in zip(self.average.parameters(), self.parameters, strict=True):
                mean.lerp_(parameter, newest_share)
        return loss.detach()

    def train(self, batches: Iterator[Tensor], learning_rate: float) -> float:
        """Train for one epoch, and return its bits for an index."""
        losses = [self.step(next(batches), learning_rate) for _ in range(self.epoch_steps)]
        return float(torch.stack(losses).mean())

    @torch.no_grad()
    def measure(self, network: PriorNetwork, part: _Part) -> float:
        """Return a network's bits for an index of this part."""
        pieces = part.numbers.split(_MEASURED_AT_ONCE)
        own_bits = sum(float(_bits(network, part.grids, numbers).sum()) for numbers in pieces)
        bits, count = self.total(own_bits, len(part.numbers))
        return bits / count


@contextlib.contextmanager
def _training_mode(device: torch.device, seed: int) -> Iterator[None]:
    """Train with gradients, in float32 and from this seed. The caller's modes and random state come back afterwards."""
    is_cuda = device.type == "cuda"
    with (
        torch.random.fork_rng(devices=[device] if is_cuda else []),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        generator = torch.cuda.default_generators[device.index] if is_cuda else torch.default_generator
        generator.manual_seed(seed)
        yield


def _train_until_no_gain(fitting: _Fitting, trained: _Part, held: _Part, epochs: int) -> Iterator[dict[str, float]]:
    """Yield each epoch's figures, until the held-out bits stop falling. Then go back to the best weights."""
    best_bits = fitting.measure(fitting.average, held)
    best = _copy_of(fitting.average)
    batches = fitting.shuffled_batches(trained.numbers)
    stalled = 0
    cuts = 0
    for _ in range(epochs):
        training_bits = fitting.train(batches, _LEARNING_RATE * _CUT**cuts)
        held_bits = fitting.measure(fitting.average, held)
        yield {"training": training_bits, "held-out": held_bits}
        has_gained = held_bits < best_bits * (1 - _LEAST_GAIN)
        stalled = 0 if has_gained else stalled + 1
        if held_bits < best_bits:
            best_bits = held_bits
            best = _copy_of(fitting.average)
        if stalled == _PATIENCE:
            stalled = 0
            cuts += 1
        if cuts == _CUTS:
            break
    fitting.load(best)


def _train_every_epoch(fitting: _Fitting, trained: _Part, epochs: int) -> Iterator[dict[str, float]]:
    """Yield each epoch's figures. The learning rate is cut at even steps."""
    batches = fitting.shuffled_batches(trained.numbers)
    for epoch in range(epochs):
        cuts = epoch * _CUTS // epochs
        yield {"training": fitting.train(batches, _LEARNING_RATE * _CUT**cuts)}


def _beats_counts(fitting: _Fitting, held: _Part, counts_bits: float) -> bool:
    """Return whether the network gains more on the held-out part than chance would give it."""
    [count] = fitting.total(len(held.numbers))
    return fitting.measure(fitting.average, held) < counts_bits - _CHANCE_BITS / math.sqrt(count)


def fit(
    network: PriorNetwork,
    grids: MixedGrids,
    validation: MixedGrids | None,
    *,
    epochs: int,
    held_out: float,
    seed: int,
    shared: bool,
    progress: bool,
) -> list[dict[str, float]]:
    """Train the network, and return each epoch's bits for an index. It starts from the counts, unless it beats them."""
    seed %= 2**64  # as many as torch has
    is_held = held_out_flags(grids, held_out if validation is None else 0, seed)
    trained = _flagged(grids, ~is_held)
    held = (_flagged(grids, is_held) if validation is None else _whole(validation)).sample()
    with _training_mode(grids.flat.device, seed):
        fitting = _Fitting(network, grids, trained=len(trained.numbers), shared=shared, seed=seed)
        [held_count] = fitting.total(len(held.numbers))
        measured = held if held_count else trained.sample()
        counts = fitting.from_counts(trained.numbers)
        counts_bits = fitting.measure(counts, measured)
        if counts_bits < fitting.measure(fitting.average, measured):
            fitting.load(counts)

        if held_count:
            figures = _train_until_no_gain(fitting, trained, held, epochs)
        else:
            figures = _train_every_epoch(fitting, trained, epochs)
        history = []
        with tqdm(figures, total=epochs, unit="epoch", disable=not progress) as bar:
            for of_epoch in bar:
                history.append(of_epoch | {"counts": counts_bits})
                bar.set_postfix(history[-1], refresh=False)

        everything = _whole(grids).numbers
        if held_count and not _beats_counts(fitting, held, counts_bits):
            fitting.load(fitting.from_counts(everything))
        elif held_count and validation is None:  # the held-out part is counted too, and seen in one more epoch
            all_counts = fitting.from_counts(everything)
            for own in (fitting.network, fitting.average):
                recount(own, before=counts, after=all_counts)
            fitting.train(fitting.shuffled_batches(everything), _LEARNING_RATE * _CUT ** (_CUTS - 1))
    network.load_state_dict(fitting.average.state_dict())
    return history
