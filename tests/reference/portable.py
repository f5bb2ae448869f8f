"""A writer of `portable`'s streams, a symbol at a time, written from docs/format.md.

It takes the networks from `entropy.exact`, which has a reference of its own.
"""

import hashlib
import math

import numpy as np
import torch

from smvq_torch.entropy import exact

from reference import public_coder
from reference.exact_functions import clamp, log, sigmoid, softplus, tanh
from reference.exact_layers import matmul


def model_hash(model):
    digest = hashlib.sha256()
    for name, parameter in model.named_parameters():
        mask = model.context_prediction.mask if name == "context_prediction.weight" else 1
        digest.update((parameter * mask + 0.0).numpy().astype("<f4").tobytes())
    return digest.digest()[:4]


def each(function, tensor):
    return np.array([[function(x) for x in row] for row in tensor.tolist()])


def distribution_function(bottleneck, channel, v):
    median = bottleneck.quantiles[channel, 0, 1].item()
    x = np.array([[median + v - 1 / 2]])
    for layer, (matrix, bias) in enumerate(zip(bottleneck.matrices, bottleneck.biases, strict=True)):
        x = matmul(each(softplus, matrix[channel]), x) + bias[channel].numpy()
        if layer < len(bottleneck.matrices) - 1:
            x = x + each(tanh, bottleneck.factors[layer][channel]) * each(tanh, x)
    return sigmoid(x.item())


def logits_of(bottleneck, channel, first, last, alphabet):
    c = [distribution_function(bottleneck, channel, v) for v in range(first, last + 2)]
    probabilities = [*np.diff(c).tolist(), c[0] + (1 - c[-1])]
    *logits, escape = (log(max(probability, 2.0**-16)) for probability in probabilities)
    return [*logits, *[-math.inf] * (alphabet - 1 - len(logits)), escape]


def bottleneck_parts(bottleneck, z):
    """The symbols of parts 1 and 2 with their distributions, and what the decoder gets."""
    ends = [
        (-clamp(math.ceil(median - low), 0, 2048), clamp(math.ceil(high - median), 0, 2048))
        for low, median, high in bottleneck.quantiles[:, 0].tolist()
    ]
    alphabet = max(last - first for first, last in ends) + 2
    medians = bottleneck.quantiles[:, :, 1:2]
    values = (z - medians).round()
    symbols, escaped = [], []
    for channel, (first, last) in enumerate(ends):
        categorical = public_coder.categorical(logits_of(bottleneck, channel, first, last, alphabet))
        for v in values[channel].long().flatten().tolist():
            if first <= v <= last:
                symbols.append((v - first, categorical))
            else:
                symbols.append((alphabet - 1, categorical))
                escaped.append((v, public_coder.laplace(last - first + 1)))
    return symbols + escaped, values + medians


def gaussian_part(model, y, scales, means):
    bound = model.gaussian_conditional.lower_bound_scale.bound.item()
    symbols = (y - means).round()
    distributions = [public_coder.gaussian(max(scale, bound)) for scale in scales.flatten().tolist()]
    return list(zip(symbols.long().flatten().tolist(), distributions, strict=True)), symbols + means


def part_in_waves(model, y, hyper):
    context, parameters = exact(model.context_prediction), exact(model.entropy_parameters)
    y_hat = torch.zeros_like(y)
    pairs = []
    for wave in public_coder.wavefronts(*y.shape[1:], model.context_prediction.mask[0, 0].tolist()):
        scales, means = parameters(torch.cat([hyper, context(y_hat)])).chunk(2)
        for position in wave:
            at = slice(None), *position
            written, y_hat[at] = gaussian_part(model, y[at], scales[at], means[at])
            pairs += written
    return pairs


def stream(model, y, z):
    """Of one picture's latents and hyper-latents, each (channels, rows, columns). Without a hyperprior, z is None."""
    pairs, z_hat = bottleneck_parts(model.entropy_bottleneck, y if z is None else z)
    if z is not None:
        hyper = exact(model.h_s)(z_hat[None])[0]
        if hasattr(model, "context_prediction"):
            pairs += part_in_waves(model, y, hyper)
        elif type(model).__name__ == "ScaleHyperprior":
            pairs += gaussian_part(model, y, hyper, 0)[0]
        else:
            pairs += gaussian_part(model, y, *hyper.chunk(2))[0]
    return model_hash(model) + public_coder.stream(pairs)
