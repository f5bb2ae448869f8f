"""Our methods as models that CompressAI's code can drive, and its own models with streams that decode anywhere.

`CompressionModel` works without CompressAI.

    python -m smvq_torch.integrations.compressai eval_model|bench ARGUMENTS

runs that command of CompressAI's with our methods registered.
"""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import usable_device
from smvq_torch.api import create_codec
from smvq_torch.bitstream import container
from smvq_torch.codec import Codec
from smvq_torch.errors import ImageError, ModelError
from smvq_torch.images.batch import as_pictures
from smvq_torch.images.picture import to_floats
from smvq_torch.integrations.portable import portable
from smvq_torch.models.store import parse_model
from smvq_torch.registry import DEFAULT_METHOD, find_method

__all__ = ["CompressionModel", "portable", "register"]


class CompressionModel(nn.Module):
    """Any method, with the interface of CompressAI's models. Nothing here has a gradient: it runs the real codec.

    Args:
        method: A name that `smvq methods` lists.
        **options: Those of `create_codec`. `tune` is "psnr" unless given, since baselines are read in PSNR.

    Raises:
        SmvqError: Any error of `create_codec`.

    Example:
        >>> model = CompressionModel("smvq")
        >>> model.decompress(**model.compress(torch.rand(1, 3, 20, 30)))["x_hat"].shape
        torch.Size([1, 3, 20, 30])
    """

    def __init__(self, method: str = DEFAULT_METHOD, **options: Any) -> None:
        super().__init__()
        # Evaluation code asks the first parameter for the device.
        anchor = torch.zeros(1, dtype=torch.float32, device=usable_device(options.get("device")))
        self.anchor = nn.Parameter(anchor, requires_grad=False)
        if "tune" in find_method(method).defaults and options.get("tune") is None:
            options["tune"] = "psnr"
        self._held = [create_codec(method, **options)]  # in a list, since its state is saved as part of ours

    @property
    def codec(self) -> Codec[Any]:
        return self._held[0].to(self.anchor.device)

    def compress(self, x: Tensor) -> dict[str, Any]:
        """Encode a batch.

        Args:
            x: float (N, C, H, W), from 0 to 1, of any size.

        Returns:
            "shape", and "strings", of which `[0][n]` is image n's whole stream, header and checksum included.

        Raises:
            ImageError: `x` has a wrong shape or range.
        """
        if not isinstance(x, Tensor) or x.ndim != 4 or not len(x):
            raise ImageError(f"x must be an (N, C, H, W) tensor, not {getattr(x, 'shape', type(x).__name__)}")
        return {"strings": [self.codec.encode(x)], "shape": x.shape[-2:]}

    def decompress(self, strings: Sequence[Sequence[bytes]], shape: Sequence[int]) -> dict[str, Tensor]:
        """Decode what `compress` gave.

        Args:
            strings: Its "strings".
            shape: Not used, since streams know their own size.

        Returns:
            "x_hat": float (N, C, H, W).

        Raises:
            StreamError: A stream is damaged.
        """
        return {"x_hat": to_floats(torch.stack(self.codec.decode(strings[0])), self.anchor.dtype)}

    def forward(self, x: Tensor) -> dict[str, Any]:
        """Encode and decode a batch, and give the likelihoods from which CompressAI works out a rate.

        Args:
            x: float (N, C, H, W), from 0 to 1, of any size.

        Returns:
            "x_hat", and two "likelihoods", each (N, 1, 1, most) and padded with ones. "symbols" holds the probability
            under which each symbol was coded. "container" holds 1/256 for each other byte of the stream: the header,
            the checksum, alpha, and the entropy coder's last state.

        Raises:
            ImageError: `x` has a wrong shape or range.
        """
        codec = self.codec
        compressed = self.compress(x)
        backend = codec.kernels()
        symbols = []
        others = []
        for picture, data in zip(
            as_pictures(x, codec.max_pixels, exact=codec.exact), compressed["strings"][0], strict=True
        ):
            stream = container.unpack(data)
            symbols.append(codec.probabilities(backend, picture.pixels, stream))
            others.append(np.full(len(data) - codec.symbol_bytes(stream), 1 / 256))
        likelihoods = {
            name: nn.utils.rnn.pad_sequence([torch.from_numpy(row) for row in rows], True, 1.0)[:, None, None]
            .float()
            .to(x.device)
            for name, rows in (("symbols", symbols), ("container", others))
        }
        return self.decompress(compressed["strings"], compressed["shape"]) | {"likelihoods": likelihoods}

    def update(self, scale_table: Any = None, force: bool = False, update_quantiles: bool = False) -> bool:
        """Rebuild the code tables, which are never out of date.

        Args:
            scale_table: Not used.
            force: Rebuild them all the same.
            update_quantiles: Not used.

        Returns:
            Whether they were rebuilt.
        """
        if force:
            self.set_extra_state(self.get_extra_state())
        return force

    def aux_loss(self) -> Tensor:
        """Zero, since there are no quantiles to fit."""
        return self.anchor.new_zeros(())

    def get_extra_state(self) -> Tensor:
        """The method and its options as JSON, a zero byte, and the model's file."""
        codec = self._held[0]
        settings = json.dumps({"method": codec.method.name, "options": codec.options}).encode()
        return torch.frombuffer(bytearray(settings + b"\0" + codec.model.to_bytes()), dtype=torch.uint8)

    def set_extra_state(self, state: Any) -> None:
        try:
            text, _, model = state.cpu().numpy().tobytes().partition(b"\0")
            method, options = (json.loads(text)[key] for key in ("method", "options"))
        except (AttributeError, ValueError, KeyError, TypeError):
            raise ModelError("the state dict is damaged: it names no method and options") from None
        if "fast_decode" in options:  # which is null for off
            options["fast_decode"] = bool(options["fast_decode"])
        kept: dict[str, Any] = {"backend": self._held[0].backend, "max_pixels": self._held[0].max_pixels}
        self._held = [create_codec(method, model=parse_model(model, "the state dict's model"), **kept, **options)]

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Any]) -> "CompressionModel":
        """Restore a model, with its method and options.

        Args:
            state_dict: What its `state_dict()` gave.

        Raises:
            ModelError: That is damaged, or of another kind of model.
        """
        if "_extra_state" not in state_dict:
            raise ModelError("the state dict is not that of an smvq CompressionModel")
        model = cls("vq")
        model.load_state_dict(state_dict)
        return model

    def extra_repr(self) -> str:
        return f"{self._held[0].method.name!r}, {self._held[0].extra_repr()}"


def register() -> None:
    """Put our methods in CompressAI's zoo, as "smvq-learned", "smvq-prior-vq" and so on, and in its `bench`.

    Each takes qualities from 1 to 8. `learned` is tuned for the metric that is asked for, "mse" or "ms-ssim".

    Raises:
        OptionError: CompressAI is not installed.

    Example:
        >>> import importlib.util
        >>> importlib.util.find_spec("compressai") and register()
    """
    from smvq_torch.integrations import compressai_zoo

    compressai_zoo.register(CompressionModel)


if __name__ == "__main__":
    from smvq_torch.integrations import compressai_zoo

    compressai_zoo.run_command(CompressionModel, sys.argv[1:])
