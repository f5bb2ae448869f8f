"""Uses of each operation that `entropy.exact` covers, by its name in `torch.ops.aten`."""

import math

import torch
import torch.nn.functional as F
from release_1_4.inputs import numbers

from smvq_torch import entropy

SHAPE = 2, 6, 9, 13
aten = torch.ops.aten


def weights(y, *shape):
    return y.flatten()[: math.prod(shape)].view(shape) * 0.1


def like(x):
    return {"dtype": x.dtype, "device": x.device}


def at_every_size(function):
    """Use a function of one tensor on tiny, ordinary, great and special values."""

    def use(x, y):
        special = x.new_tensor([0, 1, -1, 2, -2, math.inf, -math.inf, math.nan])
        return [function(x * size) for size in (1e-25, 2e-6, 1e-3, 1, 8, 200)], function(special)

    return use


def with_other_data(x, y):
    z = x.clone()
    z.data = y * 2
    return z


def assigned(x, place, values):
    z = x.clone()
    z[place] = values
    return z


FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("cos", "erf", "erfc", "exp", "expm1", "log", "log1p", "log2")},
    **{name: getattr(torch, name) for name in ("reciprocal", "rsqrt", "sigmoid", "sin", "sqrt", "square", "tanh")},
    **{name: getattr(torch, name) for name in ("abs", "ceil", "floor", "neg", "round", "sign", "trunc")},
    **{name: getattr(torch, name) for name in ("isfinite", "isinf", "isnan", "nan_to_num")},
    **{name: getattr(F, name) for name in ("hardsigmoid", "hardswish", "hardtanh", "mish", "relu", "selu", "silu")},
    "celu": lambda x: [F.celu(x), F.celu(x, 0.7)],
    "elu": lambda x: [F.elu(x), F.elu(x, 0.7)],
    "gelu": lambda x: [F.gelu(x), F.gelu(x, approximate="tanh")],
    "leaky_relu": lambda x: F.leaky_relu(x, 0.1),
    "log_sigmoid": F.logsigmoid,
    "pow": lambda x: [x**1, x**2, x**3, x**4, x**7, x**0, x**-1, x**0.5, 2**x, 1**x, x**x],
    "relu6": aten.relu6,
    "softplus": lambda x: [F.softplus(x), F.softplus(x, 0.7, 5)],
}

