"""`nn.SideMatchVQ` beside vector-quantize-pytorch's `VectorQuantize`: forward and backward, on latents."""

from functools import partial

import click
import torch
from vector_quantize_pytorch import VectorQuantize

from smvq_torch.nn import SideMatchVQ

from harness import Targets, race, show

SHAPE, CODEWORDS = (32, 8, 32, 32), 1024
TOKENS = 16384
MOST_TIMES = {None: 1, 32: 2}  # by state size
PEER_SETTINGS = {"gradients": {"ema_update": False, "learnable_codebook": True}, "moving averages": {}}


def step(module: torch.nn.Module, x: torch.Tensor) -> float:
    quantized, _, loss = module(x)
    (quantized.square().mean() + loss.sum()).backward()
    return x.grad.sum().item()  # which waits for a GPU


@torch.no_grad()
def one_grid(device: str, repeats: int, targets: Targets) -> None:
    """`compress` with a tokenizer's codebook, beside the plain search."""
    x = torch.randn(1, 256, 16, 16, device=device)
    plain, *others = (SideMatchVQ(256, 1, TOKENS, size).to(device) for size in (None, 64, TOKENS))
    runners = {f"`compress`, state_size={vq.state_size}": partial(vq.compress, x) for vq in others}
    times = race(repeats, search=lambda: plain(x)[1].sum().item(), **runners)
    show("One grid of 16×16: milliseconds", list(times), [[f"{1000 * seconds:.0f}" for seconds in times.values()]])
    for name in runners:
        targets.check(f"{name}: time / the plain search's", times[name] / times["search"], "<=", 10)


@click.command(help=__doc__)
@click.option("--device", default="cpu")
@click.option("--repeats", default=7)
def main(device: str, repeats: int) -> None:
    torch.manual_seed(0)
    x, targets, rows = torch.randn(SHAPE, device=device, requires_grad=True), Targets(), []
    for update, settings in PEER_SETTINGS.items():
        decay = None if settings else 0.8
        modules = {str(size): SideMatchVQ(SHAPE[1], 1, CODEWORDS, size, decay=decay) for size in MOST_TIMES}
        # Its rotation trick is off, so that both pass gradients straight through.
        modules["peer"] = VectorQuantize(SHAPE[1], CODEWORDS, accept_image_fmap=True, rotation_trick=False, **settings)
        times = race(repeats, **{name: partial(step, module.to(device), x) for name, module in modules.items()})
        rows.append([update, *(f"{1000 * seconds:.0f}" for seconds in times.values())])
        targets.check(f"{update}, state_size=32: time / plain VQ's", times["32"] / times["None"], "<=", 2.5)
        for size, most in MOST_TIMES.items():
            targets.check(
                f"{update}, state_size={size}: time / the peer's", times[str(size)] / times["peer"], "<=", most
            )
    show("Milliseconds", ["codebook learns by", *(f"state_size={size}" for size in MOST_TIMES), "VectorQuantize"], rows)
    one_grid(device, repeats, targets)
    targets.finish()


if __name__ == "__main__":
    main()
