"""`portable`, which gives the models of CompressAI's image zoo streams that decode on every machine."""

import hashlib
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import working_device
from smvq_torch._runtime.limits import check_size
from smvq_torch.entropy import Categorical, Decoder, Encoder, Gaussian, Laplace, wavefronts
from smvq_torch.entropy.models.distribution import Distribution
from smvq_torch.entropy.networks.exact import ExactNetwork, frozen_copy
from smvq_torch.errors import ImageError, ModelError, StreamError

HASH_BYTES = 4
LEAST_PROBABILITY = 2.0**-16  # of a symbol in a bottleneck's table, as in CompressAI
MOST_TABLE_RADIUS = 2048
_SIDE_MULTIPLE = 64  # of a picture, for a model with a hyperprior
_LATENT_SIDE = 16  # the pixels that a latent stands for, each way
_BYTES = bytes | bytearray | memoryview
_FOR_OTHERS = (
    "portable knows the architectures of CompressAI's image zoo, and {} is none of them. Put smvq_torch.entropy.exact "
    "around each network that gives the entropy coder its parameters, and code with entropy.Encoder; the guide "
    '"Your own entropy model" shows that on a checkerboard model'
)
# Codes a batch's symbols, which the encoder has and the decoder is given None for. Takes each picture's distribution.
Code = Callable[[Tensor | None, Sequence[Distribution]], Tensor]


class _BottleneckTables(nn.Module):
    """An `EntropyBottleneck`'s density as a row of logits for each channel, whose last symbol is an escape."""

    def __init__(self, bottleneck: Any) -> None:
        super().__init__()
        self.bottleneck = frozen_copy(bottleneck).cpu().double()

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the logits, and each channel's first and last symbol, counted from its median."""
        low, median, high = self.bottleneck.quantiles.unbind(2)
        first = -(median - low).ceil().clamp(0, MOST_TABLE_RADIUS)
        last = (high - median).ceil().clamp(0, MOST_TABLE_RADIUS)
        edges = first + torch.arange(int((last - first).max()) + 2, device="cpu")
        edges = median + edges.minimum(last + 1) - 0.5
        below = self.bottleneck._logits_cumulative(edges[:, None], stop_gradient=True)[:, 0].sigmoid()
        outside = below[:, :1] + (1 - below[:, -1:])
        logits = torch.cat([below.diff(), outside], 1).clamp_min(LEAST_PROBABILITY).log()
        logits[:, :-1].masked_fill_(edges.diff() == 0, -torch.inf)  # past this channel's last symbol
        return logits, first.long(), last.long()


