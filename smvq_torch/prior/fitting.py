"""Trains a prior on given grids, until its rate on a held-out part stops falling."""

import contextlib
import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, host_defaults
from smvq_torch.prior.context import Grids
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


class _Fitting:
    """Trains a copy of a network.

    The `average` of its recent weights is what is measured and kept, since that is far steadier than the last ones.
    """

    def __init__(self, network: PriorNetwork, grids: Grids, *, trained: int, shared: bool, seed: int) -> None:
        self.grids = grids
        self.shared = shared
        self.device = grids.flat.device
        self.network = _copy_of(network).float().requires_grad_()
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

    def bits(self, network: PriorNetwork, numbers: Tensor, dropout: float = 0) -> Tensor:
        """Return the bits of the indices that have these numbers in raster order."""
        places = self.grids.places(numbers)
        neighbours, position = self.grids.inputs(places)
        symbols = self.grids.flat[places].long()
        return network(neighbours, position, symbols, dropout)

    def shuffled_batches(self, count: int) -> Iterator[Tensor]:
        """Yield batches of the numbers under `count`, without end."""
        while True:
            if count > _MOST_PERMUTED:
                order = torch.randint(count, (_BATCH * _MOST_STEPS,), generator=self.generator, device=CPU)
            else:
                order = torch.randperm(count, generator=self.generator, device=CPU)
            yield from order.to(self.device).tensor_split(math.ceil(len(order) / _BATCH))

    def step(self, batch: Tensor, learning_rate: float) -> Tensor:
        """Train on one batch, and return its bits for an index."""
        self.steps += 1
        for group in self.optimiser.param_groups:
            group["lr"] = learning_rate * min(self.steps / _WARM_UP_STEPS, 1)
        loss = self.bits(self.network, batch, self.dropout).mean()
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
    def measure(self, numbers: Tensor) -> float:
        """Return the average's bits for an index, on the indices that have these numbers."""
        own_bits = sum(float(self.bits(self.average, part).sum()) for part in numbers.split(_MEASURED_AT_ONCE))
        bits, count = self.total(own_bits, len(numbers))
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


def _hold_out(count: int, share: float, device: torch.device) -> tuple[int, Tensor]:
    """Return how many of the first indices are trained on, and the numbers of the later ones that are measured.

    Each part has at least one index, so a single one is in both.
    """
    held = max(round(count * share), 1)
    trained = max(count - held, 1)
    step = math.ceil((count - trained + 1) / _MOST_HELD_OUT)
    return trained, torch.arange(min(trained, count - 1), count, step, device=device)


def _train_until_no_gain(
    fitting: _Fitting, trained: int, held: Tensor, epochs: int, progress: bool
) -> list[dict[str, float]]:
    """Train until the held-out bits stop falling, go back to the best epoch's weights, and return the history."""
    best_bits = fitting.measure(held)
    best_state = copy.deepcopy(fitting.average.state_dict())
    history: list[dict[str, float]] = []
    batches = fitting.shuffled_batches(trained)
    learning_rate = _LEARNING_RATE
    stalled = 0
    cuts = 0
    with tqdm(total=epochs, unit="epoch", disable=not progress) as bar:
        while len(history) < epochs and cuts < _CUTS:
            training_bits = fitting.train(batches, learning_rate)
            held_bits = fitting.measure(held)
            has_gained = held_bits < best_bits * (1 - _LEAST_GAIN)
            stalled = 0 if has_gained else stalled + 1
            if held_bits < best_bits:
                best_bits = held_bits
                best_state = copy.deepcopy(fitting.average.state_dict())
            if stalled == _PATIENCE:
                learning_rate *= _CUT
                stalled = 0
                cuts += 1
            history.append({"training": training_bits, "held-out": held_bits})
            bar.set_postfix(history[-1], refresh=False)
            bar.update()
    fitting.network.load_state_dict(best_state)
    fitting.average.load_state_dict(best_state)
    return history


def fit(
    network: PriorNetwork, grids: Grids, epochs: int, held_out: float, seed: int, shared: bool, progress: bool
) -> list[dict[str, float]]:
    """Train the network on all but the last indices, and return each epoch's bits for an index.

    The weights of the best epoch are kept. They then see the held-out part too, in one more epoch at the lowest rate.
    """
    seed %= 2**64  # as many as torch has
    device = grids.flat.device
    count = grids.shape.numel()
    trained, held = _hold_out(count, held_out, device)
    with _training_mode(device, seed):
        fitting = _Fitting(network, grids, trained=trained, shared=shared, seed=seed)
        history = _train_until_no_gain(fitting, trained, held, epochs, progress)
        lowest_rate = _LEARNING_RATE * _CUT ** (_CUTS - 1)
        fitting.train(fitting.shuffled_batches(count), lowest_rate)
    network.load_state_dict(fitting.average.state_dict())
    return history
