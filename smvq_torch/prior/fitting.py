"""Trains a prior on given grids, until its rate on a held-out part stops falling."""

import copy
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
_LEARNING_RATE, _WARM_UP_STEPS = 3.5e-3, 50
# With scarce data. The output's own weights decay most, which leaves it to lean on the embeddings.
_WEIGHT_DECAYS = {"output.weight": 8.0, "first.weight": 0.4, "second.weight": 0.4, "embedding": 0.05}
_OTHER_DECAY = 0.02
# After so many epochs without this gain the learning rate is cut, and after so many cuts training ends.
_PATIENCE, _LEAST_GAIN, _CUT, _CUTS = 2, 0.001, 0.3, 3
_MOST_DROPOUT, _SCARCE = 0.3, 3  # data is scarce where there are under so many indices for each parameter
_MOST_HELD_OUT, _MEASURED_AT_ONCE = 1 << 16, 1 << 11


@torch.no_grad()
def _copy_of(network: PriorNetwork) -> PriorNetwork:
    for module in network.modules():
        apply_masks(module)  # a masked weight cannot be copied while it is part of a graph
    return copy.deepcopy(network)


class _Fitting:
    """The `average` of recent weights is what is measured and kept, since it is far steadier than the last."""

    def __init__(self, network: PriorNetwork, grids: Grids, trained: int, shared: bool, seed: int) -> None:
        self.grids = grids
        self.shared = shared
        self.device = grids.flat.device
        self.network = _copy_of(network).float().requires_grad_()
        self.parameters = list(self.network.parameters())
        if shared:
            distributed.follow_first(self.network)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        everyone, processes = self.total(trained, 1)
        self.epoch_steps = min(max(round(everyone / processes / _BATCH), _LEAST_STEPS), _MOST_STEPS)
        scarcity = min(_SCARCE * sum(map(torch.numel, self.parameters)) / everyone, 1)
        self.dropout = _MOST_DROPOUT * scarcity
        groups = [
            {
                "params": [parameter],
                "weight_decay": scarcity * _WEIGHT_DECAYS.get(name.removesuffix(UNMASKED_SUFFIX), _OTHER_DECAY),
            }
            for name, parameter in self.network.named_parameters()
        ]
        self.optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)
        self.generator = torch.Generator(CPU).manual_seed(seed)
        self.steps = 0

    def total(self, *numbers: float) -> list[float]:
        values = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        return (distributed.total(values) if self.shared else values).tolist()

    def bits(self, network: PriorNetwork, numbers: Tensor, dropout: float = 0) -> Tensor:
        places = self.grids.places(numbers)
        return network(*self.grids.inputs(places), self.grids.flat[places].long(), dropout)

    def shuffled_batches(self, count: int) -> Iterator[Tensor]:
        """Of the first `count` indices, without end."""
        while True:
            if count > _BATCH * _MOST_STEPS * 16:  # a permutation would take much memory, and gain nothing
                order = torch.randint(count, (_BATCH * _MOST_STEPS,), generator=self.generator, device=CPU)
            else:
                order = torch.randperm(count, generator=self.generator, device=CPU)
            yield from order.to(self.device).tensor_split(-(-len(order) // _BATCH))

    def train(self, batches: Iterator[Tensor], rate: float) -> float:
        """One epoch."""
        losses = []
        for _ in range(self.epoch_steps):
            self.steps += 1
            for group in self.optimiser.param_groups:
                group["lr"] = rate * min(self.steps / _WARM_UP_STEPS, 1)
            loss = self.bits(self.network, next(batches), self.dropout).mean()
            self.optimiser.zero_grad()
            loss.backward()
            for parameter in self.parameters if self.shared else ():
                assert parameter.grad is not None
                distributed.total(parameter.grad)
            with host_defaults(), torch.no_grad():
                self.optimiser.step()
                for mean, parameter in zip(self.average.parameters(), self.parameters, strict=True):
                    mean.lerp_(parameter, max(8 / (self.steps + 7), 1 / self.epoch_steps))
            losses.append(loss.detach())
        return float(torch.stack(losses).mean())

    @torch.no_grad()
    def measure(self, numbers: Tensor) -> float:
        bits = sum(float(self.bits(self.average, part).sum()) for part in numbers.split(_MEASURED_AT_ONCE))
        bits, count = self.total(bits, len(numbers))
        return bits / count


def fit(
    network: PriorNetwork, grids: Grids, epochs: int, held_out: float, seed: int, shared: bool, progress: bool
) -> list[dict[str, float]]:
    """The last indices are held out. Returns each epoch's bits for an index.

    The weights of the best epoch are kept. They then see the held-out part too, in one more epoch at the lowest rate.
    """
    seed %= 2**64  # as many as torch has
    device = grids.flat.device
    count = grids.shape.numel()
    trained = max(count - max(round(count * held_out), 1), 1)
    held = torch.arange(min(trained, count - 1), count, -(-(count - trained + 1) // _MOST_HELD_OUT), device=device)
    with (
        torch.random.fork_rng(devices=[device] if device.type == "cuda" else []),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        generator = torch.cuda.default_generators[device.index] if device.type == "cuda" else torch.default_generator
        generator.manual_seed(seed)
        fitting = _Fitting(network, grids, trained, shared, seed)
        best = fitting.measure(held)
        best_state = copy.deepcopy(fitting.average.state_dict())
        history: list[dict[str, float]] = []
        batches = fitting.shuffled_batches(trained)
        rate = _LEARNING_RATE
        stalled = 0
        cuts = 0
        with tqdm(total=epochs, unit="epoch", disable=not progress) as bar:
            while len(history) < epochs and cuts < _CUTS:
                loss = fitting.train(batches, rate)
                bits = fitting.measure(held)
                stalled = 0 if bits < best * (1 - _LEAST_GAIN) else stalled + 1
                if bits < best:
                    best = bits
                    best_state = copy.deepcopy(fitting.average.state_dict())
                if stalled == _PATIENCE:
                    rate = rate * _CUT
                    stalled = 0
                    cuts = cuts + 1
                history.append({"training": loss, "held-out": bits})
                bar.set_postfix(history[-1], refresh=False)
                bar.update()
        for module in (fitting.network, fitting.average):
            module.load_state_dict(best_state)
        fitting.train(fitting.shuffled_batches(count), _LEARNING_RATE * _CUT ** (_CUTS - 1))
    network.load_state_dict(fitting.average.state_dict())
    return history
