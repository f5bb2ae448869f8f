"""LBG beside 50 iterations of faiss's k-means, on the same 4×4 blocks.

python benchmarks/lbg.py IMAGES
"""

from functools import partial
from pathlib import Path

import click
import faiss
import numpy as np

from smvq_torch.training import lbg
from smvq_torch.training.data import sample_blocks

from harness import Targets, load_folder, race, show


def distortion(vectors: np.ndarray, codebook: np.ndarray) -> float:
    index = faiss.IndexFlatL2(16)
    index.add(codebook)
    return float(np.square(vectors - codebook[index.search(vectors, 1)[1][:, 0]], dtype=np.float64).mean())


@click.command(help=__doc__)
@click.argument("images", type=Path)
@click.option("--blocks", default=150_000)
@click.option("--device", default="cpu")
def main(images: Path, blocks: int, device: str) -> None:
    vectors = sample_blocks(
        [image[0] for image in load_folder(images, "L")], 4, blocks, np.random.default_rng(0)
    ).float()
    targets, rows = Targets(), []
    for size in (256, 512, 1024):
        train = partial(lbg, vectors.to(device), size)
        peer = faiss.Kmeans(16, size, niter=50, max_points_per_centroid=len(vectors))
        seconds = list(race(2, ours=train, faiss=partial(peer.train, vectors.numpy())).values())
        codebook = train().cpu().numpy()
        ours, theirs = (distortion(vectors.numpy(), words) for words in (codebook, peer.centroids))
        rows.append([size, f"{ours:.2f}", f"{theirs:.2f}", *(f"{value:.1f}" for value in seconds)])
        targets.check(f"distortion at N={size}, times faiss's", ours / theirs, "<=", 1)
        targets.check(f"time at N={size}, times faiss's", seconds[0] / seconds[1], "<=", 1.5)
    show(f"{len(vectors):,} blocks", ["N", "LBG's MSE", "faiss's MSE", "LBG, s", "faiss, s"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
