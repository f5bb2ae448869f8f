"""Real tokenizers' indices: Mimi's speech under each recipe, and commaVQ's video beside lzma and zpaq.

    python benchmarks/tokens.py MIMI.npz COMMAVQ.npy [mimi] [commavq]

Every rate is of real streams, and ours are decoded again. It needs the program zpaq.
"""

import itertools
import lzma
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from smvq_torch import entropy
from smvq_torch.nn import SideMatchPrior
from smvq_torch.prior.counts import smoothed

from harness import Targets, show

sys.path.append(str(Path(__file__).parent.parent / "examples"))

import residual_tokens

MIMI_SIZE, MIMI_TRAINING, MIMI_EPOCHS = 2048, 290, 10
TRAINING_FRAMES = 1000
FIXED_BYTES = 11  # of a stream of commaVQ's tokens, with the code's last byte


def prior_bytes(prior: SideMatchPrior, grids: Sequence[Tensor]) -> int:
    streams = prior.compress(grids)
    assert all(map(torch.equal, prior.decompress(streams, stack=False), grids))
    return sum(map(len, streams))


def counts_bytes(training: Tensor, testing: Tensor) -> int:
    """One stream of a level's indices, under smoothed counts."""
    logits = smoothed(training.bincount(minlength=MIMI_SIZE)).log()
    encoder = entropy.Encoder()
    encoder.write(testing, entropy.Categorical(logits.expand(len(testing), -1)))
    return len(encoder.finish())


def on_mimi(path: Path, targets: Targets) -> None:
    utterances = residual_tokens.read_utterances(path)
    training, testing = utterances[:MIMI_TRAINING], utterances[MIMI_TRAINING:]
    all_training, all_testing = torch.cat(training), torch.cat(testing)
    frames, levels = all_testing.shape
    rows = []
    by_counts = by_level = 0
    for level in range(levels):  # each as one stream, so that a stream's fixed bytes do not hide the difference
        prior = SideMatchPrior(MIMI_SIZE).fit([one[None, :, level] for one in training], progress=False)
        sizes = (
            counts_bytes(all_training[:, level], all_testing[:, level]),
            prior_bytes(prior, [all_testing.T[[level]]]),
        )
        rows.append([level, *(8 * size / frames for size in sizes)])
        by_counts += sizes[0]
        by_level += prior_bytes(prior, [one[None, :, level] for one in testing])
    show(
        "Mimi's levels, bits an index", ["level", "counts", "prior"], [[k, f"{a:.2f}", f"{b:.2f}"] for k, a, b in rows]
    )
    targets.check(
        "any one level under the prior, over counts", max(ours - counts for _, counts, ours in rows), "<=", 0.03
    )

    as_frames = [one.T[:, None] for one in utterances]
    prior = SideMatchPrior(MIMI_SIZE, frames=True).fit(as_frames[:MIMI_TRAINING], progress=False)
    by_frames = prior_bytes(prior, as_frames[MIMI_TRAINING:])
    model = residual_tokens.train(training, MIMI_SIZE, MIMI_EPOCHS)
    rates = residual_tokens.measure(residual_tokens.TokenCodec(model), testing)
    recipes = {
        "counts, a stream for each level": 8 * by_counts / all_testing.numel(),
        "a prior for each level, a stream for each utterance and level": 8 * by_level / all_testing.numel(),
        "one prior with levels as frames, a stream for each utterance": 8 * by_frames / all_testing.numel(),
        "the example, a stream for each utterance": rates["streams"],
        "the example, a packet for each frame": rates["packets"],
    }
    show(
        "Mimi's test utterances", ["recipe", "bits an index"], [[name, f"{rate:.2f}"] for name, rate in recipes.items()]
    )
    targets.check("a stream for each utterance: bits an index", rates["streams"], "<=", 9.5)
    targets.check("a packet for each frame: bits an index", rates["packets"], "<=", 11)


def zpaq_size(data: bytes) -> int:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a").write_bytes(data)
        subprocess.run(["zpaq", "add", "a.zpaq", "a", "-m5", "-t1"], cwd=folder, check=True, capture_output=True)
        return Path(folder, "a.zpaq").stat().st_size


def best_general_size(size_of: Callable[[bytes], int], training: np.ndarray, testing: np.ndarray) -> dict[str, int]:
    """The least size over all orders of the three axes and both orders of bytes: alone, and after the training data."""
    layouts = itertools.product(itertools.permutations(range(3)), ("<u2", ">u2"))
    pairs = [[part.transpose(axes).astype(kind).tobytes() for part in (training, testing)] for axes, kind in layouts]
    alone = [size_of(own) for _, own in pairs]
    before, own = pairs[np.argmin(alone)]
    return {"alone": min(alone), "primed": size_of(before + own) - size_of(before)}


def on_commavq(path: Path, targets: Targets) -> None:
    tokens = np.load(path).reshape(-1, 8, 16)
    training, testing = tokens[:TRAINING_FRAMES], tokens[TRAINING_FRAMES:]
    started = time.perf_counter()
    prior = SideMatchPrior(1024, frames=True).fit([training], progress=False)
    seconds = time.perf_counter() - started
    size = prior_bytes(prior, [torch.from_numpy(testing).long()])
    sizes = {"the prior": size}
    for name, size_of in (("lzma", lambda data: len(lzma.compress(data))), ("zpaq -m5", zpaq_size)):
        sizes |= {f"{name}, {way}": found for way, found in best_general_size(size_of, training, testing).items()}
    rows = [[name, f"{8 * found / testing.size:.3f}"] for name, found in sizes.items()]
    show("commaVQ's last 200 frames", ["", "bits an index"], rows)
    targets.check("commaVQ: bits an index", round(8 * size / testing.size, 2), "<=", 4.42)
    targets.note("commaVQ: seconds of fit on one core", seconds)
    with torch.no_grad():
        excess = 8 * (size - FIXED_BYTES) / float(prior(testing[None]).sum()) - 1
    targets.note("real bits over the module's own, % apart", 100 * abs(excess))


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {"mimi": (on_mimi, sys.argv[1]), "commavq": (on_commavq, sys.argv[2])}
    targets = Targets()
    for name in sys.argv[3:] or parts:
        torch.manual_seed(0)
        measure, path = parts[name]
        measure(Path(path), targets)
    targets.finish()