# Each takes two tensors of `SHAPE`.
OPERATIONS = {
    **{name: at_every_size(function) for name, function in FUNCTIONS.items()},
    # Views.
    "alias": lambda x, y: aten.alias(x),
    "broadcast_tensors": lambda x, y: torch.broadcast_tensors(x, y[0]),
    "broadcast_to": lambda x, y: x[:1].broadcast_to(SHAPE),
    "chunk": lambda x, y: x.chunk(2, 1),
    "detach": lambda x, y: x.detach(),
    "diagonal": lambda x, y: x.diagonal(),
    "expand": lambda x, y: x[:1].expand(SHAPE),
    "expand_as": lambda x, y: x[:1].expand_as(y),
    "flatten": lambda x, y: x.flatten(1),
    "meshgrid": lambda x, y: torch.meshgrid(x[0, 0, 0], y[0, 0, 0], indexing="ij"),
    "movedim": lambda x, y: x.movedim(1, 3),
    "mT": lambda x, y: x.mT,
    "narrow": lambda x, y: x.narrow(2, 1, 3),
    "numpy_T": lambda x, y: x[0, 0].T,
    "permute": lambda x, y: x.permute(3, 0, 2, 1),
    "reshape": lambda x, y: x.mT.reshape(4, -1),
    "reshape_as": lambda x, y: x.mT.reshape_as(y),
    "resolve_conj": lambda x, y: x.resolve_conj(),
    "resolve_neg": lambda x, y: x.resolve_neg(),
    "select": lambda x, y: x[1],
    "slice": lambda x, y: x[:, 1::2],
    "split": lambda x, y: x.split(4, 1),
    "split_with_sizes": lambda x, y: x.split([1, 5], 1),
    "squeeze": lambda x, y: x[:1].squeeze(0),
    "swapaxes": lambda x, y: x.swapaxes(0, 2),
    "t": lambda x, y: x[0, 0].t(),
    "tensor_split": lambda x, y: x.tensor_split(2, 2),
    "transpose": lambda x, y: x.transpose(0, 1),
    "unbind": lambda x, y: x.unbind(),
    "unflatten": lambda x, y: x.unflatten(1, (2, 3)),
    "unfold": lambda x, y: x.unfold(3, 3, 2),
    "unsqueeze": lambda x, y: x[None],
    "view": lambda x, y: x.view(-1),
    "view_as": lambda x, y: x.view(-1).view_as(y),
    # Moves.
    "cat": lambda x, y: torch.cat([x, y], 1),
    "clone": lambda x, y: x.clone(),
    "concat": lambda x, y: torch.concat([x, y]),
    "constant_pad_nd": lambda x, y: torch.constant_pad_nd(x, (1, 0), 0.1),
    "contiguous": lambda x, y: x.mT.contiguous(),
    "flip": lambda x, y: x.flip(2),
    "im2col": lambda x, y: F.unfold(x, 3),
    "pad": lambda x, y: [F.pad(x, (1, 2, 2, 1), mode) for mode in ("constant", "reflect", "replicate", "circular")],
    "pixel_shuffle": lambda x, y: F.pixel_shuffle(x[:, :4], 2),
    "pixel_unshuffle": lambda x, y: F.pixel_unshuffle(x[..., :8, :12], 2),
    "repeat": lambda x, y: x.repeat(1, 2, 1, 1),
    "repeat_interleave": lambda x, y: x.repeat_interleave(2, 1),
    "roll": lambda x, y: x.roll(2, 3),
    "stack": lambda x, y: torch.stack([x, y]),
    "tile": lambda x, y: x.tile(2),
    "tril": lambda x, y: x.tril(),
    "triu": lambda x, y: x.triu(1),
    "upsample_nearest1d": lambda x, y: F.interpolate(x[0], 39),
    "upsample_nearest2d": lambda x, y: F.interpolate(x, scale_factor=(2, 3)),
    # Choices.
    "embedding": lambda x, y: F.embedding(x.argmax(1), y[0, 0]),
    "gather": lambda x, y: x.gather(1, y.argmax(1, True)),
    "index": lambda x, y: [x[:, [1, 0]], x[y > 0]],
    "index_select": lambda x, y: x.index_select(1, y[0, :, 0].argmax(0)),
    "item": lambda x, y: x * y.min().item(),
    "masked_fill": lambda x, y: x.masked_fill(y > 0, 0.1),
    "masked_select": lambda x, y: x.masked_select(y > 0),
    "nonzero": lambda x, y: (x > 3).nonzero(),
    "one_hot": lambda x, y: F.one_hot(x.argmax(1), 6),
    "take_along_dim": lambda x, y: x.take_along_dim(y.argmin(1, True), 1),
    "where": lambda x, y: torch.where(y > 0, x, 0.1),
    # Constants.
    "arange": lambda x, y: [torch.arange(0.1, 9, 0.13, **like(x)), torch.arange(7, device=x.device)],
    "empty": lambda x, y: torch.empty(3, **like(x)),
    "empty_like": lambda x, y: torch.empty_like(x),
    "eye": lambda x, y: torch.eye(3, **like(x)),
    "full": lambda x, y: torch.full((3,), 0.1, **like(x)),
    "full_like": lambda x, y: torch.full_like(x, 0.1),
    "lift_fresh": lambda x, y: x.new_tensor([0.1]),
    "new_empty": lambda x, y: x.new_empty(3),
    "new_full": lambda x, y: x.new_full((3,), 0.1),
    "new_ones": lambda x, y: x.new_ones(3),
    "new_zeros": lambda x, y: x.new_zeros(3),
    "ones": lambda x, y: torch.ones(3, **like(x)),
    "ones_like": lambda x, y: torch.ones_like(x),
    "scalar_tensor": lambda x, y: torch.scalar_tensor(0.1, **like(x)),
    "zeros": lambda x, y: torch.zeros(3, **like(x)),
    "zeros_like": lambda x, y: torch.zeros_like(x),
    # Casts and writes.
    "_has_compatible_shallow_copy_type": with_other_data,
    "_to_copy": lambda x, y: aten._to_copy(x, dtype=torch.int16),
    "copy": lambda x, y: [assigned(x, 0, y[1]), assigned(x.long(), 0, y[1])],
    "fill": lambda x, y: x.clone().fill_(0.1),
    "index_put": lambda x, y: [assigned(x, [1, 0], y), assigned(x, y > 1, 0.3)],
    "to": lambda x, y: [x.float(), x.double(), x.int(), x.bool(), (x * 1e15).long().float()],
    "type_as": lambda x, y: x.long().type_as(y),
    "zero": lambda x, y: x.clone().zero_(),
    # Comparisons.
    "all": lambda x, y: (x > -3).all(1),
    "amax": lambda x, y: x.amax(1),
    "amin": lambda x, y: x.amin(1),
    "any": lambda x, y: (x > 3).any(1),
    "argmax": lambda x, y: x.round().argmax(1),
    "argmin": lambda x, y: x.round().argmin(1),
    "bucketize": lambda x, y: torch.bucketize(x, x.new_tensor([0, 0.1])),
    "clamp": lambda x, y: x.clamp(-0.1, 2),
    "clamp_max": lambda x, y: x.clamp_max(0.1),
    "clamp_min": lambda x, y: x.clamp_min(0.1),
    "clip": lambda x, y: x.clip(0),
    "eq": lambda x, y: x == y,
    "equal": lambda x, y: [x * x.equal(y), x * x.equal(x)],
    "ge": lambda x, y: x >= y,
    "gt": lambda x, y: x > y,
    "is_nonzero": lambda x, y: x * bool(y.max() > 0),
    "le": lambda x, y: x <= y,
    "lt": lambda x, y: x < y,
    "max": lambda x, y: [x.max(), x.round().max(1)],
    "maximum": lambda x, y: x.maximum(y),
    "min": lambda x, y: [x.min(), x.round().min(1)],
    "minimum": lambda x, y: x.minimum(y),
    "ne": lambda x, y: x != y,
    "searchsorted": lambda x, y: torch.searchsorted(x.new_tensor([0, 0.1]), x),
    "threshold": lambda x, y: F.threshold(x, 0.1, 2),
    # Whole numbers and bits.
    "__and__": lambda x, y: x.long() & 3,
    "__iand__": lambda x, y: (x > 0).__iand__(y > 0),
    "__ior__": lambda x, y: (x > 0).__ior__(y > 0),
    "__lshift__": lambda x, y: x.long() << 2,
    "__or__": lambda x, y: x.long() | 4,
    "__rshift__": lambda x, y: x.long() >> 1,
    "__xor__": lambda x, y: x.long() ^ 5,
    "bitwise_and": lambda x, y: x.int().bitwise_and(y.int()),
    "bitwise_not": lambda x, y: ~x.long(),
    "bitwise_or": lambda x, y: x.int().bitwise_or(y.int()),
    "bitwise_xor": lambda x, y: x.int().bitwise_xor(y.int()),
    "cumsum": lambda x, y: x.long().cumsum(2),
    "floor_divide": lambda x, y: x.long() // 2,
    "logical_and": lambda x, y: x.logical_and(y),
    "logical_not": lambda x, y: x.logical_not(),
    "logical_or": lambda x, y: x.logical_or(y),
    "remainder": lambda x, y: x.int() % 3,
    # Arithmetic.
    "add": lambda x, y: [x + y, x + 0.1, x.add(y, alpha=0.3), x.clone().add_(y, alpha=0.3)],
    "addcmul": lambda x, y: [x.addcmul(x, y), x.addcmul(x, y, value=0.3)],
    "diff": lambda x, y: x.diff(),
    "div": lambda x, y: [x / y, x / -y, x / 10, 3 / x, x.long() / 3, x.long().div(3, rounding_mode="trunc")],
    "glu": lambda x, y: F.glu(x, 1),
    "lerp": lambda x, y: [x.lerp(y, 0.3), x.lerp(y, 0.7), x.lerp(y, y)],
    "mul": lambda x, y: [x * y, x * 0.1, x * 1e-38],
    "outer": lambda x, y: x[0, 0, 0].outer(y[0, 0, 0]),
    "prelu": lambda x, y: F.prelu(x, weights(y, 6)),
    "rsub": lambda x, y: 0.1 - x,
    "sub": lambda x, y: [x - y, x.sub(y, alpha=0.3)],
    # Sums.
    "linalg_vector_norm": lambda x, y: [x.norm(), torch.linalg.vector_norm(x, dim=(1, 3))],
    "log_softmax": lambda x, y: [x.log_softmax(3), (x - 1e30).log_softmax(1)],
    "logsumexp": lambda x, y: [x.logsumexp(2), (x * 100).logsumexp((0, 1), True)],
    "mean": lambda x, y: [x.mean(), x.mean((2, 3), True)],
    "softmax": lambda x, y: [x.softmax(1), (x * 30).masked_fill(y > 2, -math.inf).softmax(3)],
    "std": lambda x, y: [x.std(), x.std(1, correction=0)],
    "sum": lambda x, y: [x.sum(), x.sum(1), (x * 1e-30).sum(2), x.long().sum(1), x.sum(3, dtype=torch.float64)],
    "var": lambda x, y: [x.var(), x.var(1, False), x.var((2, 3), correction=2)],
    # Products. Those of great inputs take slices.
    "addmm": lambda x, y: y[0, 0, :, 0].addmm(x[0, 0], y[0, 0].T, beta=0.3, alpha=0.7),
    "baddbmm": lambda x, y: y[0, ..., :9].baddbmm(x[0], y[0].mT, beta=0.3, alpha=0.7),
    "bmm": lambda x, y: x[0].bmm(y[0].mT),
    "conv1d": lambda x, y: F.conv1d(x[0].mT, weights(y, 4, 13, 3), padding=1),
    "conv2d": lambda x, y: [
        F.conv2d(x, weights(y, 4, 3, 3, 2), weights(x, 4), stride=2, padding=(1, 2), dilation=(1, 2), groups=2),
        F.conv2d(x, weights(y, 4, 6, 1, 1), weights(x, 4)),
        F.conv2d(x * 1e6, weights(y, 4, 6, 3, 4), padding="same"),
    ],
    "conv3d": lambda x, y: F.conv3d(x[None], weights(y, 3, 2, 2, 3, 3)),
    "conv_transpose1d": lambda x, y: F.conv_transpose1d(x[0] * 1e6, weights(y, 9, 2, 4), stride=2),
    "conv_transpose2d": lambda x, y: F.conv_transpose2d(x, weights(y, 6, 2, 5, 5), weights(x, 4), 2, 2, 1, groups=2),
    "conv_transpose3d": lambda x, y: F.conv_transpose3d(x[None], weights(y, 2, 2, 2, 2, 3), None, 2, dilation=2),
    "einsum": lambda x, y: [torch.einsum("ncij,nckj->nik", x * size, y) for size in (1, 1e6)],
    "linear": lambda x, y: [F.linear(x * size, y[0, 0], y[1, 1, :, 0]) for size in (1e-4, 1, 1e6)],
    "matmul": lambda x, y: [x @ y.mT, (x * 1e6) @ (y.mT * 1e3), x @ y[0, 0, 0]],
    "mm": lambda x, y: x[0, 0].mm(y[0, 0].T),
    "scaled_dot_product_attention": lambda x, y: [
        F.scaled_dot_product_attention(x, y, x, is_causal=True),
        F.scaled_dot_product_attention(x, y, x, y[..., :9] > 2, scale=0.1),
        F.scaled_dot_product_attention(x, y[:, :2], x[:, :2], y[..., :9], enable_gqa=True),
    ],
    # Norms, pooling and dropout.
    "_weight_norm": lambda x, y: torch._weight_norm(x, weights(y, 2, 1, 1, 1), 0),
    "adaptive_avg_pool1d": lambda x, y: F.adaptive_avg_pool1d(x[0], 5),
    "adaptive_avg_pool2d": lambda x, y: [F.adaptive_avg_pool2d(x, 1), F.adaptive_avg_pool2d(x, (4, 3))],
    "adaptive_max_pool1d": lambda x, y: F.adaptive_max_pool1d(x[0], 4),
    "adaptive_max_pool2d": lambda x, y: F.adaptive_max_pool2d(x, 4),
    "avg_pool1d": lambda x, y: F.avg_pool1d(x[0], 3, 2, 1),
    "avg_pool2d": lambda x, y: [F.avg_pool2d(x * 1e12, 3), F.avg_pool2d(x, 4, 3, 1, True, False)],
    "batch_norm": lambda x, y: F.batch_norm(x, weights(x, 6), weights(y, 6).abs(), y[1, :, 0, 0], x[1, :, 0, 0]),
    "dropout": lambda x, y: F.dropout(x, training=False),
    "feature_dropout": lambda x, y: F.dropout2d(x, training=False),
    "group_norm": lambda x, y: F.group_norm(x, 3, weights(y, 6), weights(x, 6)),
    "layer_norm": lambda x, y: F.layer_norm(x, (13,), y[0, 0, 0], y[1, 0, 0]),
    "max_pool1d": lambda x, y: F.max_pool1d(x[0], 2),
    "max_pool2d": lambda x, y: F.max_pool2d(x, 3, 2, 1),
    "max_pool3d": lambda x, y: F.max_pool3d(x, 2),
    "rms_norm": lambda x, y: F.rms_norm(x, (9, 13), y[0, 0]),
}


class Operation(torch.nn.Module):
    def forward(self, name, x, y):
        return OPERATIONS[name](x, y)


def operation_outputs(name, dtype, device="cpu"):
    x, y = (numbers(seed, *SHAPE, dtype=dtype).to(device) for seed in "xy")
    return entropy.exact(Operation())(name, x, y)
