"""Compression artefacts as an augmentation: our counterpart of torchvision's `v2.JPEG`."""

from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch.api import create_codec
from smvq_torch.codec import Codec
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture, to_floats
from smvq_torch.images.pillow import to_pillow
from smvq_torch.registry import DEFAULT_METHOD


def _round_trip(codec: Codec[Any], images: Images) -> list[Picture]:
    """Encode and decode images, without turning them upright, so that boxes and masks still fit.

    A lossy codec does not see their alpha, so that it codes the colours under it too.
    """
    pictures = as_pictures(images, codec.max_pixels, upright=False, exact=codec.exact)
    if codec.exact:
        return codec.decode_pictures(codec.encode(pictures))
    decoded = codec.decode_pictures(codec.encode([picture._replace(alpha=None) for picture in pictures]))
    return [picture._replace(alpha=source.alpha) for picture, source in zip(decoded, pictures, strict=True)]


class SMVQ(v2.Transform):
    """A transform that encodes and decodes each image or video frame, as torchvision's `v2.JPEG` does.

    It takes PIL images, and (..., C, H, W) tensors of uint8 or of floats from 0 to 1. They keep their type, dtype and
    device. Masks, boxes and labels pass through, and geometry never changes.

    Args:
        quality: A number, or a (least, most) pair to draw from at each call.
        method: A name that `smvq methods` lists.
        **options: Those of `create_codec`.

    Raises:
        SmvqError: Any error of `create_codec`.

    Example:
        >>> SMVQ(quality=(20, 80))(torch.rand(3, 32, 32)).dtype
        torch.float32
    """

    def __init__(
        self, quality: int | Sequence[int] | None = None, *, method: str = DEFAULT_METHOD, **options: Any
    ) -> None:
        super().__init__()
        ends: list[Any] = list(quality) if isinstance(quality, Sequence) else [quality, quality]
        for end in ends:
            end_option: dict[str, Any] = {} if end is None else {"quality": end}
            codec = create_codec(method, **options, **end_option)  # so that a wrong option raises now
        is_range = len(ends) == 2 and None not in ends and ends[0] <= ends[1]
        if quality is not None and not is_range:
            raise OptionError(f"quality must be a number or a (least, most) pair, not {quality!r}")
        self.method = method
        self.quality = None if quality is None else (int(ends[0]), int(ends[1]))
        self._options = options
        if options.get("model") is not None:
            self._options = options | {"model": codec.model}  # so that its file is read only once

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        if self.quality is None:
            return {}
        least, most = self.quality
        return {"quality": int(torch.randint(least, most + 1, size=(), device=CPU))}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, tv_tensors.TVTensor) and not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        options: dict[str, Any] = {"device": getattr(inpt, "device", None)} | self._options | params
        codec = create_codec(self.method, **options)
        if isinstance(inpt, Image.Image):
            return to_pillow(_round_trip(codec, inpt)[0])
        if inpt.ndim < 3:
            raise ImageError(f"its shape is {tuple(inpt.shape)}, and should be (..., C, H, W)")
        if not inpt.numel():
            return inpt
        images = inpt.as_subclass(torch.Tensor).reshape(-1, *inpt.shape[-3:])
        decoded = [picture.tensor() for picture in _round_trip(codec, images)]
        decoded = [image if image.dtype == inpt.dtype else to_floats(image, inpt.dtype) for image in decoded]
        result = torch.stack(decoded).view(inpt.shape).to(inpt.device)
        return tv_tensors.wrap(result, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else result
