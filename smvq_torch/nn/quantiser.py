"""`SideMatchVQ`, a vector quantiser whose choice for a block depends on its neighbours' choices."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch.errors import ImageError, IndicesError, OptionError
from smvq_torch.nn import averages, rate
from smvq_torch.nn.arguments import (
    check_batch,
    check_count,
    check_flag,
    check_number,
    dense,
    describe,
    is_integer_tensor,
)
from smvq_torch.nn.derived import derived
from smvq_torch.nn.prior import SideMatchPrior
from smvq_torch.prior.network import at_least_float32
from smvq_torch.prior.pruning import apply_masks, unmasked
from smvq_torch.side_match.distortions import NAMED, Distortion, checked_costs, find_distortion
from smvq_torch.side_match.torch import grids
from smvq_torch.side_match.torch.ranking import DistortionRanker, ranker_for

_MOST_CODEWORDS = 1 << 20


@torch.library.custom_op("smvq_torch::find_indices", mutates_args=())
def _find_indices_op(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    """Run `find_indices` as one operation of a graph, whose loop `torch.compile` need not unroll."""
    return grids.find_indices(blocks, codebook, ranker_for(codebook, state_size, distortion))


@_find_indices_op.register_fake
def _(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    return blocks.new_empty(blocks.shape[:3], dtype=torch.int64)


def _check_sync(sync: object) -> None:
    is_group = distributed.active() and isinstance(sync, torch.distributed.ProcessGroup)
    if not isinstance(sync, bool) and not is_group:
        raise OptionError(f"sync must be True, False or a process group, not {sync!r}")


def _name_if_ours(function: Distortion) -> str | Distortion:
    """Return the name of one of our distortions, and any other function as it is."""
    for name, ours in NAMED.items():
        if ours is function:
            return name
    return function


class SideMatchVQ(nn.Module):
    """Side-match vector quantisation, for pictures and for an autoencoder's latents.

    The input is cut into blocks. A block in the top row or the left column takes its nearest codeword. For any other,
    the distortion ranks all codewords by how well they continue the codewords above it and to its left. The block takes
    the nearest of the first `state_size`, so a stream needs only its rank. Ties go to the lower index, and then to the
    lower rank.

    It trains under DDP, `torch.compile`, autocast and activation checkpointing. With one of our distortions it also
    compiles as one graph, exports and traces.

    Args:
        channels: C, the input's number of channels.
        block: b, the side of a block.
        codebook_size: N, the number of codewords.
        state_size: How many of them a block chooses from. With None it chooses from all, which is plain VQ.
        distortion: "side-match", "smooth" or "gradient" (b ≥ 2), "smooth-weighted" (b ≥ 4), or a function shaped like
            `functional.side_match`. A function gets float64 blocks, transposed for a neighbour on the left.
        commitment: The weight of the loss that draws the input towards its codewords.
        decay: If given, such as 0.99, the codebook has no gradient. In training mode it follows moving averages of its
            blocks instead, and a codeword that falls out of use is moved onto a block of the batch. The averages
            stay in float32, and leave out blocks that are not finite. A codebook that you copy in counts as trained.
        prior: Code the indices with a `SideMatchPrior`, which `loss` trains. Use it with `state_size=None`.
        rate_weight: With a prior, each block takes the codeword of least D + λR, where D is its sum of squared errors,
            R its bits, and this is λ.
        sync: Under `torch.distributed`, the processes with which `fit` and the moving averages are shared: True for
            all, False for none, or a process group. Each of them must make the same calls, or the others wait.

    Attributes:
        codebook: A parameter, (N, C, b, b).
        prior: The `SideMatchPrior`, or None.

    Raises:
        OptionError: An argument is out of range, or the distortion needs larger blocks.

    Example:
        >>> vq = SideMatchVQ(channels=8, block=2, codebook_size=256, state_size=16)
        >>> x = torch.randn(4, 8, 32, 32)
        >>> quantized, indices, loss = vq.fit(x)(x)
        >>> indices.shape, torch.equal(vq.decompress(vq.compress(x)), quantized)
        (torch.Size([4, 16, 16]), True)
    """

    usage: Tensor
    averages: Tensor
    prior: SideMatchPrior | None

    def __init__(
        self,
        channels: int = 1,
        block: int = 4,
        codebook_size: int = 256,
        state_size: int | None = 16,
        distortion: str | Distortion = "side-match",
        *,
        commitment: float = 0.25,
        decay: float | None = None,
        prior: bool = False,
        rate_weight: float = 0.0,
        sync: "bool | torch.distributed.ProcessGroup" = True,
    ) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.block = check_count("block", block)
        self.codebook_size = check_count("codebook_size", codebook_size, most=_MOST_CODEWORDS)
        if state_size is not None:
            state_size = check_count("state_size", state_size, most=self.codebook_size)
        self.state_size = state_size
        self.commitment = check_number("commitment", commitment)
        self.decay = None if decay is None else check_number("decay", decay, under=1)
        self.rate_weight = check_number("rate_weight", rate_weight)
        check_flag("prior", prior)
        if self.rate_weight and not prior:
            raise OptionError("rate_weight weighs the bits of a prior; pass prior=True with it")
        _check_sync(sync)
        self.sync = sync

        block_shape = self.channels, self.block, self.block
        function = find_distortion(distortion)
        self.distortion = _name_if_ours(function)
        if state_size is not None and isinstance(self.distortion, str):  # ours refuse blocks that are too small
            one_block = torch.zeros(1, *block_shape, device=CPU)
            checked_costs(function, one_block, one_block, finite=False)

        self.codebook = nn.Parameter(torch.randn(self.codebook_size, *block_shape), requires_grad=decay is None)
        if decay is not None:
            self.register_buffer("usage", torch.zeros(self.codebook_size))
            self._start_averages()
        self.prior = SideMatchPrior(self.codebook_size) if prior else None

    def _start_averages(self) -> None:
        codebook = unmasked(self, "codebook").detach()
        wide = at_least_float32(codebook.dtype)
        self.usage = self.usage.to(wide)
        self.register_buffer("averages", codebook.to(wide, copy=True), persistent=False)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move or cast the module. The moving averages stay in float32, since 16 bits would round their steps away."""
        if self.decay is None:
            return super()._apply(function, recurse)
        originals = {"usage": self.usage, "averages": self.averages}
        super()._apply(function, recurse)
        for name, original in originals.items():
            converted = getattr(self, name)
            if converted.element_size() < torch.float32.itemsize:
                setattr(self, name, original.to(converted.device, torch.float32))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *others)
        if self.decay is not None and f"{prefix}codebook" in state_dict:
            if f"{prefix}usage" not in state_dict:  # it was trained by gradients, or elsewhere
                self.usage = torch.ones_like(self.usage, device=self.codebook.device)
            self._start_averages()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Those of earlier releases lack the attributes that came later."""
        super().__setstate__({"rate_weight": 0.0, "sync": True} | state)
        if not hasattr(self, "prior"):
            self.prior = None
        if self.decay is not None and not hasattr(self, "averages"):
            self._start_averages()

    def extra_repr(self) -> str:
        names = ["channels", "block", "codebook_size", "state_size", "distortion", "commitment", "decay"]
        if self.prior is not None:
            names.append("rate_weight")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _blocks(self, x: Tensor) -> Tensor:
        """Check a batch (N, C, H, W), and cut it into blocks (N, rows, columns, C b b)."""
        x = check_batch(x)
        count, channels, height, width = x.shape
        side = self.block
        if channels != self.channels:
            raise ImageError(f"the input has {channels} channels, and the codebook has {self.channels}")
        if height % side or width % side:
            raise ImageError(f"the input is {height}×{width}, which block={side} does not divide; pad it or crop it")
        if x.device != self.codebook.device:
            raise ImageError(f"the input is on {x.device}, and the codebook is on {self.codebook.device}")
        tiles = x.reshape(count, channels, height // side, side, width // side, side)
        return tiles.permute(0, 2, 4, 1, 3, 5).flatten(3)

    def _codewords(self, indices: Tensor, codebook: Tensor) -> Tensor:
        """Return the batch (N, C, H, W) that the codewords of these indices make up."""
        count, rows, columns = indices.shape
        side = self.block
        tiles = F.embedding(indices, codebook.flatten(1)).view(count, rows, columns, self.channels, side, side)
        return tiles.permute(0, 3, 1, 4, 2, 5).reshape(count, self.channels, rows * side, columns * side)

    def _find_indices(self, blocks: Tensor, codebook: Tensor) -> Tensor:
        """Return each block's index, by a search that suits any graph which torch is recording."""
        home = blocks.device
        device = working_device(home)
        blocks = blocks.detach().to(device)
        codebook = codebook.detach().to(device)
        is_plain = self.state_size is None and not self.rate_weight  # then a trace needs only torch's own operations
        traces_waves = torch.jit.is_tracing() and not is_plain
        if not torch.compiler.is_compiling() and not traces_waves:
            indices = self._search(blocks, codebook)
        elif isinstance(self.distortion, str):
            indices = self._search_as_one_operation(blocks, codebook, self.distortion)
        elif torch.compiler.is_exporting() or traces_waves:
            raise OptionError(
                "SideMatchVQ cannot be exported with a distortion of your own, by torch.export or torch.jit.trace: its "
                f"search is one operation, which cannot hold a Python function; use one of {', '.join(NAMED)}"
            )
        else:
            indices = torch.compiler.disable(self._search)(blocks, codebook)
        return indices.to(home)

    def _search(self, blocks: Tensor, codebook: Tensor) -> Tensor:
        ranker = ranker_for(codebook, self.state_size, self.distortion)
        return self._search_with(blocks, codebook, ranker)

    def _search_with(self, blocks: Tensor, codebook: Tensor, ranker: DistortionRanker | None) -> Tensor:
        if self.prior is None or not self.rate_weight:
            return grids.find_indices(blocks, codebook, ranker)
        symbol_of = self.prior.order().to(blocks.device)
        return rate.choose_indices(blocks, codebook, ranker, self.prior.exact().prior, symbol_of, self.rate_weight)

    def _search_as_one_operation(self, blocks: Tensor, codebook: Tensor, distortion: str) -> Tensor:
        if self.prior is None or not self.rate_weight:
            return _find_indices_op(blocks, codebook, self.state_size, distortion)
        weights = self.prior.network.weights()
        return rate.choose_indices_op(
            blocks,
            codebook,
            self.state_size,
            distortion,
            names=" ".join(weights),
            parameters=[weight.detach() for weight in weights.values()],
            symbol_of=self.prior.order().to(blocks.device),
            rate_weight=self.rate_weight,
        )

    def _quantise(self, blocks: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
        """Return the blocks' indices, and the batch that their codewords make up."""
        indices = self._find_indices(blocks, codebook)
        return indices, self._codewords(indices, codebook)

    def _quantise_and_update(self, blocks: Tensor, decay: float) -> tuple[Tensor, Tensor]:
        """Quantise, and then update the moving averages. A rerun by activation checkpointing only quantises."""
        if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
            earlier_codebook = averages.codebook_of_rerun(self, blocks, self.codebook)
            if earlier_codebook is not None:
                return self._quantise(blocks, earlier_codebook)
            averages.remember(self, blocks, self.codebook)
        indices, words = self._quantise(blocks, self.codebook)
        averages.update_codebook(
            unmasked(self, "codebook"),
            self.averages,
            self.usage,
            blocks=blocks.flatten(0, 2),
            indices=indices.flatten(),
            decay=decay,
            sync=self.sync,
        )
        return indices, words

    def _loss(self, x: Tensor, words: Tensor, indices: Tensor) -> Tensor:
        wide = at_least_float32(x.dtype, words.dtype)
        loss = self.commitment * (x.to(wide) - words.detach()).square().sum()
        if self.decay is None:
            loss = loss + (words.to(wide) - x.detach()).square().sum()
        loss = loss / max(x.numel(), 1)
        if self.prior is not None:
            loss = loss + self.prior.unchecked_bits(indices).sum() / max(indices.numel(), 1)
        return loss

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Quantise a batch.

        Args:
            x: float (N, C, H, W), in any range. The block must divide H and W.

        Returns:
            `quantized`, like `x`: the codewords, through which gradients pass straight to `x`. `indices`, int64
            (N, H / b, W / b). `loss`: the mean squared distance between the two, once for the codebook's gradient
            (unless `decay` is given), and `commitment` times for the input's. A prior adds its mean bits for an index,
            whose gradient goes to the prior alone.

        Raises:
            ImageError: `x` has a wrong shape, type or device.
        """
        x = check_batch(x)
        blocks = self._blocks(x).detach()
        if self.training and self.decay is not None:
            indices, words = self._quantise_and_update(blocks, self.decay)
        else:
            indices, words = self._quantise(blocks, self.codebook)
        loss = self._loss(x, words, indices)
        quantized = words.detach().to(x.dtype) + (x - x.detach())  # the codewords' value, with the gradient of x
        return quantized, indices, loss

    def rate(self, x: Tensor, indices: Tensor | None = None) -> Tensor:
        """Return the bits that each picture's indices take under the prior.

        Add a multiple of it to a loss, to train for real bytes. Its value is the true code length. Its gradient, to `x`
        and to the codebook, is that of the code length which is expected if each block chose softly among its nearest
        codewords.

        Args:
            x: float (N, C, H, W).
            indices: Those that `forward` gave for `x`, which saves searching again.

        Returns:
            (N,)

        Raises:
            OptionError: The layer has no prior.
            ImageError: `x` or `indices` has a wrong shape, type or device.
        """
        if self.prior is None:
            raise OptionError("only a layer with a prior has a rate; make it with prior=True")
        apply_masks(self)
        blocks = self._blocks(x)
        if indices is None:
            indices = self._find_indices(blocks, self.codebook)
        else:
            indices = self._checked(indices, "indices")
            grid_shape = tuple(blocks.shape[:3])
            if indices.shape != grid_shape:
                raise IndicesError(f"indices has the shape {tuple(indices.shape)}, and the input has {grid_shape}")
        words = self.codebook.flatten(1)
        soft_bits = rate.expected_bits(blocks.flatten(0, 2), words, indices, self.prior, self.rate_weight)
        true_bits = self.prior.unchecked_bits(indices)
        bits = true_bits + (soft_bits - soft_bits.detach()).view(indices.shape)  # the soft bits add only a gradient
        return bits.sum((1, 2))

    @torch.no_grad()
    def fit(self, x: Tensor, *, seed: int = 0, iterations: int = 50) -> Self:
        """Set the codebook by LBG on the blocks of `x`. The processes that `sync` names all get the same one.

        A prior's embeddings start again from it.

        Args:
            x: float (N, C, H, W).
            seed: The seed of LBG's random choices.
            iterations: The most Lloyd iterations after the last split.

        Returns:
            The module itself.

        Raises:
            ImageError: `x` has a wrong shape, type or device.
            TrainingError: It has fewer distinct blocks than there are codewords, or holds NaN.
        """
        from smvq_torch.clustering.linde_buzo_gray import lbg

        apply_masks(self)
        vectors = self._blocks(x).detach().flatten(0, 2)
        if not isinstance(self.sync, bool):  # LBG itself is shared between all processes or none
            parts = distributed.gather(vectors.cpu(), self.sync)
            vectors = torch.cat(parts).to(vectors.device)
        is_shared = self.sync is True and distributed.active()
        words = lbg(vectors, self.codebook_size, seed=seed, iterations=iterations, shared=is_shared)
        codebook = unmasked(self, "codebook")
        codebook.copy_(words.view(codebook.shape))
        apply_masks(self)
        if self.decay is not None:
            self.averages.copy_(codebook)
            self.usage.fill_(1)
        if self.prior is not None:
            self.prior.start_from(self.codebook)
        return self

    def _checked(self, symbols: Tensor, name: str) -> Tensor:
        """Return indices or ranks as int64 on the codebook's device. On a GPU, this waits for the device once."""
        if not is_integer_tensor(symbols) or symbols.ndim != 3:
            raise IndicesError(f"{name} must be an integer tensor (N, rows, columns), not {describe(symbols)}")
        symbols = dense(symbols).to(self.codebook.device, torch.int64)
        if not torch.compiler.is_compiling() and ((symbols < 0) | (symbols >= self.codebook_size)).any():
            raise IndicesError(f"{name} must lie within 0 to {self.codebook_size - 1}")
        return symbols

    def _ranker(self) -> DistortionRanker | None:
        """Return the ranker, or None for plain VQ. Under our distortions it is kept until the codebook changes."""
        codebook = self.codebook.detach().to(working_device(self.codebook.device))
        make = partial(ranker_for, codebook, self.state_size, self.distortion)
        if self.state_size is None or not isinstance(self.distortion, str):
            return make()
        return derived(self, (self.state_size, self.distortion), [codebook], make)

    def lookup(self, indices: Tensor) -> Tensor:
        """Return the codewords of these indices, with gradients to the codebook.

        Args:
            indices: Integers, (N, rows, columns).

        Returns:
            (N, C, rows b, columns b)

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        return self._codewords(self._checked(indices, "indices"), self.codebook)

    @torch.no_grad()
    def ranks(self, indices: Tensor) -> Tensor:
        """Return each codeword's place in the order that its two neighbours give. `forward` chooses low places.

        Args:
            indices: Integers, (N, rows, columns).

        Returns:
            int64, of the same shape. The top row and the left column hold their index, as all do in plain VQ.

        Raises:
            SymbolError: `indices` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        indices = self._checked(indices, "indices")
        ranker = self._ranker()
        if ranker is None:
            return indices.clone()
        ranks = grids.to_ranks(indices.to(working_device(indices.device)), ranker)
        return ranks.to(indices.device)

    @torch.no_grad()
    def indices(self, ranks: Tensor) -> Tensor:
        """Return the indices that have these ranks. This is the inverse of `ranks`.

        Args:
            ranks: Integers, (N, rows, columns).

        Returns:
            int64, of the same shape.

        Raises:
            SymbolError: `ranks` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        ranks = self._checked(ranks, "ranks")
        ranker = self._ranker()
        inner = ranks[:, 1:, 1:]  # the top row and the left column hold indices already
        if ranker is None or not inner.numel():
            return ranks.clone()
        ranker = ranker.with_size(int(inner.max()) + 1)
        indices = grids.from_ranks(ranks.to(working_device(ranks.device)), ranker)
        return indices.to(ranks.device)

    @torch.no_grad()
    def compress(self, x: Tensor) -> list[bytes]:
        """Quantise a batch, and write a real stream for each of its pictures. The codebook does not change.

        Args:
            x: float (N, C, H, W).

        Returns:
            N streams.

        Raises:
            ImageError: `x` has a wrong shape, type or device, or holds NaN or infinity.
            ModelError: The codebook holds NaN or infinity.
        """
        from smvq_torch.nn.streams import alphabets_of, write_indices

        apply_masks(self)
        blocks = self._blocks(x)
        alphabets = alphabets_of(self)
        if not blocks.isfinite().all():
            raise ImageError("the input holds NaN or infinity")
        device = working_device(blocks.device)
        codebook = self.codebook.detach().to(device)
        indices = self._search_with(blocks.to(device), codebook, self._ranker())
        return write_indices(self, indices, alphabets)

    @torch.no_grad()
    def decompress(self, streams: Iterable[bytes]) -> Tensor:
        """Decode what `compress` wrote, on any device.

        Args:
            streams: Streams of one size.

        Returns:
            (N, C, H, W), in the codebook's type: the `quantized` that `forward` gives.

        Raises:
            StreamError: A stream is damaged, or their sizes differ.
            ModelError: A stream was made with another codebook, state size, distortion or prior.
            LimitError: A stream claims over 500 million pixels, or with a prior over 2 billion numbers.
        """
        from smvq_torch.nn.streams import read_indices

        apply_masks(self)
        return self._codewords(read_indices(self, streams), self.codebook)
