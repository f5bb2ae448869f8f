"""A file for each published system. It holds the paper's equations in a plain torch function, and then the codec."""

from collections.abc import Callable

from smvq_torch._runtime.loading import load
from smvq_torch.errors import OptionError
from smvq_torch.symbols import Symbols

__all__ = ["reference"]

_PAPERS = ("vq", "smvq", "ssmvq", "ssmwvq1", "ssmwvq2", "ssmwvq3", "gmvq", "ecgmvq", "nn-smvq", "dct-fsvq", "ie-smvq")


def reference(name: str) -> Callable[..., Symbols]:
    """Return a published method as a plain torch function, to read, copy and change.

    Every backend is tested against it.

    Args:
        name: One of the eleven published methods.

    Returns:
        A function `(blocks, codebook, **options) -> Symbols`. `blocks` is one plane, (rows, columns, b, b), and the
        codebook is (N, b, b), both from 0 to 255 and on any device with float64, which `mps` lacks. The options and
        their defaults are the codec's.

    Raises:
        OptionError: It is no published method.

    Example:
        >>> image, codec = torch.randint(256, (1, 16, 24), dtype=torch.uint8), smvq_torch.create_codec("gmvq")
        >>> symbols = reference("gmvq")(image[0].unfold(0, 4, 4).unfold(1, 4, 4), codec.codebook)
        >>> torch.equal(symbols.indices, codec.symbols(image)[0].indices)
        True
    """
    if not isinstance(name, str) or name not in _PAPERS:
        raise OptionError(f"{name!r} has no plain function; choose from {', '.join(_PAPERS)}")
    function = name.replace("-", "_")
    return load(f"methods.{function}:{function}")
