"""A use of each operation that `entropy.exact` allows. The tests check that none is missing."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch import entropy
from smvq_torch._runtime.devices.choice import CPU

SHAPE = 2, 6, 9, 13  # odd sides leave a rest after the last whole vector
aten = torch.ops.aten


def numbers(*shape: int, seed: int = 0) -> Tensor:
    """float32 from -4 to 4 that fill their bits, with some zeros, and are the same on every machine."""
    steps = torch.arange(torch.Size(shape).numel(), device=CPU) + 1000 * seed
    noise = (steps * 7919 + 104729) ** 2 % 2147483647 * 48271 % 2147483647
    return ((noise - (1 << 30)) * (noise % 16 > 0)).float().mul(2.0**-28).view(shape)


def _like(x: Tensor, *shape: int) -> Tensor:
    """Small weights, cut from x."""
    return x.flatten()[: torch.Size(shape).numel()].view(shape) * 0.1


def _written(x: Tensor, y: Tensor) -> list[Tensor]:
    z = x.clone()
    z.data = z.data * 2
    z[0] = y[1]
    z[:, [0, 2]] = y[:, :2]
    z[x > 1] = 0.3
    z[1, 1] = 0.7
    flags = x > 0
    flags &= y > 0
    flags |= y > 3
    return [z, flags, x.clone().zero_(), x.clone().mul_(y).add_(y, alpha=0.3).sigmoid_().relu_()]


# Each takes two tensors of `SHAPE`.
USES: dict[str, Callable[[Tensor, Tensor], Any]] = {
    "views": lambda x, y: [
        *(aten.alias(x), x.detach(), x[0, 1:], x.narrow(2, 1, 3), x.permute(3, 0, 2, 1).contiguous(), x.mT, x[0, 0].T),
        *(x[0, 0].t(), x.transpose(0, 1), x.swapaxes(0, 2), x.movedim(1, 3), x.diagonal(), x.unfold(3, 3, 2)),
        *(x.view(-1), x.view_as(y), x.reshape(4, -1), x.reshape_as(y), x.flatten(1), x.unflatten(1, (2, 3))),
        *(x[None].squeeze(0), x[:1].expand(SHAPE), x[:1].expand_as(y), x[:1].broadcast_to(SHAPE)),
        *(torch.broadcast_tensors(x, y[0]), torch.meshgrid(x[0, 0, 0], y[0, 0, 0], indexing="ij")),
        *(x.chunk(2, 1), x.split(4, 1), x.split([1, 5], 1), x.tensor_split(2, 2), x.unbind()),
    ],
    "moves": lambda x, y: [
        *(torch.cat([x, y]), torch.concat([x, y]), torch.stack([x, y]), x.flip(2), x.roll(2, 3), x.tril(), x.triu()),
        *(x.repeat(1, 2, 1, 1), x.tile(2), x.repeat_interleave(2, 1), F.unfold(x, 3), F.interpolate(x, scale_factor=2)),
        *(F.pad(x, (1, 2), value=0.1), F.pad(x, (1, 2, 2, 1), "reflect"), torch.constant_pad_nd(x, (1, 0))),
        *(F.pixel_shuffle(x[:, :4], 2), F.pixel_unshuffle(x[..., :8, :12], 2), F.interpolate(x[0], 39)),
    ],
    "choices": lambda x, y: [
        *(x.gather(1, y.argmax(1, True)), x.take_along_dim(y.argmin(1, True), 1), x[:, [1, 0]], x[y > 0]),
        *(x.index_select(1, y[0, :, 0].argmax(0)), F.embedding(x.argmax(1), y[0, 0]), F.one_hot(x.argmax(1), 6)),
        *(x.masked_fill(y > 0, 0.1), x.masked_select(y > 0), torch.where(y > 0, x, 0.1), (x > 3).nonzero()),
    ],
    "writes": _written,
    "constants": lambda x, y: [
        *(torch.zeros_like(x), torch.ones_like(x), torch.full_like(x, 0.1), torch.empty_like(x).fill_(0.1)),
        *(x.new_zeros(3), x.new_ones(3), x.new_full((3,), 0.1), x.new_empty(3).fill_(0.2), x.new_tensor([0.1])),
        *(
            make(3, device=x.device, dtype=x.dtype).fill_(1)
            for make in (torch.zeros, torch.ones, torch.eye, torch.empty)
        ),
        torch.full((3,), 0.1, device=x.device, dtype=x.dtype),
        torch.scalar_tensor(0.1, device=x.device, dtype=x.dtype),
        torch.arange(0.1, 9, 0.13, device=x.device, dtype=x.dtype),
    ],
    "comparisons": lambda x, y: [
        *(x == y, x != y, x < y, x <= 0.1, x > y, x >= y, x.isnan(), x.isinf(), x.isfinite(), (x / y).nan_to_num()),
        *(
            (x > 0).all(1),
            (x > 0).any(1),
            x * x.equal(y),
            x * bool(x.max() > 0),
            x * x.min().item(),
            x.resolve_conj().resolve_neg(),
        ),
        *(x.amax(1), x.amin(1), x.round().max(1), x.round().min(1), x.maximum(y), x.minimum(y)),
        *(x.clamp(-0.1, 2), x.clip(0), x.clamp_min(0.1), x.clamp_max(0.1), F.threshold(x, 0.1, 2)),
        *(torch.bucketize(x, x.new_tensor([0, 0.1])), torch.searchsorted(x.new_tensor([0, 0.1]), x)),
    ],
    "integers": lambda x, y: [
        *(
            x.long() & 3,
            x.long() | 4,
            x.long() ^ 5,
            x.long() << 2,
            x.long() >> 1,
            ~x.long(),
            x.long() // 2,
            x.int() % 3,
        ),
        *(getattr(torch, f"bitwise_{name}")(x > 0, y > 0) for name in ("and", "or", "xor")),
        *(x.logical_and(y), x.logical_or(y), x.logical_not(), x.long().cumsum(2), x.long().sum(1), x.long() ** 5),
        *(x.round(), x.floor(), x.ceil(), x.trunc(), x.sign(), x.abs(), -x, x.long().type_as(y), aten._to_copy(x)),
    ],
    "arithmetic": lambda x, y: [
        *(x + y, x + 0.1, x.add(y, alpha=0.3), x - y, 0.1 - x, x * y, x * 0.1, x / y, x / 10, 3 / x, x.long() / 3),
        *(x.addcmul(x, y, value=0.3), x.lerp(y, 0.3), x.diff(), x[0, 0, 0].outer(y[0, 0, 0]), x.square()),
        *(x**2, x**3, x**-1, x**7, x.abs() ** 0.5, 2**x, x.abs() ** y),
    ],
    "functions": lambda x, y: [
        *(x.exp(), x.expm1(), x.log(), x.log2(), x.abs().log1p(), x.sqrt(), x.rsqrt(), x.double().sqrt()),
        *(x.sin(), x.cos(), x.erf(), x.erfc(), x.sigmoid(), x.tanh(), (x * 40).exp(), (x * 40).tanh()),
        *((x * 1e-6).expm1(), (x * 1e-6).log1p(), (x * 1e-6).tanh()),
    ],
    "activations": lambda x, y: [
        *(F.relu(x), aten.relu6(x * 2), F.hardtanh(x), F.leaky_relu(x, 0.1), F.prelu(x, _like(y, 6)), F.glu(x, 1)),
        *(F.gelu(x), F.gelu(x, approximate="tanh"), F.silu(x), F.mish(x), F.elu(x), F.selu(x), F.celu(x, 0.7)),
        *(F.softplus(x * 9, 0.7), F.logsigmoid(x), F.hardswish(x), F.hardsigmoid(x)),
        *(F.dropout(x, training=False), F.dropout2d(x, training=False)),
    ],
    "sums": lambda x, y: [
        *(x.sum(), x.sum(1), x.mean(), x.mean((2, 3), True), x.var(), x.var(1, False), x.std(1, correction=0)),
        *(x.softmax(1), x.log_softmax(3), x.logsumexp(2), F.normalize(x)),
    ],
    "products": lambda x, y: [
        *(F.linear(x, y[0, 0], y[1, 1, :, 0]), F.linear(x * 3000, y[0, 0] * 0.001), x @ y.mT, (x * 300) @ y.mT * 0.001),
        *(x[0, 0].mm(y[0, 0].T), x[0].bmm(y[0].mT), y[0, 0, :, 0].addmm(x[0, 0], y[0, 0].T)),
        *(y[0, ..., :9].baddbmm(x[0], y[0].mT, beta=0.3, alpha=0.7), torch.einsum("ncij,nckj->nik", x, y)),
    ],
    "convolutions": lambda x, y: [
        F.conv1d(x[0].mT, _like(y, 4, 13, 3), padding=1),
        F.conv2d(x, _like(y, 4, 3, 3, 2), _like(y, 4), stride=2, padding=(1, 2), dilation=(1, 2), groups=2),
        F.conv2d(x * 3000, _like(y, 4, 6, 3, 3) * 0.001, padding="same"),
        F.conv3d(x[None], _like(y, 3, 2, 2, 3, 3)),
        F.conv_transpose1d(x[0], _like(y, 9, 2, 4), stride=2),
        F.conv_transpose2d(x, _like(y, 6, 2, 5, 5), _like(y, 4), stride=2, padding=2, output_padding=1, groups=2),
        F.conv_transpose3d(x[None], _like(y, 2, 2, 2, 2, 3), stride=(1, 2, 3), dilation=2),
    ],
    "attention": lambda x, y: [
        F.scaled_dot_product_attention(x, y, x, is_causal=True),
        F.scaled_dot_product_attention(x, y, x, y[..., :9] > -2, scale=0.1),
        F.scaled_dot_product_attention(x, y[:, :2], x[:, :2], y[..., :9], enable_gqa=True),
    ],
    "norms": lambda x, y: [
        F.batch_norm(x, _like(x, 6), _like(y, 6).abs(), _like(y, 6), _like(x, 6), eps=0.1),
        *(F.layer_norm(x, (13,), y[0, 0, 0], y[1, 0, 0]), F.rms_norm(x, (9, 13), y[0, 0])),
        *(F.group_norm(x, 3, _like(y, 6), _like(x, 6)), torch._weight_norm(x, _like(y, 2, 1, 1, 1), 0)),
    ],
    "pooling": lambda x, y: [
        *(F.max_pool1d(x[0], 2), F.max_pool2d(x, 3, 2, 1), F.max_pool3d(x, 2)),
        *(F.adaptive_max_pool1d(x[0], 4), F.adaptive_max_pool2d(x, 4)),
        *(F.avg_pool1d(x[0], 3, 2, 1), F.avg_pool2d(x, 2), F.avg_pool2d(x, 4, 3, 1, True, False)),
        *(F.adaptive_avg_pool1d(x[0], 5), F.adaptive_avg_pool2d(x, 1), F.adaptive_avg_pool2d(x, (4, 3))),
    ],
}


class Uses(nn.Module):
    def forward(self, kind: str, x: Tensor, y: Tensor) -> Any:
        return USES[kind](x, y)


def exact_outputs(kind: str, device: torch.device) -> list[Tensor]:
    x, y = (numbers(*SHAPE, seed=seed).to(device) for seed in (0, 7))
    return torch.utils._pytree.tree_leaves(entropy.exact(Uses())(kind, x, y))


def exact_bits(kind: str, device: torch.device) -> list[bytes]:
    """The outputs' bytes, with every NaN as one and the same."""
    outputs = (x.cpu() for x in exact_outputs(kind, device))
    return [(x.masked_fill(x.isnan(), torch.nan) if x.is_floating_point() else x).numpy().tobytes() for x in outputs]
