"""Tiny models of each architecture that `portable` takes. They need CompressAI."""

import torch
from release_1_4.inputs import filled, numbers

from smvq_torch import entropy
from smvq_torch.integrations.compressai import portable

ARCHITECTURES = {
    "FactorizedPrior": (6, 6),
    "ScaleHyperprior": (6, 6),
    "MeanScaleHyperprior": (6, 6),
    "JointAutoregressiveHierarchicalPriors": (6, 6),
    "Cheng2020Anchor": (6,),
    "Cheng2020Attention": (6,),
}
PICTURE = numbers("picture", 1, 3, 64, 128) * 0.125 + 0.5
LATENT_GAIN = 8  # so that some symbols take an escape
SCALE_OFFSET = 2  # so that most scales are above their lower bound


def last_convolution(layers):
    return [layer for layer in layers if isinstance(layer, torch.nn.Conv2d)][-1]


def model_of(name):
    from compressai import models

    with torch.random.fork_rng(devices=[]):
        model = filled(getattr(models, name)(*ARCHITECTURES[name])).requires_grad_(False)
    quantiles = model.entropy_bottleneck.quantiles
    reaches = torch.arange(len(quantiles))[:, None] + 0.5
    quantiles[:, 0] += reaches * torch.tensor([-1, 0, 2])
    for part in model.modules():
        if hasattr(part, "beta"):  # a GDN, which would divide by nearly zero
            part.beta.add_(2)
    for transform in ("g_a", "h_a"):
        if hasattr(model, transform):
            last_convolution(getattr(model, transform)).weight.mul_(LATENT_GAIN)
    for network in ("h_s", "entropy_parameters"):
        if hasattr(model, network):
            last_convolution(getattr(model, network)).bias[1:6].add_(SCALE_OFFSET)
    return model


def compressed(name):
    """The analysis is made exact here, so that the bytes too are the same on every machine."""
    model = model_of(name)
    for transform in ("g_a", "h_a"):
        if hasattr(model, transform):
            setattr(model, transform, entropy.exact(getattr(model, transform)))
    return portable(model).compress(PICTURE)


def latents(name, stream, device="cpu"):
    shape = (4, 8) if name == "FactorizedPrior" else (1, 2)
    return portable(model_of(name).to(device)).decompress([[stream]], shape)["y_hat"]
