"""An entropy model for a residual quantiser's tokens, such as a neural audio codec's, on `smvq_torch.entropy`.

    python examples/residual_tokens.py TOKENS.npz --training 290

The file has `tokens`, (frames, levels), and the `lengths` of its utterances. The first utterances are trained on. The
others are written as a stream for each utterance, and as a packet for each frame, and both are decoded again.

The network sees the frames before and the levels below. To condition it on anything else that the decoder knows, such
as a speaker, add that embedding to its input.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch import entropy

FRAMES_SEEN = 2
WIDTH, HIDDEN = 32, 256
TOKEN_DROPOUT, HIDDEN_DROPOUT = 0.3, 0.3
LEARNING_RATE, WEIGHT_DECAY = 5e-3, 0.3
BATCH = 128  # frames
VALIDATE_EVERY = 12  # utterances
PSEUDO_COUNT = 1.0
USUAL_LENGTH = 40.0  # frames. It only prices the length at the start of a stream.


class TokenModel(nn.Module):
    def __init__(self, counts: Tensor) -> None:
        """`counts` is (levels, codebook size). The model starts by giving those."""
        super().__init__()
        self.levels, self.size = counts.shape
        self.embeddings = nn.ModuleList(nn.Embedding(self.size + 1, WIDTH) for _ in counts)  # the last is "no frame"
        self.inputs = nn.Linear((FRAMES_SEEN + 1) * self.levels * WIDTH, HIDDEN)
        self.level_biases = nn.Parameter(torch.zeros(self.levels, HIDDEN))
        self.queries = nn.ModuleList(nn.Linear(HIDDEN, WIDTH) for _ in counts)
        self.repeats = nn.ModuleList(nn.Linear(HIDDEN, FRAMES_SEEN) for _ in counts)
        self.register_buffer("biases", (counts + PSEUDO_COUNT).log())
        for embedding in self.embeddings:
            nn.init.normal_(embedding.weight, std=0.1)

    def forward(self, window: Tensor, levels: Sequence[int]) -> Tensor:
        """Return the logits (n, levels, size) of the last frame of each window (n, FRAMES_SEEN + 1, levels)."""
        vectors = torch.stack([embed(window[..., level]) for level, embed in enumerate(self.embeddings)], 2)
        vectors = vectors * F.dropout(torch.ones_like(vectors[..., :1]), TOKEN_DROPOUT, self.training)
        logits = []
        for level in levels:
            known = vectors.flatten(1, 2)[:, : FRAMES_SEEN * self.levels + level].flatten(1)
            hidden = F.linear(known, self.inputs.weight[:, : known.shape[1]], self.level_biases[level])
            hidden = F.dropout(hidden.relu(), HIDDEN_DROPOUT, self.training)
            scores = F.linear(self.queries[level](hidden), self.embeddings[level].weight)
            for earlier, bonus in zip(window[:, :-1, level].T, self.repeats[level](hidden).T, strict=True):
                scores[torch.arange(len(window), device=window.device), earlier] += bonus
            logits.append(scores[:, :-1] + self.biases[level])
        return torch.stack(logits, 1)


def windows(utterance: Tensor, size: int) -> Tensor:
    """Each frame with those before it: (frames, levels) -> (frames, FRAMES_SEEN + 1, levels)."""
    padded = F.pad(utterance, (0, 0, FRAMES_SEEN, 0), value=size)
    return padded.unfold(0, FRAMES_SEEN + 1, 1).mT


def bits(model: TokenModel, batch: Tensor) -> Tensor:
    logits = model(batch, range(model.levels))
    return F.cross_entropy(logits.flatten(0, 1), batch[:, -1].flatten()) / math.log(2)


def train(utterances: Sequence[Tensor], size: int, epochs: int) -> TokenModel:
    """Train on most utterances, and return the epoch that is best on the others."""
    training = torch.cat([windows(one, size) for k, one in enumerate(utterances) if k % VALIDATE_EVERY])
    validation = torch.cat([windows(one, size) for one in utterances[::VALIDATE_EVERY]])
    model = TokenModel(torch.stack([level.bincount(minlength=size) for level in training[:, -1].T]))
    optimiser = torch.optim.AdamW(model.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    average = torch.optim.swa_utils.AveragedModel(model, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.99))
    best, best_bits = model, math.inf
    for epoch in range(epochs):
        for batch in training[torch.randperm(len(training))].split(BATCH):
            optimiser.zero_grad()
            bits(model, batch).backward()
            optimiser.step()
            average.update_parameters(model)
        with torch.no_grad():
            validation_bits = float(bits(average.module.eval(), validation))
        print(f"epoch {epoch}: {validation_bits:.3f} bits an index")
        if validation_bits < best_bits:
            best, best_bits = copy.deepcopy(average.module), validation_bits
    return best


class TokenCodec:
    def __init__(self, model: TokenModel) -> None:
        self.network = entropy.exact(model)
        self.levels = model.levels
        self.size = model.size
        self.lengths = entropy.Laplace(torch.tensor(USUAL_LENGTH))

    def _logits(self, utterance: Tensor) -> Tensor:
        """The encoder runs all frames at once, and gets the very bits that the decoder gets one by one."""
        return self.network(windows(utterance, self.size), range(self.levels))

    def _read_frames(self, decoders: Iterator[entropy.Decoder]) -> Iterator[Tensor]:
        window = torch.full((1, FRAMES_SEEN + 1, self.levels), self.size)
        for decoder in decoders:
            window = window.roll(-1, 1)
            for level in range(self.levels):
                window[0, -1, level] = decoder.read(entropy.Categorical(self.network(window, [level])[0, 0]))
            yield window[0, -1].clone()

    def compress(self, utterance: Tensor) -> bytes:
        encoder = entropy.Encoder()
        encoder.write(torch.tensor(len(utterance)), self.lengths)
        encoder.write(utterance, entropy.Categorical(self._logits(utterance)))
        return encoder.finish()

    def decompress(self, stream: bytes) -> Tensor:
        decoder = entropy.Decoder(stream)
        length = int(decoder.read(self.lengths))
        frames = list(self._read_frames(decoder for _ in range(length)))
        decoder.finish()
        return torch.stack(frames)

    def send(self, utterance: Tensor) -> Iterator[bytes]:
        """Yield a packet for each frame. It depends only on that frame and those before."""
        for frame, logits in zip(utterance, self._logits(utterance), strict=True):
            encoder = entropy.Encoder(checksum=False)
            encoder.write(frame, entropy.Categorical(logits))
            yield encoder.finish()

    def receive(self, packets: Iterator[bytes]) -> Iterator[Tensor]:
        """Yield each frame as soon as its packet has come. None may be lost."""
        return self._read_frames(entropy.Decoder(packet, checksum=False) for packet in packets)


def measure(codec: TokenCodec, utterances: Sequence[Tensor]) -> dict[str, float]:
    """Return the bits for an index of streams and of packets. Both are decoded."""
    sizes = {"streams": 0, "packets": 0}
    for utterance in utterances:
        stream = codec.compress(utterance)
        packets = list(codec.send(utterance))
        assert torch.equal(codec.decompress(stream), utterance)
        assert torch.equal(torch.stack(list(codec.receive(iter(packets)))), utterance)
        sizes["streams"] += len(stream)
        sizes["packets"] += sum(map(len, packets))
    indices = sum(utterance.numel() for utterance in utterances)
    return {name: 8 * size / indices for name, size in sizes.items()}


def read_utterances(path: Path) -> list[Tensor]:
    with np.load(path) as file:
        return list(torch.from_numpy(file["tokens"]).long().split(file["lengths"].tolist()))


@click.command(help=__doc__)
@click.argument("tokens", type=Path)
@click.option("--training", type=int, required=True, help="How many utterances to train on.")
@click.option("--codebook-size", default=2048, show_default=True)
@click.option("--epochs", default=10, show_default=True)
def main(tokens: Path, training: int, codebook_size: int, epochs: int) -> None:
    torch.manual_seed(0)
    utterances = read_utterances(tokens)
    codec = TokenCodec(train(utterances[:training], codebook_size, epochs))
    for name, rate in measure(codec, utterances[training:]).items():
        print(f"{name}: {rate:.2f} bits an index")


if __name__ == "__main__":
    main()
