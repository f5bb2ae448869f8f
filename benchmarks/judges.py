"""Pretrained models that judge what coding did to a picture. They come from Hugging Face."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, normalize, pil_to_tensor, resize

SHORT_SIDE, CROP, BATCH = 256, 224, 16
MEAN, DEVIATION = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


class Seen(NamedTuple):
    features: Tensor  # a row for each picture
    logits: Tensor


Judge = Callable[[Sequence[Image.Image]], Seen]


def _judge(run: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Judge:
    """The model sees a bilinear resize to 256, and the centre's 224×224."""

    @torch.inference_mode()
    def see(images: Sequence[Image.Image]) -> Seen:
        crops = torch.stack([pil_to_tensor(center_crop(resize(image, SHORT_SIDE), CROP)) for image in images])
        parts = [run(normalize(part / 255, MEAN, DEVIATION)) for part in crops.split(BATCH)]
        return Seen(*map(torch.cat, zip(*parts, strict=True)))

    return see


def resnet(depth: int) -> Judge:
    import timm

    model = timm.create_model(f"resnet{depth}.a1_in1k", pretrained=True).eval().to(memory_format=torch.channels_last)

    def run(batch: Tensor) -> tuple[Tensor, Tensor]:
        features = model.forward_features(batch.contiguous(memory_format=torch.channels_last)).mean((2, 3))
        return features, model.fc(features)

    return _judge(run)


def dinov2() -> Judge:
    """Its features are the class token and the patches' mean, as in its linear probe. It has no logits."""
    import transformers

    model = transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval()

    def run(batch: Tensor) -> tuple[Tensor, Tensor]:
        tokens = model(pixel_values=batch).last_hidden_state
        return torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1), tokens[:, 0, :0]

    return _judge(run)


def distance(seen: Seen, original: Seen) -> float:
    """The mean squared distance of the features, as a share of the original's squared length."""
    return float(((seen.features - original.features).square().sum(1) / original.features.square().sum(1)).mean())


def drift(seen: Seen, original: Seen) -> float:
    """The mean KL divergence of the model's output from its output on the original."""
    found, known = seen.logits.log_softmax(1), original.logits.log_softmax(1)
    return float((known.exp() * (known - found)).sum(1).mean())
