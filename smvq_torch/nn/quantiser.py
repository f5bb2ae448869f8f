"""`SideMatchVQ`, a vector quantiser whose choice for a block depends on its neighbours' choices."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.nn import averages, rate
from smvq_torch.nn.arguments import (
    check_batch,
    check_count,
    check_flag,
    check_share,
    dense,
    describe,
    is_integer_tensor,
)
from smvq_torch.nn.derived import derived
from smvq_torch.nn.prior import SideMatchPrior
from smvq_torch.prior.pruning import apply_masks, unmasked
from smvq_torch.side_match.distortions import NAMED, Distortion, checked_costs, find_distortion
from smvq_torch.side_match.torch import grids
from smvq_torch.side_match.torch.ranking import DistortionRanker, ranker_for

_MOST_CODEWORDS = 1 << 20


@torch.library.custom_op("smvq_torch::find_indices", mutates_args=())
def _find_indices_op(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    """`find_indices` as one operation, whose loop `torch.compile` need not unroll."""
    return grids.find_indices(blocks, codebook, ranker_for(codebook, state_size, distortion))


@_find_indices_op.register_fake
def _(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str) -> Tensor:
    return blocks.new_empty(blocks.shape[:3], dtype=torch.int64)


class SideMatchVQ(nn.Module):
    """Side-match vector quantisation, for pictures and for an autoencoder's latents.

    The input is cut into blocks. A block in the top row or the left column takes its nearest codeword. For any other,
    the distortion ranks all codewords by how well they continue the codewords above it and to its left. The block takes
    the nearest of the first `state_size`, so a stream needs only its rank. Ties go to the lower index, and then to the
    lower rank.

    It trains under DDP, `torch.compile`, autocast and activation checkpointing. With one of our distortions it also
    compiles as one graph, exports and traces.

    Args:
        channels: C, of the input.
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
        self.codebook_size = check_count("codebook_size", codebook_size, _MOST_CODEWORDS)
        self.state_size = None if state_size is None else check_count("state_size", state_size, self.codebook_size)
        self.commitment = check_share("commitment", commitment, float("inf"))
        self.decay = None if decay is None else check_share("decay", decay, 1)
        function = find_distortion(distortion)
        self.distortion = next((name for name, ours in NAMED.items() if ours is function), function)
        shape = self.codebook_size, self.channels, self.block, self.block
        self.codebook = nn.Parameter(torch.randn(shape), requires_grad=decay is None)
        if decay is not None:
            self.register_buffer("usage", torch.zeros(self.codebook_size))
            self._start_averages()
        self.prior = SideMatchPrior(self.codebook_size) if check_flag("prior", prior) else None
        self.rate_weight = check_share("rate_weight", rate_weight, float("inf"))
        self.sync = sync
        if self.rate_weight and not prior:
            raise OptionError("rate_weight weighs the bits of a prior; pass prior=True with it")
        if not isinstance(sync, bool) and not (
            distributed.active() and isinstance(sync, torch.distributed.ProcessGroup)
        ):
            raise OptionError(f"sync must be True, False or a process group, not {sync!r}")
        if state_size is not None and isinstance(self.distortion, str):  # it refuses blocks that are too small
            one_block = torch.zeros(1, *shape[1:], device=CPU)
            checked_costs(function, one_block, one_block, finite=False)

    def _start_averages(self) -> None:
        codebook = unmasked(self, "codebook").detach()
        wide = torch.promote_types(codebook.dtype, torch.float32)
        self.usage = self.usage.to(wide)
        self.register_buffer("averages", codebook.to(wide, copy=True), persistent=False)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast to 16 bits leaves the moving averages as they are, since their steps would be rounded away."""
        before = {name: getattr(self, name) for name in ("usage", "averages") if self.decay is not None}
        super()._apply(function, recurse)
        for name, tensor in before.items():
            if getattr(self, name).element_size() < 4:
                setattr(self, name, tensor.to(getattr(self, name).device, torch.float32))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *others)
        if self.decay is not None and f"{prefix}codebook" in state_dict:
            if f"{prefix}usage" not in state_dict:  # it was trained by gradients, or elsewhere
                self.usage = torch.ones_like(self.usage, device=self.codebook.device)
            self._start_averages()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that an earlier release pickled lacks what came later."""
        super().__setstate__({"rate_weight": 0.0, "sync": True} | state)
        if not hasattr(self, "prior"):
            self.prior = None
        if self.decay is not None and not hasattr(self, "averages"):
            self._start_averages()

    def extra_repr(self) -> str:
        names: tuple[str, ...] = "channels", "block", "codebook_size", "state_size", "distortion", "commitment", "decay"
        names += ("rate_weight",) if self.prior is not None else ()
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _blocks(self, x: Tensor) -> Tensor:
        """(N, C, H, W) -> (N, rows, columns, C b b)"""
        x = check_batch(x)
        (count, channels, height, width), side = x.shape, self.block
        if channels != self.channels:
            raise ImageError(f"the input has {channels} channels, and the codebook has {self.channels}")
        if height % side or width % side:
            raise ImageError(f"the input is {height}×{width}, which block={side} does not divide; pad it or crop it")
        if x.device != self.codebook.device:
            raise ImageError(f"the input is on {x.device}, and the codebook is on {self.codebook.device}")
        tiles = x.reshape(count, channels, height // side, side, width // side, side)
        return tiles.permute(0, 2, 4, 1, 3, 5).flatten(3)

    def _find_indices(self, blocks: Tensor, codebook: Tensor) -> Tensor:
        device = working_device(blocks.device)
        is_named = isinstance(self.distortion, str)
        arguments = blocks.detach().to(device), codebook.detach().to(device), self.state_size, self.distortion
        is_plain = self.state_size is None and not self.rate_weight  # then a trace needs only torch's own operations
        traces_waves = torch.jit.is_tracing() and not is_plain
        if not torch.compiler.is_compiling() and not traces_waves:
            return self._search(*arguments).to(blocks.device)
        if not is_named and (torch.compiler.is_exporting() or traces_waves):
            raise OptionError(
                "SideMatchVQ cannot be exported with a distortion of your own, by torch.export or torch.jit.trace: its "
                f"search is one operation, which cannot hold a Python function; use one of {', '.join(NAMED)}"
            )
        if not is_named:
            return torch.compiler.disable(self._search)(*arguments).to(blocks.device)
        if self.prior is None or not self.rate_weight:
            return _find_indices_op(*arguments).to(blocks.device)
        named = {name: parameter.detach() for name, parameter in self.prior.network.weights().items()}
        prior = " ".join(named), list(named.values()), self.prior.order().to(device), self.rate_weight
        return rate.choose_indices_op(*arguments, *prior).to(blocks.device)

    def _search(self, blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str | Distortion) -> Tensor:
        return self._search_with(blocks, codebook, ranker_for(codebook, state_size, distortion))

    def _search_with(self, blocks: Tensor, codebook: Tensor, ranker: DistortionRanker | None) -> Tensor:
        if self.prior is None or not self.rate_weight:
            return grids.find_indices(blocks, codebook, ranker)
        prior = self.prior.exact().prior, self.prior.order().to(blocks.device), self.rate_weight
        return rate.choose_indices(blocks, codebook, ranker, *prior)

    def _codewords(self, indices: Tensor, codebook: Tensor) -> Tensor:
        (count, rows, columns), side = indices.shape, self.block
        tiles = F.embedding(indices, codebook.flatten(1)).view(count, rows, columns, self.channels, side, side)
        return tiles.permute(0, 3, 1, 4, 2, 5).reshape(count, self.channels, rows * side, columns * side)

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
        learns = self.training and self.decay is not None
        may_rerun = learns and not torch.compiler.is_compiling() and not torch.jit.is_tracing()
        earlier = averages.codebook_of_rerun(self, blocks, self.codebook) if may_rerun else None
        codebook = self.codebook if earlier is None else earlier
        indices = self._find_indices(blocks, codebook)
        words = self._codewords(indices, codebook)
        if self.decay is not None and learns and earlier is None:
            if may_rerun:
                averages.remember(self, blocks, codebook)
            state = unmasked(self, "codebook"), self.averages, self.usage
            averages.update_codebook(*state, blocks.flatten(0, 2), indices.flatten(), self.decay, self.sync)
        wide = torch.promote_types(torch.promote_types(x.dtype, words.dtype), torch.float32)
        loss = self.commitment * (x.to(wide) - words.detach()).square().sum()
        if self.decay is None:
            loss = loss + (words.to(wide) - x.detach()).square().sum()
        loss = loss / max(x.numel(), 1)
        if self.prior is not None:
            loss = loss + self.prior.unchecked_bits(indices).sum() / max(indices.numel(), 1)
        return words.detach().to(x.dtype) + (x - x.detach()), indices, loss

    def rate(self, x: Tensor, indices: Tensor | None = None) -> Tensor:
        """The bits that each picture's indices take under the prior. Add a multiple to a loss to train for real bytes.

        Its value is the true code length. Its gradient, to `x` and to the codebook, is that of the code length which is
        expected if each block chose softly among its nearest codewords.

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
        indices = self._find_indices(blocks, self.codebook) if indices is None else self._checked(indices, "indices")
        if indices.shape != blocks.shape[:3]:
            raise ImageError(
                f"indices has the shape {tuple(indices.shape)}, and the input has {tuple(blocks.shape[:3])}"
            )
        soft = rate.expected_bits(blocks.flatten(0, 2), self.codebook.flatten(1), indices, self.prior, self.rate_weight)
        return (self.prior.unchecked_bits(indices) + (soft - soft.detach()).view(indices.shape)).sum((1, 2))

    @torch.no_grad()
    def fit(self, x: Tensor, *, seed: int = 0, iterations: int = 50) -> Self:
        """Set the codebook by LBG on the blocks of `x`. The processes that `sync` names all get the same one.

        A prior's embeddings start again from it.

        Args:
            x: float (N, C, H, W).
            seed: Of LBG's random choices.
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
            vectors = torch.cat(distributed.gather(vectors.cpu(), self.sync)).to(vectors.device)
        words = lbg(
            vectors, self.codebook_size, seed=seed, iterations=iterations, shared=None if self.sync is True else False
        )
        unmasked(self, "codebook").copy_(words.view(self.codebook.shape))
        if self.decay is not None:
            self.averages.copy_(unmasked(self, "codebook"))
            self.usage.fill_(1)
        apply_masks(self)
        if self.prior is not None:
            self.prior.start_from(self.codebook)
        return self

    def _checked(self, symbols: Tensor, name: str) -> Tensor:
        """As int64. On a GPU, this waits for the device once."""
        if not is_integer_tensor(symbols) or symbols.ndim != 3:
            found = describe(symbols)
            raise ImageError(f"{name} must be an integer tensor (N, rows, columns), not {found}")
        symbols = dense(symbols).to(self.codebook.device, torch.int64)
        if not torch.compiler.is_compiling() and ((symbols < 0) | (symbols >= self.codebook_size)).any():
            raise ImageError(f"{name} must lie within 0 to {self.codebook_size - 1}")
        return symbols

    def _ranker(self) -> DistortionRanker | None:
        """Under one of our distortions it is kept between calls, for as long as the codebook stays the same."""
        codebook = self.codebook.detach().to(working_device(self.codebook.device))
        make = partial(ranker_for, codebook, self.state_size, self.distortion)
        if self.state_size is None or not isinstance(self.distortion, str):
            return make()
        return derived(self, (self.state_size, self.distortion), [codebook], make)

    def lookup(self, indices: Tensor) -> Tensor:
        """The codewords of these indices, with gradients to the codebook.

        Args:
            indices: Integers, (N, rows, columns).

        Returns:
            (N, C, rows b, columns b)

        Raises:
            ImageError: `indices` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        return self._codewords(self._checked(indices, "indices"), self.codebook)

    @torch.no_grad()
    def ranks(self, indices: Tensor) -> Tensor:
        """Each codeword's place in the order that its two neighbours give. Those that `forward` chose are small.

        Args:
            indices: Integers, (N, rows, columns).

        Returns:
            int64, of the same shape. The top row and the left column hold their index, as all do in plain VQ.

        Raises:
            ImageError: `indices` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        indices = self._checked(indices, "indices")
        if (ranker := self._ranker()) is None:
            return indices.clone()
        return grids.to_ranks(indices.to(working_device(indices.device)), ranker).to(indices.device)

    @torch.no_grad()
    def indices(self, ranks: Tensor) -> Tensor:
        """The inverse of `ranks`.

        Args:
            ranks: Integers, (N, rows, columns).

        Returns:
            int64, of the same shape.

        Raises:
            ImageError: `ranks` has a wrong shape or type, or values out of range.
        """
        apply_masks(self)
        ranks = self._checked(ranks, "ranks")
        if (ranker := self._ranker()) is None or not ranks[:, 1:, 1:].numel():
            return ranks.clone()
        needed = int(ranks[:, 1:, 1:].max()) + 1
        return grids.from_ranks(ranks.to(working_device(ranks.device)), ranker.with_size(needed)).to(ranks.device)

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
        indices = self._search_with(blocks.to(device), self.codebook.detach().to(device), self._ranker())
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
