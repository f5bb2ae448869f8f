"""`SideMatchPrior`, an exact entropy model for any grid of VQ indices."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, cast, overload

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.devices.transfer import as_tensor
from smvq_torch._runtime.loading import load
from smvq_torch.errors import IndicesError, ModelError, OptionError, StreamError, TrainingError, named
from smvq_torch.nn import prior_streams, symbol_order
from smvq_torch.nn.arguments import (
    check_count,
    check_flag,
    check_key,
    check_number,
    dense,
    describe,
    is_integer_tensor,
    listed_streams,
)
from smvq_torch.nn.derived import derived
from smvq_torch.prior.context import IN_PICTURE, IN_VIDEO, Grids
from smvq_torch.prior.integer import MOST_HIDDEN, TILE, IntegerPrior, integer_copy
from smvq_torch.prior.mixed_grids import MixedGrids
from smvq_torch.prior.network import HIDDEN, Design, PriorNetwork, principal_components, similar_order
from smvq_torch.prior.protocol import AUTO_DECODER, CODERS, PriorCoder
from smvq_torch.side_match.torch.search import rows_at_once

MOST_CODEWORDS = 1 << 18
_MOST_UNGROUPED = 1024  # a larger codebook is cut into groups
_LEAST_MEMBERS = 64  # of a group
_SIDE = 32  # rows and columns that have positions of their own
_INDICES_AT_ONCE = 1 << 12
_FINGERPRINT_BYTES = 4
_UNKNOWN = -1  # an index that `sample` fills
GridsLike = Tensor | np.ndarray | Sequence[Tensor | np.ndarray]  # a batch, or a list of grids of any sizes


class _Exact(NamedTuple):
    """The integer copy of a prior, and the fingerprint by which its streams name it."""

    prior: IntegerPrior
    fingerprint: bytes


def design_of(size: int, frames: bool, hidden: Sequence[int]) -> Design:
    """Return the design of a `SideMatchPrior`. A large codebook gets groups of about the root of its size."""
    members = 1
    if size > _MOST_UNGROUPED:
        index_bits = (size - 1).bit_length()
        members = max(1 << (index_bits // 2), _LEAST_MEMBERS)
    offsets = IN_VIDEO if frames else IN_PICTURE
    return Design(size, offsets, side=_SIDE, members=members, hidden=(hidden[0], hidden[1]))


def _check_hidden(hidden: tuple[int, int]) -> list[int]:
    if isinstance(hidden, Sequence):
        sizes = [check_count("hidden", size, most=MOST_HIDDEN) for size in hidden]
        if len(sizes) == 2 and all(size % TILE == 0 for size in sizes):
            return sizes
    raise OptionError(f"hidden must be two multiples of {TILE}, not {hidden!r}")


def _bit_features(size: int) -> Tensor:
    """Return the bits of each index as features of ±1/4."""
    places = torch.arange((size - 1).bit_length())
    bits = (torch.arange(size)[:, None] >> places) & 1
    return bits / 2 - 0.25


def _keyed(fingerprint: bytes, key: bytes) -> bytes:
    """Return the fingerprint that streams under this key have."""
    if not key:
        return fingerprint
    return hashlib.sha256(fingerprint + key).digest()[:_FINGERPRINT_BYTES]


def _drawn(logits: Tensor, temperature: float, generator: torch.Generator | None) -> Tensor:
    """Return a symbol for each row of logits."""
    if not temperature:
        return logits.argmax(1)
    deficits = (logits - logits.amax(1, keepdim=True)).to(working_device(logits.device))
    weights = (deficits.double() / temperature).exp()
    if generator is not None:
        if working_device(generator.device) != generator.device:  # such a device may have no float64
            weights = weights.float()
        weights = weights.to(generator.device)
    return torch.multinomial(weights, 1, generator=generator)[:, 0].to(logits.device)


class SideMatchPrior(nn.Module):
    """A learned side match: a small network that gives each codeword a probability, from the indices around it.

    It compresses the indices of any VQ model without loss. `compress` and `decompress` run an integer copy of the
    network, so the bytes are the same on every device, backend, batch size and thread count. It is an ordinary module:
    it travels in its `state_dict`, and trains under DDP, `torch.compile` and autocast.

    Args:
        codebook_size: N, up to 2**18. Over 1024, an index is coded as its group and then its place in the group.
        codebook: The codewords, (N, ...). They start the embeddings and form the groups, so less data is needed.
        frames: Whether grids are video, (T, H, W). Then the last eight frames count too.
        hidden: The sizes of the two hidden layers, each a multiple of 16 up to 1024.

    Attributes:
        history: The bits for an index in each epoch of the last `fit`: `training`, `held-out` if any part was, and
            `counts`. The last is what smoothed counts take on the held-out part, or without one on the training data.

    Raises:
        OptionError: An argument is out of range, or the codebook has another size.

    Example:
        >>> indices = torch.arange(12).expand(8, 12, 12)
        >>> prior = SideMatchPrior(16).fit(indices, epochs=8, progress=False)
        >>> streams = prior.compress(indices)
        >>> torch.equal(prior.decompress(streams), indices), len(streams[0]) < 16
        (True, True)
    """

    symbol_of: Tensor  # each index's number in the network, in which similar codewords share a group
    symbol_digits: Tensor  # the same numbers, in a form that an average of models keeps

    def __init__(
        self,
        codebook_size: int = 1024,
        codebook: Tensor | np.ndarray | None = None,
        frames: bool = False,
        *,
        hidden: tuple[int, int] = HIDDEN,
    ) -> None:
        super().__init__()
        self.codebook_size = check_count("codebook_size", codebook_size, most=MOST_CODEWORDS)
        self.frames = check_flag("frames", frames)
        self.history: list[dict[str, float]] = []
        design = design_of(self.codebook_size, frames, _check_hidden(hidden))
        self.network = PriorNetwork(design)
        self.register_buffer("symbol_of", torch.arange(self.codebook_size))
        self._record_order()
        if codebook is not None:
            self.start_from(codebook)
        elif design.members > 1:  # so large a codebook is often a product of small ones, as in FSQ and LFQ
            self.network.start_from(_bit_features(self.codebook_size))

    def _record_order(self) -> None:
        """Write `symbol_of` into its digits, after a change."""
        self.register_buffer("symbol_digits", symbol_order.to_digits(self.symbol_of), persistent=False)

    def order(self) -> Tensor:
        """Return `symbol_of`, mended if an average of models has rounded it."""
        return symbol_order.mended(self.symbol_of, self.symbol_digits)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move or cast the module. `symbol_of` stays int64, also under `type`, which casts integers too."""
        symbol_of = self.symbol_of
        super()._apply(function, recurse)
        if self.symbol_of.dtype != symbol_of.dtype:
            self.symbol_of = symbol_of.to(self.symbol_of.device)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Save the buffer itself, as callers who write to a state dict expect, but mend it first."""
        if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
            with torch.inference_mode():  # it may have been made in that mode
                self.symbol_of.copy_(self.order())
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *others)
        if f"{prefix}symbol_of" in state_dict:
            self.symbol_of = self.symbol_of.long()  # `assign=True` takes the saved type
            self._record_order()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Those of earlier releases lack the digits."""
        super().__setstate__(state)
        if not hasattr(self, "symbol_digits"):
            self._record_order()

    def extra_repr(self) -> str:
        return f"codebook_size={self.codebook_size}, frames={self.frames}"

    @torch.no_grad()
    def start_from(self, codebook: Tensor | np.ndarray) -> None:
        """Start the embeddings and the groups from these codewords, (N, ...)."""
        words = torch.from_numpy(codebook.astype(np.float64)) if isinstance(codebook, np.ndarray) else codebook
        if not isinstance(words, Tensor) or words.shape[:1] != (self.codebook_size,) or not words.numel():
            raise OptionError(f"the codebook must be a tensor ({self.codebook_size}, ...), not {describe(codebook)}")
        if self.symbol_of.is_meta:  # there are no weights to start, until they are loaded
            return
        if words.is_meta:
            raise OptionError("the codebook is on the meta device, which holds no data")
        words = dense(words)
        if not words.isfinite().all():
            raise OptionError("the codebook holds NaN or infinity")
        features = principal_components(words)
        index_of = similar_order(features, self.network.design.members)
        self.symbol_of.copy_(index_of.argsort())
        self._record_order()
        self.network.start_from(features[index_of])

    @property
    def _grid_dimensions(self) -> int:
        return 3 if self.frames else 2

    def _checked(self, indices: object, name: str = "indices", is_batch: bool = True, least: int = 0) -> Tensor:
        """Return the indices as int64 on the module's device. This waits for a GPU once, but not while compiling."""
        axes = ["N"] if is_batch else []
        axes += ["T", "H", "W"] if self.frames else ["H", "W"]
        is_integer_array = isinstance(indices, np.ndarray) and indices.dtype.kind in "iu"
        is_integers = is_integer_array or is_integer_tensor(indices)
        array = cast(Tensor | np.ndarray, indices)
        if not is_integers or array.ndim != len(axes) or 0 in array.shape[-self._grid_dimensions :]:
            raise IndicesError(f"{name} must be integers ({', '.join(axes)}), not {describe(indices)}")
        if isinstance(array, np.ndarray):
            wide = torch.from_numpy(array.astype(np.int64, order="C"))
        else:
            wide = array = dense(array)
        wide = wide.to(self.symbol_of.device, torch.int64)
        if torch.compiler.is_compiling():
            return wide
        is_wrong = (wide < least) | (wide >= self.codebook_size)
        if is_wrong.any():
            at = tuple(is_wrong.nonzero()[0].tolist())
            last = self.codebook_size - 1
            raise IndicesError(f"{name}{list(at)} is {array[at].item()}, and must be from {least} to {last}")
        return wide

    def _batches(self, grids: GridsLike, name: str = "indices") -> list[Tensor]:
        """Return a batch, or a list of grids, as checked batches of the network's symbols, (n, T, H, W).

        They lie on the device that codes and trains for the module.
        """
        if not isinstance(grids, list | tuple):
            batches = [self._checked(grids, name)]
        else:
            batches = [self._checked(grid, f"{name}[{k}]", is_batch=False)[None] for k, grid in enumerate(grids)]
        symbol_of = self.order()
        device = working_device(symbol_of.device)
        return [symbol_of[batch if self.frames else batch[:, None]].to(device) for batch in batches if len(batch)]

    def _mixed_grids(self, grids: GridsLike, name: str) -> MixedGrids:
        batches = self._batches(grids, name)
        if not batches:
            raise TrainingError(f"there are no grids in {name} to fit the prior to")
        design = self.network.design
        return MixedGrids(batches, design.offsets, missing=self.codebook_size, side=design.side)

    def _symbols(self, indices: Tensor) -> Tensor:
        """Return the network's numbers for these indices, (N, T, H, W). A picture is one frame."""
        if not self.frames:
            indices = indices[:, None]
        return self.order()[indices]

    def grids(self, indices: Tensor) -> Grids:
        """Return the grids that the network reads, for int64 indices that are known to be in range."""
        design = self.network.design
        return Grids(self._symbols(indices), design.offsets, missing=self.codebook_size, side=design.side)

    def unchecked_bits(self, indices: Tensor) -> Tensor:
        """Return what `forward` does, for int64 indices that are known to be in range."""
        grids = self.grids(indices)
        places = grids.places(torch.arange(indices.numel(), device=indices.device))
        is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()  # a graph would fix the number of parts
        parts = [places] if is_recorded else places.split(_INDICES_AT_ONCE)
        bits = []
        for part in parts:
            neighbours, position = grids.inputs(part)
            bits.append(self.network(neighbours, position, grids.flat[part]))
        return torch.cat(bits).view(indices.shape)

    def forward(self, indices: Tensor | np.ndarray) -> Tensor:
        """Return each index's code length. Their sum is what `compress` takes, to within 1% and a few fixed bytes.

        Args:
            indices: Integers of any width, (N, H, W), or with `frames` (N, T, H, W).

        Returns:
            Bits, float and of the same shape, with gradients to the prior. Their mean is the loss to train it by.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
        """
        return self.unchecked_bits(self._checked(indices))

    def logits(self, indices: Tensor | np.ndarray) -> Tensor:
        """Return the log-probability of every codeword at every place, given the indices before that place.

        Args:
            indices: As for `forward`.

        Returns:
            Nats, in the shape of `indices` with a last dimension of `codebook_size`, in your own numbering. They are
            floats with gradients, so they are not the same bits on every machine.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
        """
        checked = self._checked(indices)
        grids = self.grids(checked)
        places = grids.places(torch.arange(checked.numel(), device=checked.device))
        symbol_of = self.order()
        parts = places.split(rows_at_once(self.codebook_size, places.device))
        logits = [self.network.log_probabilities(*grids.inputs(part))[:, symbol_of] for part in parts]
        return torch.cat(logits).view(*checked.shape, self.codebook_size)

    @torch.no_grad()
    def sample(
        self, indices: Tensor | np.ndarray, temperature: float = 1.0, generator: torch.Generator | None = None
    ) -> Tensor:
        """Fill each -1 with an index drawn from the prior, wave by wave. It sees only the neighbours before it.

        Args:
            indices: As for `forward`, with -1 for each index to fill.
            temperature: What the logits are divided by. At 0, each place gets its likeliest index.
            generator: The source of random numbers, on any device.

        Returns:
            A filled copy, int64, on the module's device.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
            OptionError: The temperature is negative.
        """
        temperature = check_number("temperature", temperature)
        checked = self._checked(indices, least=_UNKNOWN)
        is_unknown = checked.flatten() == _UNKNOWN
        grids = self.grids(checked.clamp_min(0))
        for wave in grids.waves():
            places = grids.places(wave[is_unknown[wave]])
            for part in places.split(rows_at_once(self.codebook_size, places.device)):
                logits = self.network.log_probabilities(*grids.inputs(part))
                grids.flat[part] = _drawn(logits, temperature, generator)
        return self.order().argsort()[grids.indices()].view(checked.shape)

    def fit(
        self,
        indices: GridsLike,
        *,
        validation: GridsLike | None = None,
        epochs: int = 40,
        held_out: float = 0.1,
        seed: int = 0,
        shared: bool | None = None,
        progress: bool = True,
    ) -> Self:
        """Train on these grids, until the rate of a held-out part stops falling.

        It starts from smoothed counts of the indices, and keeps to those if context gains nothing on that part. A
        module on CUDA trains there, and any other on the CPU.

        Args:
            indices: As for `forward`, or a list of grids of any sizes. Do not pad them: the padding would be learned.
            validation: Grids that decide when to stop, in place of a held-out share. They are never trained on.
            epochs: The most epochs. One is one pass, but at least 25 and at most 500 steps of 512 indices.
            held_out: The share of the indices that decides when to stop, and is trained on last. It is whole grids, or
                where they are too few, the end of each grid's longest axis. With 0, all epochs run.
            seed: The seed of every random choice.
            shared: Under `torch.distributed`, each process passes its own grids, and all get the same prior. With
                False it trains in this process alone.
            progress: Show a progress bar.

        Returns:
            The module itself.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
            OptionError: An argument is out of range.
            TrainingError: There are no grids.
        """
        from smvq_torch.prior.fitting import fit

        epochs = check_count("epochs", epochs)
        held_out = check_number("held_out", held_out, under=1)
        seed = check_count("seed", seed, least=0)
        grids = self._mixed_grids(indices, "indices")
        others = None if validation is None else self._mixed_grids(validation, "validation")
        is_shared = distributed.active() and shared is not False
        if is_shared and distributed.rank() > 0:
            progress = False
        self.history = fit(
            self.network,
            grids,
            others,
            epochs=epochs,
            held_out=held_out,
            seed=seed,
            shared=is_shared,
            progress=progress,
        )
        return self

    def exact(self) -> _Exact:
        """Return the integer copy of the present weights, and its fingerprint."""
        weights = self.network.weights()
        symbol_of = self.order()

        def make() -> _Exact:
            prior = integer_copy(self.network.design, weights.items())
            symbols = symbol_of.cpu().numpy()
            if not np.array_equal(np.sort(symbols), np.arange(self.codebook_size)):
                raise ModelError("the prior's symbol_of is no permutation of its indices")
            digest = hashlib.sha256(prior.model.full_hash + symbols.astype("<u4").tobytes()).digest()
            return _Exact(prior, digest[:_FINGERPRINT_BYTES])

        return derived(self, "exact", [symbol_of, *weights.values()], make)

    def _coder(self, prior: IntegerPrior, backend: str, decoding: bool = False) -> PriorCoder:
        device = working_device(self.symbol_of.device)
        if backend not in ("auto", *CODERS):
            raise OptionError(f"the prior's backend must be one of auto, {', '.join(CODERS)}, not {backend!r}")
        if backend == "auto" and decoding:
            backend = AUTO_DECODER
        elif backend == "auto":
            backend = "numba" if device == CPU else "torch"
        coder_class = load(CODERS[backend])
        return coder_class(prior, device)

    @torch.no_grad()
    def compress(self, indices: GridsLike, *, backend: str = "auto", key: bytes | str = b"") -> list[bytes]:
        """Write a stream for each grid. Any grid comes back exactly, however unlike those that it was trained on.

        Args:
            indices: As for `forward`, or a list of grids of any sizes.
            backend: "numba" or "torch". "auto" is numba on a CPU. Both give the same bytes.
            key: Bytes that `decompress` must be given too, such as a hash of the codebook. They add nothing to a
                stream. A string stands for its UTF-8.

        Returns:
            A stream for each grid.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
            ModelError: The weights are not finite, or too large for the integer copy.
            LimitError: A grid has over 2**28 indices.
        """
        key = check_key(key)
        grids = [grid for batch in self._batches(indices) for grid in batch.unbind()]
        prior, fingerprint = self.exact()
        fingerprint = _keyed(fingerprint, key)
        shapes = [tuple(grid.shape[-self._grid_dimensions :]) for grid in grids]
        for shape in set(shapes):
            prior_streams.check_size(shape)
        codes = self._coder(prior, backend).encode(grids)
        return [prior_streams.pack(shape, code, fingerprint) for shape, code in zip(shapes, codes, strict=True)]

    def _unpack(
        self, streams: object, fingerprint: bytes, max_indices: int, stack: bool
    ) -> tuple[list[tuple[int, ...]], list[bytes]]:
        """Return the streams' shapes, and their codes."""
        shapes: list[tuple[int, ...]] = []
        codes: list[bytes] = []
        for number, data in enumerate(listed_streams(streams)):
            with named(f"stream {number}"):
                shape, code = prior_streams.unpack(
                    data,
                    dimensions=self._grid_dimensions,
                    codebook_size=self.codebook_size,
                    fingerprint=fingerprint,
                    max_indices=max_indices,
                )
                if stack and shapes and shape != shapes[0]:
                    raise StreamError("its shape differs from the first stream's; pass stack=False to get a list")
            shapes.append(shape)
            codes.append(code)
        return shapes, codes

    @overload
    def decompress(
        self,
        streams: bytes | Iterable[bytes],
        *,
        backend: str = ...,
        key: bytes | str = ...,
        max_indices: int | None = ...,
        stack: Literal[False],
    ) -> list[Tensor]: ...

    @overload
    def decompress(
        self,
        streams: bytes | Iterable[bytes],
        *,
        backend: str = ...,
        key: bytes | str = ...,
        max_indices: int | None = ...,
        stack: Literal[True] = ...,
    ) -> Tensor: ...

    @torch.no_grad()
    def decompress(
        self,
        streams: bytes | Iterable[bytes],
        *,
        backend: str = "auto",
        key: bytes | str = b"",
        max_indices: int | None = None,
        stack: bool = True,
    ) -> Tensor | list[Tensor]:
        """Decode what `compress` wrote, on any device.

        Args:
            streams: One stream or several.
            backend: "numba" or "torch". "auto" is numba, on the CPU, which is the faster even beside a GPU.
            key: The one that `compress` was given.
            max_indices: Lowers the limit of 2**28 indices for a stream. Do that for strangers' streams, since a short
                one can hold a huge grid.
            stack: Return one tensor, for which the grids must have one shape. With False, return a list.

        Returns:
            The indices, int64, on the module's device.

        Raises:
            StreamError: A stream is damaged, or their shapes differ and `stack` is set.
            ModelError: A stream was made with another prior or key.
            LimitError: A stream claims more indices than the limit.
        """
        key = check_key(key)
        prior, fingerprint = self.exact()
        limit = prior_streams.MOST_INDICES
        if max_indices is not None:
            limit = check_count("max_indices", max_indices, most=limit)
        shapes, codes = self._unpack(streams, _keyed(fingerprint, key), limit, check_flag("stack", stack))
        with_frames = [(shape[0] if self.frames else 1, shape[-2], shape[-1]) for shape in shapes]
        coder = self._coder(prior, backend, decoding=True)
        decoded = [as_tensor(grid) for grid in coder.decode(codes, with_frames)]
        if not decoded:
            return self.symbol_of.new_empty(0, *[0] * self._grid_dimensions) if stack else []
        device = self.symbol_of.device
        symbols = torch.cat([grid.flatten() for grid in decoded]).to(device, torch.int64)
        index_of = torch.empty_like(self.symbol_of)
        index_of[self.order()] = torch.arange(self.codebook_size, device=device)
        indices = index_of[symbols]
        if stack:
            return indices.view(-1, *shapes[0])
        parts = indices.split([grid.numel() for grid in decoded])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
