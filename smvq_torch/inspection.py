"""What a stream says about itself. This imports neither torch nor numba."""

from typing import Any

from smvq_torch.bitstream import container
from smvq_torch.errors import StreamError
from smvq_torch.files import PathLike, opened
from smvq_torch.models.store import find_bundled
from smvq_torch.registry import numbered_method


def read_stream(path: PathLike) -> bytes:
    """A file's bytes, if it starts as a stream does. A large file of another kind is not read."""
    with opened(path) as file:
        start = file.read(len(container.MAGIC))
        return start + file.read() if start == container.MAGIC else start


def info(stream: bytes) -> dict[str, Any]:
    """The stream's method, options, size, rate and model. Its checksum is verified, and nothing is decoded."""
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
    if any(header.metadata):
        colour, dpi = header.metadata.colour, header.metadata.dpi
        facts |= {"dpi": dpi, "metadata": [*(name.decode() for name, _ in colour), *header.metadata.private()]}
    return facts
