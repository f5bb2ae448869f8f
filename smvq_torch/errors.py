"""One named error for each cause. Everything that input can cause derives from `SmvqError`."""

import contextlib
import struct
from collections.abc import Iterator

# What image libraries raise on damaged data.
DAMAGE = (OSError, SyntaxError, ValueError, EOFError, IndexError, KeyError, TypeError, RuntimeError, struct.error)


class SmvqError(Exception):
    """Base of every error caused by input."""


class OptionError(SmvqError, ValueError):
    """An unknown method or option, a value out of range, or options that contradict each other."""


class ImageError(SmvqError, ValueError):
    """Something that is not a usable image."""


class NotAnImageError(ImageError):
    """A file in no image format that Pillow knows."""


class StreamError(SmvqError, ValueError):
    """A damaged stream, or one that this version cannot read."""


class SymbolError(SmvqError, ValueError):
    """Indices, ranks or `Symbols` that no stream can hold."""


class IndicesError(SymbolError, ImageError):
    """Wrong indices for a layer or a prior. It is an `ImageError` too, for programs that catch that."""


class LimitError(SmvqError, ValueError):
    """An image or stream over the pixel limit."""


class ModelError(SmvqError, ValueError):
    """A model that is absent, damaged, or made for something else."""


class DeviceError(SmvqError, RuntimeError):
    """A device or backend that is not available, or has too little memory."""


class DeviceFault(DeviceError):
    """A device gave a wrong result. No file is to blame, and nothing else that the device made can be trusted."""


class FileError(SmvqError, OSError):
    """A file that cannot be read or written."""


class TrainingError(SmvqError, ValueError):
    """Training data or a checkpoint that cannot be used."""


class CurveError(SmvqError, ValueError):
    """A rate-distortion curve that cannot be read or compared."""


class SmvqWarning(UserWarning):
    """Something about an image was changed or left out, such as its bit depth or its later frames."""


@contextlib.contextmanager
def named(subject: object) -> Iterator[None]:
    """Put the name of the file or image in front of any error about it."""
    try:
        yield
    except SmvqError as error:
        if not str(error).startswith(f"{subject}: "):
            error.args = (f"{subject}: {error}",)
        raise
