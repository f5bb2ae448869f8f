"""Reads a stream's header without decoding it. This module imports neither torch nor numba."""

from typing import IO, Any

from smvq_torch._runtime.files import PathLike, opened
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.errors import StreamError
from smvq_torch.models.store import find_bundled
from smvq_torch.registry import numbered_method


def read_stream(path: PathLike) -> bytes:
    """Return a file's bytes as `stream_in` does, so that a large file of another kind is not read."""
    with opened(path) as file:
        return stream_in(file)


def stream_in(file: IO[bytes]) -> bytes:
    """Return all of a file if it starts as a stream does, and otherwise only its first few bytes."""
    start = file.read(len(container.MAGIC))
    if start != container.MAGIC:
        return start
    return start + file.read()


def _metadata_names(metadata: Metadata) -> list[str]:
    names = [name.decode() for name, _ in metadata.colour] + metadata.private()
    if metadata.pixel_size:
        names.append("pixel size")
    if metadata.no_data is not None:
        names.append("no-data value")
    return names


def info(stream: bytes) -> dict[str, Any]:
    """Read a stream's header. Its checksum is verified, and nothing is decoded.

    Args:
        stream: The bytes of one stream.

    Returns:
        Its `format`, `method`, `options`, `width`, `height`, `colour`, `bytes`, `bpp` and `model` (a hash), and whether
        it has `alpha`, an `icc_profile` and a `model_bundled`. Some streams add `dtype`, `depth`, `channels`, `dpi`,
        `metadata` and `original_size`.

    Raises:
        StreamError: The stream is damaged, or of a newer format.

    Example:
        >>> facts = smvq_torch.info(smvq_torch.encode(torch.rand(1, 8, 12), "smvq")[0])
        >>> facts["method"], facts["width"], facts["colour"]
        ('smvq', 12, 'grey')
    """
    if not isinstance(stream, bytes | bytearray | memoryview):
        raise StreamError(f"a stream is bytes, not {type(stream).__name__}; for a file, pass its contents")
    header = container.unpack(bytes(stream))
    method = numbered_method(header.method)
    facts: dict[str, Any] = {
        "format": header.version,
        "method": method.name,
        "options": method.from_numbers(header.options),
        "width": header.width,
        "height": header.height,
        "colour": "grey" if header.channels == 1 else "rgb",
        "alpha": header.alpha is not None,
        "icc_profile": header.profile is not None,
        "model": header.model.hex(),
        "model_bundled": find_bundled(header.model) is not None,
        "bytes": len(stream),
        "bpp": 8 * len(stream) / (header.width * header.height),
    }
    if header.sampling is not None:
        sampling = header.sampling
        facts |= {
            "colour": sampling.space,
            "channels": header.channels,
            "dtype": sampling.dtype,
            "depth": sampling.describe(),
        }
    metadata = header.metadata
    if metadata != Metadata():
        facts |= {"dpi": metadata.dpi, "metadata": _metadata_names(metadata)}
    if metadata.original_size:
        facts["original_size"] = metadata.original_size
    return facts
