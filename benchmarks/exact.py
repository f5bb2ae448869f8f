"""The public entropy coder beside constriction's and CompressAI's, and pretrained networks made exact beside float32.

python benchmarks/exact.py PHOTOGRAPHS [coder] [networks]

It runs on one thread. It needs the `benchmarks` extra and CompressAI, and downloads two models from Hugging Face.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch import entropy

from harness import Targets, load_folder, race, show

SYMBOLS = 1_000_000
LEAST_SCALE, MOST_SCALE = 0.1, 20
RADIUS = 200  # constriction needs bounds for its symbols
REPEATS = 5
TOKENS = 256
Coder = tuple[Callable[[], bytes], Callable[[bytes], object]]


def ours(symbols: Tensor, scales: Tensor) -> Coder:
    def encode() -> bytes:
        encoder = entropy.Encoder()
        encoder.write(symbols, entropy.Gaussian(scales))
        return encoder.finish()

    def decode(stream: bytes) -> Tensor:
        decoder = entropy.Decoder(stream)
        found = decoder.read(entropy.Gaussian(scales))
        decoder.finish()
        return found

    return encode, decode


def constrictions(symbols: Tensor, scales: Tensor) -> Coder:
    from constriction import stream

    model = stream.model.QuantizedGaussian(-RADIUS, RADIUS, mean=0.0)
    values, deviations = symbols.numpy(), scales.double().numpy()

    def encode() -> bytes:
        encoder = stream.queue.RangeEncoder()
        encoder.encode(values, model, deviations)
        return encoder.get_compressed().tobytes()

    def decode(data: bytes) -> np.ndarray:
        return stream.queue.RangeDecoder(np.frombuffer(data, np.uint32)).decode(model, deviations)

    return encode, decode


def compressais(symbols: Tensor, scales: Tensor) -> Coder:
    """At its best: its tables are chosen, and its tensors are turned into lists, before the clock starts."""
    from compressai import ans
    from compressai.entropy_models import GaussianConditional
    from compressai.models.base import get_scale_table

    model = GaussianConditional(None)
    model.update_scale_table(get_scale_table())
    tables = model.quantized_cdf.tolist(), model.cdf_length.tolist(), model.offset.tolist()
    values, indexes = symbols.tolist(), model.build_indexes(scales).tolist()
    return (
        lambda: ans.RansEncoder().encode_with_indexes(values, indexes, *tables),
        lambda data: ans.RansDecoder().decode_with_indexes(data, indexes, *tables),
    )


def coder(targets: Targets) -> None:
    scales = torch.empty(SYMBOLS).uniform_(np.log(LEAST_SCALE), np.log(MOST_SCALE)).exp()
    symbols = (scales * torch.randn(SYMBOLS)).round().int()
    upper, lower = (torch.special.ndtr((half - symbols.abs()) / scales.double()) for half in (0.5, -0.5))
    ideal = float(-(upper - lower).log2().sum() / 8)
    makers = {"ours": ours, "constriction": constrictions, "CompressAI": compressais}
    coders = {name: make(symbols, scales) for name, make in makers.items()}
    streams = {name: encode() for name, (encode, _) in coders.items()}
    for name, (_, decode) in coders.items():
        assert np.array_equal(decode(streams[name]), symbols), name
    encoding = race(REPEATS, **{name: encode for name, (encode, _) in coders.items()})
    decoding = race(REPEATS, **{name: partial(decode, streams[name]) for name, (_, decode) in coders.items()})
    excess = {name: 100 * (len(stream) / ideal - 1) for name, stream in streams.items()}
    rows = [
        [name, f"{excess[name]:+.3f}%", *(f"{SYMBOLS / times[name] / 1e6:.1f}" for times in (encoding, decoding))]
        for name in coders
    ]
    show("Gaussians", ["coder", "over the ideal length", "encodes, M symbols/s", "decodes"], rows)
    targets.check("bytes over the ideal length, %", excess["ours"], "<=", 0.2)
    for peer in ("constriction", "CompressAI"):
        for step, times in (("encoding", encoding), ("decoding", decoding)):
            targets.check(f"{step}, over {peer}'s speed", times[peer] / times["ours"], ">=", 1)


class Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, use_cache=False).logits


def networks(targets: Targets, folder: Path) -> None:
    import timm
    import transformers

    resnet = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    pictures = torch.cat([F.interpolate(x[None] / 255, 224, mode="area") for x in load_folder(folder, "RGB")[:8]])
    mean, deviation = (torch.tensor(resnet.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    pictures = (pictures - mean) / deviation
    gpt = Logits(transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")).eval()
    text = (Path(__file__).parent.parent / "LICENSE").read_text() * 2
    tokens = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")(text, return_tensors="pt").input_ids
    cases = [
        ("ResNet-18, one picture", resnet, pictures[:1]),
        ("ResNet-18, 8 pictures", resnet, pictures),
        (f"DistilGPT2, {TOKENS} tokens", gpt, tokens[:, :TOKENS]),
    ]
    rows = []
    for name, module, x in cases:
        network = entropy.exact(module)
        change = float((network(x) - module(x)).abs().max())
        times = race(REPEATS, float32=partial(module, x), exact=partial(network, x))
        rows.append([name, f"{change:.1e}", *(f"{1000 * seconds:.0f}" for seconds in times.values())])
        targets.check(f"{name}: greatest change of a logit", change, "<=", 0.01)
        targets.check(f"{name}: time over float32's", times["exact"] / times["float32"], "<=", 3)
    show("Pretrained networks", ["network", "greatest change of a logit", "float32, ms", "exact, ms"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    parts = sys.argv[2:] or ["coder", "networks"]
    targets = Targets()
    if "coder" in parts:
        coder(targets)
    if "networks" in parts:
        networks(targets, Path(sys.argv[1]))
    targets.finish()
