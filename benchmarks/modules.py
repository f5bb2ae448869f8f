"""`nn.SideMatchVQ` beside vector-quantize-pytorch's `VectorQuantize`: forward and backward, on latents."""

from functools import partial

import click
import torch
from vector_quantize_pytorch import VectorQuantize

from smvq_torch.nn import SideMatchVQ

from harness import Targets, race, show

SHAPE, CODEWORDS = (32, 8, 32, 32), 1024
TOKENS = 16384
STATE_SIZES = (None, 32)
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
        targets.note(f"{name}: time / the plain search's", times[name] / times["search"])


@click.command(help=__doc__)
@click.option("--device", default="cpu")
@click.option("--repeats", default=7)
def main(device: str, repeats: int) -> None:
    torch.manual_seed(0)
    x, targets, rows = torch.randn(SHAPE, device=device, requires_grad=True), Targets(), []
    for update, settings in PEER_SETTINGS.items():
        decay = None if settings else 0.8
        modules = {str(size): SideMatchVQ(SHAPE[1], 1, CODEWORDS, size, decay=decay) for size in STATE_SIZES}
        # Its rotation trick is off, so that both pass gradients straight through.
        modules["peer"] = VectorQuantize(SHAPE[1], CODEWORDS, accept_image_fmap=True, rotation_trick=False, **settings)
        times = race(repeats, **{name: partial(step, module.to(device), x) for name, module in modules.items()})
        rows.append([update, *(f"{1000 * seconds:.0f}" for seconds in times.values())])
        targets.note(f"{update}, state_size=32: time / plain VQ's", times["32"] / times["None"])
        for size in STATE_SIZES:
            targets.note(f"{update}, state_size={size}: time / the peer's", times[str(size)] / times["peer"])
    show(
        "Milliseconds", ["codebook learns by", *(f"state_size={size}" for size in STATE_SIZES), "VectorQuantize"], rows
    )
    one_grid(device, repeats, targets)
    targets.finish()


if __name__ == "__main__":
    main()
