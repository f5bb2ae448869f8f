"""What each part of the prior is worth: a short training without it, and the code length of `vq`'s indices.

python benchmarks/prior_parts.py IMAGES CLASSIC
"""

from collections.abc import Sequence
from pathlib import Path

import click
import torch
from torch import Tensor

import smvq_torch
from smvq_torch.prior.context import IN_PICTURE
from smvq_torch.prior.fitting import fit
from smvq_torch.prior.mixed_grids import MixedGrids
from smvq_torch.prior.network import Design, PriorNetwork, principal_components

from harness import load_classic, load_folder, megapixels, show

EPOCHS, HELD_OUT = 6, 0.02
UP_AND_LEFT, SLOPE_1 = IN_PICTURE[:2], IN_PICTURE[:3] + IN_PICTURE[4:]


def networks(codebook: Tensor) -> dict[str, PriorNetwork]:
    def network(starts_from_codebook: bool = True, **changes: object) -> PriorNetwork:
        torch.manual_seed(0)
        made = PriorNetwork(Design(len(codebook), IN_PICTURE, side=1)._replace(**changes))
        if starts_from_codebook:
            made.start_from(principal_components(codebook))
        return made

    no_flags, no_copies, no_query = network(), network(), network()
    no_flags.pairs.zero_()  # each compares the first neighbour with itself
    no_copies.copies.register_forward_hook(lambda module, inputs, logits: 0 * logits)
    torch.nn.utils.parametrize.register_parametrization(no_query.query, "weight", torch.nn.Threshold(torch.inf, 0))
    return {
        "the whole prior": network(),
        "only up and left": network(offsets=UP_AND_LEFT),
        "without the upper right": network(offsets=SLOPE_1),
        "without flags for equal neighbours": no_flags,
        "without the neighbours' own logits": no_copies,
        "without embeddings in the output layer": no_query,
        "embeddings not started from the codebook": network(starts_from_codebook=False),
        "hidden layers of 64 and 32": network(hidden=(64, 32)),
        "hidden layers of 256 and 128": network(hidden=(256, 128)),
    }


def indices_of(images: Sequence[Tensor]) -> Tensor:
    return torch.stack([symbols.indices for symbols in smvq_torch.create_codec("vq").symbols(images)])[:, None]


@click.command(help=__doc__)
@click.argument("images", type=Path)
@click.argument("classic", type=Path)
def main(images: Path, classic: Path) -> None:
    pictures, codebook, rows = load_classic(classic), smvq_torch.create_codec("vq").codebook, []
    both = indices_of(load_folder(images, "L")), indices_of(pictures)
    for name, network in networks(codebook).items():
        training, testing = (MixedGrids([indices], network.design.offsets, len(codebook), side=1) for indices in both)
        fit(network, training, None, epochs=EPOCHS, held_out=HELD_OUT, seed=0, shared=False, progress=False)
        places = testing.places(torch.arange(both[1].numel()))
        with torch.no_grad():
            bits = float(network(*testing.inputs(places), testing.flat[places]).sum())
        rows.append([name, f"{1e-6 * bits / megapixels(pictures):.4f}"])
    show("The classic pictures", ["", "bpp"], rows)


if __name__ == "__main__":
    main()
