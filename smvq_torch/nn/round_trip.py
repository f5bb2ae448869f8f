"""`RoundTrip`, which puts any of our codecs inside a network."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from smvq_torch.api import create_codec
from smvq_torch.codec import Codec
from smvq_torch.errors import OptionError
from smvq_torch.images.picture import to_bytes, to_floats
from smvq_torch.nn.arguments import check_batch
from smvq_torch.registry import DEFAULT_METHOD


class _TracedCall(torch.autograd.Function):
    """Makes `torch.jit.trace` record a call of a Python function, and not keep its result as a constant."""

    @staticmethod
    def forward(context: Any, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(x)


class RoundTrip(nn.Module):
    """Encodes a batch to real streams and decodes it again. Gradients pass straight through.

    It has no state, and works on its input's device.

    Args:
        method: Any method's name.
        **options: Those of `create_codec`, but for `device`.

    Raises:
        OptionError: The method or an option is unknown, or out of range.

    Example:
        >>> x = torch.rand(2, 3, 32, 32, requires_grad=True)
        >>> RoundTrip("learned", quality=40)(x).sum().backward()
        >>> bool((x.grad == 1).all())
        True
    """

    def __init__(self, method: str = DEFAULT_METHOD, **options: Any) -> None:
        super().__init__()
        if "device" in options:
            raise OptionError("RoundTrip takes no device, since it works on its input's")
        self._held = [create_codec(method, **options)]  # in a list, so that no state dict holds its model

    @property
    def codec(self) -> Codec[Any]:
        return self._held[0]

    def extra_repr(self) -> str:
        return f"{self.codec.method.name!r}, {self.codec.extra_repr()}"

    def _decoded(self, x: Tensor) -> Tensor:
        codec = self.codec
        if codec.backend != "numba":  # which runs on the CPU only
            codec = codec.to(x.device)
        pictures = codec(to_bytes(x))
        batch = torch.stack(pictures).to(x.device)
        return to_floats(batch, x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Put a batch through the codec.

        Args:
            x: float (N, C, H, W), from 0 to 1. Clamp a network's output first.

        Returns:
            The decoded batch, like `x`.

        Raises:
            ImageError: `x` has a wrong shape or type, or values out of range.
        """
        x = check_batch(x)
        if not x.numel():
            return x
        if torch.compiler.is_compiling():
            decoded = torch.compiler.disable(self._decoded)(x.detach())
        elif torch.jit.is_tracing():
            decoded = _TracedCall.apply(self._decoded, x.detach())
        else:
            decoded = self._decoded(x.detach())
        return decoded + (x - x.detach())
