"""LBG beside faiss's k-means: 50 iterations on the same 4×4 blocks, and 20 on synthetic embeddings.

python benchmarks/lbg.py IMAGES
"""

from functools import partial
from pathlib import Path

import click
import faiss
import numpy as np
import torch

from smvq_torch.training import lbg
from smvq_torch.training.data import sample_blocks

from harness import Targets, load_folder, race, show


def distortion(vectors: np.ndarray, codebook: np.ndarray) -> float:
    index = faiss.IndexFlatL2(vectors.shape[1])
    index.add(codebook)
    return float(np.square(vectors - codebook[index.search(vectors, 1)[1][:, 0]], dtype=np.float64).mean())


def embeddings() -> torch.Tensor:
    """100,000 vectors of 256 dimensions, in 1,000 overlapping clusters."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(1000, 256, generator=generator)
    return centres[torch.randint(1000, (100_000,), generator=generator)] + torch.randn(
        100_000, 256, generator=generator
    )


def train_into(found: list[torch.Tensor], vectors: torch.Tensor, size: int, iterations: int) -> None:
    found.append(lbg(vectors, size, iterations=iterations).cpu())


@click.command(help=__doc__)
@click.argument("images", type=Path)
@click.option("--blocks", default=150_000)
@click.option("--device", default="cpu")
def main(images: Path, blocks: int, device: str) -> None:
    vectors = sample_blocks(
        [image[0] for image in load_folder(images, "L")], 4, blocks, np.random.default_rng(0)
    ).float()
    targets, rows = Targets(), []
    cases = [(vectors, size, 50, 0.4) for size in (256, 1024)] + [(embeddings(), 4096, 20, None)]
    for data, size, iterations, most in cases:
        found: list[torch.Tensor] = []
        peer = faiss.Kmeans(data.shape[1], size, niter=iterations, max_points_per_centroid=len(data))
        peer.cp.min_points_per_centroid = 1
        train = partial(train_into, found, data.to(device), size, iterations)
        seconds = list(race(2 if size < 4096 else 1, ours=train, faiss=partial(peer.train, data.numpy())).values())
        ours, theirs = (distortion(data.numpy(), words) for words in (found[-1].numpy(), peer.centroids))
        shape = f"{len(data):,} × {data.shape[1]}"
        rows.append([shape, size, f"{ours:.4g}", f"{theirs:.4g}", *(f"{value:.2f}" for value in seconds)])
        if most is not None:
            targets.check(f"distortion at N={size}, times faiss's", ours / theirs, "<=", 1)
            targets.check(f"time at N={size}, times faiss's", seconds[0] / seconds[1], "<=", most)
    show("LBG", ["vectors", "N", "LBG's MSE", "faiss's MSE", "LBG, s", "faiss, s"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
