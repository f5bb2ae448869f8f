"""Gives a picture the channels that one of torchvision's modes asks for."""

import enum

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import working_device
from smvq_torch.bitstream.sampling import SPACES
from smvq_torch.errors import OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import ordinary

Mode = str | enum.Enum
# Each mode's colour channels, and whether it has alpha.
_SHAPES = {"GRAY": (1, False), "GRAY_ALPHA": (1, True), "RGB": (3, False), "RGB_ALPHA": (3, True), "RGBA": (3, True)}
_LUMA_WEIGHTS = (0.299, 0.587, 0.114)


def mode_name(mode: Mode) -> str:
    name = mode.name if isinstance(mode, enum.Enum) else str(mode).upper()
    if name != "UNCHANGED" and name not in _SHAPES:
        raise OptionError(f"mode must be one of UNCHANGED, {', '.join(_SHAPES)}, not {mode!r}")
    return name


def _grey(pixels: Tensor) -> Tensor:
    planes = pixels.to(working_device(pixels.device))
    luma = sum(weight * plane.double() for weight, plane in zip(_LUMA_WEIGHTS, planes, strict=True))
    assert isinstance(luma, Tensor)
    if not pixels.is_floating_point():
        luma = luma.round()
    return luma.to(pixels.dtype)[None].to(pixels.device)


def _alpha(picture: Picture, pixels: Tensor) -> Tensor:
    """A picture's own alpha, or else an opaque one."""
    if picture.alpha is not None:
        return picture.alpha
    if picture.sampling and picture.sampling.maximum:
        opaque = picture.sampling.maximum
    elif pixels.is_floating_point():
        opaque = 1
    else:
        opaque = torch.iinfo(pixels.dtype).max
    return torch.full_like(pixels[:1], opaque)


def in_mode(picture: Picture, name: str) -> Tensor:
    """A picture's samples in a mode. Deep ones keep their type, as they do in torchvision."""
    if name == "UNCHANGED":
        return picture.tensor()
    channels, with_alpha = _SHAPES[name]
    device = picture.pixels.device
    if picture.sampling is not None and picture.sampling.space not in ("grey", "rgb"):
        picture = ordinary(picture)
    pixels = picture.pixels[: SPACES[picture.sampling.space]] if picture.sampling else picture.pixels
    if len(pixels) != channels:
        pixels = _grey(pixels) if channels == 1 else torch.cat([pixels] * channels)
    if with_alpha:
        pixels = torch.cat([pixels, _alpha(picture, pixels)])
    return pixels.to(device)
