"""Measures how far a decoded image is from its original: PSNR, MS-SSIM and SSIMULACRA2."""

import functools
import importlib.metadata
import io
import itertools
import math
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import host_defaults, working_device
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.evaluation.curves import MS_SSIM, PSNR, SSIMULACRA2
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow

MS_SSIM_LEAST_SIDE = 161  # five scales of an 11-pixel window
SSIMULACRA2_LEAST_SIDE = 8
LOSSLESS_PSNR = 100.0
_BLUR_SIGMA, _BLUR_RADIUS = 1.5, 5  # of SSIMULACRA2


def _check(original: Tensor, decoded: Tensor) -> None:
    if original.shape != decoded.shape or {original.dtype, decoded.dtype} != {torch.uint8}:
        found = " and ".join(f"{image.dtype} {tuple(image.shape)}" for image in (original, decoded))
        raise ImageError(f"metrics take two uint8 images of one shape, not {found}")


def psnr(original: Tensor, decoded: Tensor) -> float:
    """The peak signal-to-noise ratio, over all channels together.

    Args:
        original: uint8 (C, H, W).
        decoded: Of the same shape and type.

    Returns:
        Decibels. An exact copy counts as 100, so that means stay finite.

    Raises:
        ImageError: The shapes differ, or a type is not uint8.

    Example:
        >>> image = torch.arange(192, dtype=torch.uint8).expand(3, 192, 192)
        >>> round(psnr(image, image + 1), 2)
        48.13
    """
    _check(original, decoded)
    error = int((original.int() - decoded).square_().sum())
    if error == 0:
        return LOSSLESS_PSNR
    return min(LOSSLESS_PSNR, 10 * math.log10(255**2 * original.numel() / error))


def _convolution_type(device: torch.device) -> torch.dtype:
    """Choose float64 where float32 might be rounded to TF32 or bfloat16, which moves MS-SSIM by tenths of a dB."""
    convolutions = getattr(torch.backends.mkldnn, "conv", None)  # an older torch has no such setting
    precision = getattr(convolutions, "fp32_precision", "none")
    return torch.float32 if device.type == "cpu" and precision in ("none", "ieee") else torch.float64


def ms_ssim(original: Tensor, decoded: Tensor) -> float:
    """The multi-scale structural similarity, as the package pytorch-msssim computes it.

    Args:
        original: uint8 (C, H, W).
        decoded: Of the same shape and type.

    Returns:
        From 0 to 1, which is an exact copy.

    Raises:
        ImageError: The shapes differ, a type is not uint8, or a side is under 161 pixels.

    Example:
        >>> image = torch.arange(192, dtype=torch.uint8).expand(3, 192, 192)
        >>> round(ms_ssim(image, image), 2)
        1.0
    """
    from pytorch_msssim import ms_ssim as measure

    _check(original, decoded)
    if min(original.shape[1:]) < MS_SSIM_LEAST_SIDE:
        raise ImageError(f"MS-SSIM needs at least {MS_SSIM_LEAST_SIDE} pixels on each side")
    device = working_device(original.device)
    dtype = _convolution_type(device)
    with host_defaults(), torch.autocast(device.type, enabled=False):
        original = original[None].to(device, dtype, memory_format=torch.channels_last)
        decoded = decoded[None].to(device, dtype, memory_format=torch.channels_last)
        return float(measure(original, decoded, data_range=255))


def _blur_with_zero_edges(planes: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(planes, _BLUR_SIGMA, radius=_BLUR_RADIUS, mode="constant", axes=(0, 1))


def _ssimulacra2_of_files() -> Callable[[IO[bytes], IO[bytes]], float]:
    """A copy of the package's function that calls our blur. The package itself stays as it is.

    Its own blur mirrors two edges where libjxl reads zeros, which moves a low score by several points.
    """
    try:
        from ssimulacra2 import compute_ssimulacra2
    except ImportError:
        raise OptionError("SSIMULACRA2 needs the package ssimulacra2: pip install ssimulacra2") from None
    names = compute_ssimulacra2.__globals__ | {"blur_image": _blur_with_zero_edges}
    return FunctionType(compute_ssimulacra2.__code__, names, argdefs=compute_ssimulacra2.__defaults__)


def ssimulacra2(original: Tensor, decoded: Tensor) -> float:
    """A score of how alike two images look. It needs the extra `ssimulacra2`.

    Args:
        original: uint8 (C, H, W).
        decoded: Of the same shape and type.

    Returns:
        100 for an exact copy. About 90 looks the same, 70 is high quality and 30 is low.

    Raises:
        ImageError: The shapes differ, a type is not uint8, or a side is under 8 pixels.
        OptionError: The extra is not installed.

    Example:
        >>> image = torch.arange(192, dtype=torch.uint8).expand(3, 192, 192)
        >>> round(ssimulacra2(image, image), 2)
        100.0
    """
    _check(original, decoded)
    if min(original.shape[1:]) < SSIMULACRA2_LEAST_SIDE:
        raise ImageError(f"SSIMULACRA2 needs at least {SSIMULACRA2_LEAST_SIDE} pixels on each side")
    files = io.BytesIO(), io.BytesIO()
    for image, file in zip((original, decoded), files, strict=True):
        to_pillow(Picture(image)).save(file, "PPM")
    return float(_ssimulacra2_of_files()(*files))


class Metric(NamedTuple):
    name: str  # as a user gives it
    key: str  # in a curve's results
    title: str
    unit: str  # of `Curve.points`
    measure: Callable[[Tensor, Tensor], float]
    least_side: int
    tune: str  # of `learned`
    usual_range: tuple[float, float] | None = None  # for BD-rates

    def takes(self, pixels: Tensor) -> bool:
        return min(pixels.shape[1:]) >= self.least_side


METRICS = {
    metric.name: metric
    for metric in (
        Metric("psnr", PSNR, "PSNR", " (dB)", psnr, least_side=1, tune="psnr"),
        Metric("ms-ssim", MS_SSIM, "MS-SSIM", " (dB)", ms_ssim, least_side=MS_SSIM_LEAST_SIDE, tune="ms-ssim"),
        Metric(
            "ssimulacra2",
            SSIMULACRA2,
            "SSIMULACRA2",
            "",
            ssimulacra2,
            least_side=SSIMULACRA2_LEAST_SIDE,
            tune="visual",
            usual_range=(30, 85),
        ),
    )
}


@functools.cache
def metric_versions() -> list[str]:
    """The versions of the installed libraries that compute a metric."""
    found = (importlib.metadata.distributions(name=name) for name in ("pytorch-msssim", "ssimulacra2"))
    return [library.version for library in itertools.chain(*found)]


def find_metric(name: str) -> Metric:
    """Find a metric by its name or its key."""
    for metric in METRICS.values():
        if name in (metric.name, metric.key):
            return metric
    raise OptionError(f"unknown metric {name!r}; choose from {', '.join(METRICS)}")


def usable_metrics(names: str | Sequence[str]) -> list[Metric]:
    """The metrics of these names, each once. It fails now, before any long work, if one cannot be measured."""
    if isinstance(names, str):
        names = [names]
    metrics = list(dict.fromkeys(map(find_metric, names)))
    if METRICS["ssimulacra2"] in metrics:
        _ssimulacra2_of_files()
    return metrics