class _Context(nn.Module):
    """A masked convolution at the positions of one wave, and then the network that gives their scales and means."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        convolution = frozen_copy(model.context_prediction).cpu()
        mask = convolution.mask.any(0).any(0)
        taps = (convolution.weight * convolution.mask)[:, :, mask]
        self.weight = nn.Parameter(taps.mT.flatten(1), requires_grad=False)
        self.bias = convolution.bias
        self.entropy_parameters = frozen_copy(model.entropy_parameters)

    def forward(self, neighbours: Tensor, hyper: Tensor) -> Tensor:
        """(N, positions, taps, M) and (N, positions, 2 M) -> (N, positions, 2 M)."""
        features = torch.cat([hyper, F.linear(neighbours.flatten(2), self.weight, self.bias)], 2)
        return self.entropy_parameters(features.view(-1, features.shape[2], 1, 1)).view_as(hyper)


def _hash(model: nn.Module) -> bytes:
    """A hash of the weights. It leaves out what CompressAI changes by itself: code tables, and masked weights."""
    digest = hashlib.sha256()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            values = parameter.detach().cpu()
            if name == "weight" and hasattr(module, "mask"):
                values = values * torch.as_tensor(module.mask).cpu()
            values = values + 0.0  # no zero keeps a sign
            digest.update(values.float().numpy().astype("<f4", "C").data)
    return digest.digest()[:HASH_BYTES]


def _in_channels_last(transform: nn.Module, x: Tensor) -> Tensor:
    """Run a transform in the layout in which convolutions are fastest."""
    return transform(x.contiguous(memory_format=torch.channels_last)).contiguous()


class PortableModel(nn.Module):
    """A copy of a CompressAI model, whose entropy networks are exact. `portable` makes one."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = frozen_copy(model).float()
        self.has_means = type(model).compress.__qualname__ != "ScaleHyperprior.compress"
        self.eval()
        self.update()
        self.model.register_load_state_dict_post_hook(partial(PortableModel.update, self))

    def update(self, *_: object, **__: object) -> None:
        """Build the code tables, exactly. There is no need to call it."""
        model = self.model
        self.hash = _hash(model)
        self.logits, self.first, self.last = ExactNetwork(_BottleneckTables(model.entropy_bottleneck))()
        # Copies in a dict, so that the state_dict has only the model's weights, and `to` does not move them.
        self.networks = {"hyper": ExactNetwork(frozen_copy(model.h_s))} if hasattr(model, "h_s") else {}
        if hasattr(model, "context_prediction"):
            self.networks["context"] = ExactNetwork(_Context(model))

    def forward(self, x: Tensor) -> Any:
        return self.model(x)

    @property
    def _home(self) -> torch.device:
        """The device of the model's weights."""
        return self.model.entropy_bottleneck.quantiles.device

    def _bottleneck(self, code: Code, latents: Tensor | None, count: int, size: Sequence[int]) -> Tensor:
        """Code latents under the factorised density. Returns them as the decoder gets them."""
        medians = self.model.entropy_bottleneck.quantiles[:, :, 1:2].to(working_device(self._home))
        escape = self.logits.shape[1] - 1
        values = places = None
        if latents is not None:
            values = (latents - medians).round().flatten(2).cpu().double()
            places = torch.where((values >= self.first) & (values <= self.last), values - self.first, escape)
        table = Categorical(self.logits[:, None].expand(-1, size[0] * size[1], -1))
        places = code(places, [table] * count)
        is_outlier = places == escape
        scales = (self.last - self.first + 1).expand(table.shape)
        outliers = code(None if values is None else values[is_outlier], [Laplace(scales[mask]) for mask in is_outlier])
        values = (places + self.first).masked_scatter(is_outlier, outliers)
        return values.unflatten(2, size).to(medians) + medians

    def _gaussian(self, code: Code, y: Tensor | None, scales: Tensor, means: Tensor) -> Tensor:
        scales = scales.cpu().maximum(self.model.gaussian_conditional.lower_bound_scale.bound.cpu())
        symbols = code(None if y is None else (y - means).round().cpu(), [Gaussian(own) for own in scales])
        return symbols.to(means) + means

    def _in_waves(self, code: Code, y: Tensor | None, hyper: Tensor) -> Tensor:
        network = self.networks["context"].to(hyper.device)
        mask = self.model.context_prediction.mask.any(0).any(0).to(hyper.device)
        down, across = mask.nonzero().unbind(1)
        margin = len(mask) // 2
        count, channels, height, width = hyper.shape
        hyper = hyper.permute(0, 2, 3, 1).contiguous()
        padded = hyper.new_zeros(count, height + 2 * margin, width + 2 * margin, channels // 2)
        for rows, columns in wavefronts(height, width, mask):
            neighbours = padded[:, rows[:, None] + down, columns[:, None] + across]
            scales, means = network(neighbours, hyper[:, rows, columns]).chunk(2, 2)
            wanted = None if y is None else y[:, :, rows, columns].mT
            padded[:, rows + margin, columns + margin] = self._gaussian(code, wanted, scales, means)
        return padded[:, margin:-margin, margin:-margin].permute(0, 3, 1, 2).contiguous()

    def _latents(self, code: Code, y: Tensor | None, z: Tensor | None, count: int, size: Sequence[int]) -> Tensor:
        """The steps that encoding and decoding share. Returns the latents as the decoder gets them.

        All latents lie on the working device, where these steps are exact.
        """
        if "hyper" not in self.networks:
            return self._bottleneck(code, y, count, size)
        z_hat = self._bottleneck(code, z, count, size)
        hyper = self.networks["hyper"].to(z_hat.device)(z_hat)
        if "context" in self.networks:
            return self._in_waves(code, y, hyper)
        if not self.has_means:
            return self._gaussian(code, y, hyper, torch.zeros_like(hyper))
        return self._gaussian(code, y, *hyper.chunk(2, 1))

    @torch.no_grad()
    def compress(self, x: Tensor) -> dict[str, Any]:
        """Encode a batch of (N, 3, H, W). Returns "shape", and "strings", of which `[0][n]` is picture n's stream."""
        has_hyperprior = "hyper" in self.networks
        if x.ndim != 4 or not x.numel() or (has_hyperprior and any(side % _SIDE_MULTIPLE for side in x.shape[2:])):
            raise ImageError(f"x has the shape {tuple(x.shape)}; give (N, 3, H, W), padded to a multiple of 64")
        y = _in_channels_last(self.model.g_a, x).float()
        if not y.isfinite().all():
            raise ImageError("the latents hold NaN or infinity, so the picture or the model does")
        device = working_device(self._home)
        z = None
        if has_hyperprior:
            z = self.model.h_a(y if self.has_means else y.abs()).float().to(device)
        encoders = [Encoder() for _ in x]

        def write(symbols: Tensor | None, distributions: Sequence[Distribution]) -> Tensor:
            assert symbols is not None
            parts = symbols.flatten().split([distribution.shape.numel() for distribution in distributions])
            for encoder, part, distribution in zip(encoders, parts, distributions, strict=True):
                encoder.write(part.view(distribution.shape), distribution)
            return symbols.long()

        size = (y if z is None else z).shape[2:]
        self._latents(write, y.to(device), z, len(x), size)
        return {"strings": [[self.hash + encoder.finish() for encoder in encoders]], "shape": size}

    def _checked_shape(self, shape: Sequence[int], max_pixels: int | None) -> tuple[int, int]:
        """Returns the bottleneck's rows and columns, unless the picture that they stand for is too large."""
        try:
            rows, columns = map(operator.index, shape)
        except (TypeError, ValueError):
            raise StreamError(f"shape must be two whole numbers, as compress returns it, not {shape!r}") from None
        if min(rows, columns) < 1:
            raise StreamError(f"shape must have at least one row and one column, not {shape!r}")
        side = _SIDE_MULTIPLE if "hyper" in self.networks else _LATENT_SIDE
        check_size(side * columns, side * rows, max_pixels)
        return rows, columns

    def _decoders(self, strings: Sequence[Sequence[bytes]]) -> list[Decoder]:
        streams = strings[0] if isinstance(strings, Sequence) and len(strings) == 1 else None
        if not isinstance(streams, Sequence) or not streams or not all(isinstance(own, _BYTES) for own in streams):
            raise StreamError("strings must hold one list, with each picture's bytes, as compress returns it")
        if any(stream[:HASH_BYTES] != self.hash for stream in streams):
            raise StreamError(
                "these are not the streams of this portable model: another wrote them, or they are damaged"
            )
        return [Decoder(stream[HASH_BYTES:]) for stream in streams]

    @torch.no_grad()
    def decompress_latents(
        self, strings: Sequence[Sequence[bytes]], shape: Sequence[int], *, max_pixels: int | None = None
    ) -> Tensor:
        """Decode a batch as far as the synthesis transform's input, which is the same bits on every machine."""
        size = self._checked_shape(shape, max_pixels)
        decoders = self._decoders(strings)

        def read(_: Tensor | None, distributions: Sequence[Distribution]) -> Tensor:
            parts = [decoder.read(own) for decoder, own in zip(decoders, distributions, strict=True)]
            return torch.cat(parts) if parts[0].ndim == 1 else torch.stack(parts)

        y_hat = self._latents(read, None, None, len(decoders), size)
        for decoder in decoders:
            decoder.finish()
        return y_hat.to(self._home)

    @torch.no_grad()
    def decompress(
        self, strings: Sequence[Sequence[bytes]], shape: Sequence[int], *, max_pixels: int | None = None
    ) -> dict[str, Tensor]:
        """Decode a batch. Returns "x_hat", and the latents as "y_hat". `max_pixels` is as for `smvq_torch.decode`."""
        y_hat = self.decompress_latents(strings, shape, max_pixels=max_pixels)
        return {"x_hat": _in_channels_last(self.model.g_s, y_hat).clamp_(0, 1), "y_hat": y_hat}


def portable(model: nn.Module) -> PortableModel:
    """Give a model of CompressAI's image zoo streams that decode on every machine, and decode its context in waves.

    The decoded latents are the same bits everywhere. The analysis and the synthesis stay in floating point, so another
    machine may write other bytes for a picture, and may round a decoded pixel in another way. On a device other
    than CUDA, such as `mps`, those two run there, and the exact networks on the CPU.

    Args:
        model: A `bmshj2018_factorized`, `bmshj2018_hyperprior`, `mbt2018_mean`, `mbt2018`, `cheng2020_anchor` or
            `cheng2020_attn`, or a subclass that only changes the layers. It is copied, and needs no `update`.

    Returns:
        A module with CompressAI's `compress` and `decompress`. Its streams are not CompressAI's. `decompress` also
        returns the latents, as "y_hat", and raises a `StreamError` for a damaged stream or another model's.

    Raises:
        ModelError: The model has another architecture.

    Example:
        >>> try:
        ...     portable(torch.nn.Identity())
        ... except smvq_torch.ModelError as error:
        ...     print("entropy.exact" in str(error))
        True
    """
    methods = [getattr(type(model), name, None) for name in ("forward", "compress", "decompress")]
    if any(getattr(method, "__module__", None) != "compressai.models.google" for method in methods):
        raise ModelError(_FOR_OTHERS.format(type(model).__name__))
    return PortableModel(model)
