"""What all fuzzers share. Import this first: it turns numba's bounds checks on, in the SIMD loads too."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import atheris

# Freed models would otherwise stay in glibc's heap, between the fuzzer's own small blocks, and count as memory in use.
_MMAP_THRESHOLD = -3
if sys.platform == "linux":
    ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 1 << 16)

os.environ["NUMBA_BOUNDSCHECK"] = "1"
sys.argv[1:2] = map(os.path.abspath, sys.argv[1:2])  # a fuzzer may change its working folder

# Only plain functions are instrumented: numba has to read a kernel's bytecode, and a kernel is no plain function.
_PARSERS = ("api", "options", "codec", "_decoding", "registry", "_inspection", "bitstream.container", "models.store")
_PARSERS += ("learned.codec", "learned.planning.header", "learned.frozen.model", "learned.blocks.model")
_PARSERS += (
    "learned.filters.light",
    "learned.filters.convolutional",
    "lossless.wide",
    "methods.custom",
)
_PARSERS += ("images.inventory.boxes", "images.inventory.heif", "images.inventory.jpeg", "images.inventory.simple")
_PARSERS += (
    "images.jpeg2000",
    "images.profiles",
    "images.xmp",
    "datasets.archive",
    "datasets.routes",
    "datasets.folder",
)
_PARSERS += ("nn.streams", "methods.common.model", "methods.common.codec")
_PARSERS += ("bitstream.metadata", "bitstream.sampling", "lossless_codec", "images.writing", "images.png")
_PARSERS += ("methods.common.side_match", "methods.common.passes", "methods.common.second_stage")
_PARSERS += ("methods.nn_smvq", "methods.ie_smvq", "methods.ecgmvq", "methods.prior_vq", "methods.common.given")
_PARSERS += (
    "methods.common.published",
    "methods.common.any_predictor",
    "methods.common.index_tables",
    "_alpha",
)
_PARSERS += ("prior.integer", "nn.prior_streams", "learned.mosaic", "methods.ssmwvq3", "methods.dct_fsvq")
_PARSERS += ("datasets.record", "datasets.packed_folder", "datasets.tar_routes", "datasets.unpacker")
_PARSERS += ("entropy.streams", "entropy.models.distribution", "entropy.models.categorical")
_PARSERS += ("entropy.models.continuous", "integrations.portable")


def instrument() -> None:
    import importlib
    import inspect

    for name in ("tarfile", *(f"smvq_torch.{name}" for name in _PARSERS)):
        module = importlib.import_module(name)
        owners = [module, *(item for item in vars(module).values() if inspect.isclass(item))]
        for function in {item for owner in owners for item in vars(owner).values() if inspect.isfunction(item)}:
            if function.__code__.co_filename == module.__file__:
                atheris.instrument_func(function)


def fuzz(target: Callable[[bytes], None], seeds: Iterable[bytes]) -> None:
    """The first argument is the corpus folder, and the others are libFuzzer's."""
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
        target(seed)  # compile the kernels before libFuzzer's clock runs
    instrument()
    atheris.Setup([sys.argv[0], "-timeout=60", "-rss_limit_mb=4096", *sys.argv[1:]], target)
    atheris.Fuzz()
