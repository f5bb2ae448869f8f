"""Distortion between uint8 (C, H, W) images."""

import math

import torch
from torch import Tensor

from smvq_torch.errors import ImageError
from smvq_torch.runtime.devices import host_defaults, working_device

MS_SSIM_LEAST_SIDE = 161  # five scales of an 11-pixel window
LOSSLESS_PSNR = 100.0


def _check(original: Tensor, decoded: Tensor) -> None:
    if original.shape != decoded.shape or {original.dtype, decoded.dtype} != {torch.uint8}:
        found = " and ".join(f"{image.dtype} {tuple(image.shape)}" for image in (original, decoded))
        raise ImageError(f"metrics take two uint8 images of one shape, not {found}")


def psnr(original: Tensor, decoded: Tensor) -> float:
    """Over all channels together, in dB. An exact copy counts as 100 dB, so that means stay finite."""
    _check(original, decoded)
    error = int((original.int() - decoded).square_().sum())
    return min(LOSSLESS_PSNR, 10 * math.log10(255**2 * original.numel() / error)) if error else LOSSLESS_PSNR


def ms_ssim(original: Tensor, decoded: Tensor) -> float:
    from pytorch_msssim import ms_ssim as measure

    _check(original, decoded)
    if min(original.shape[1:]) < MS_SSIM_LEAST_SIDE:
        raise ImageError(f"MS-SSIM needs at least {MS_SSIM_LEAST_SIDE} pixels on each side")
    device = working_device(original.device)
    pair = (image[None].to(device, torch.float32, memory_format=torch.channels_last) for image in (original, decoded))
    with host_defaults(), torch.autocast(device.type, enabled=False):
        return float(measure(*pair, data_range=255))
