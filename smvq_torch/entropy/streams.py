"""`Encoder` and `Decoder`: tensors of symbols to bytes and back, under any distributions."""

import zlib

import numpy as np
import torch
from torch import Tensor

from smvq_torch.entropy.coders import range_coder
from smvq_torch.entropy.models.distribution import Distribution, first_place
from smvq_torch.errors import ModelError, StreamError, SymbolError

CHECKSUM_BYTES = 4
_MOST_SYMBOL_BYTES = 12  # of an escape and its distance
# Expanded parameters can stand for more symbols than memory holds. Past both of these, a read first checks its length.
_SMALL_COUNT = 1 << 16
_FEW_REPEATS = 8
_AT_FAULT = "the stream is damaged, or was written with other probabilities, or with another `checksum`"


def _checked(distribution: Distribution) -> Distribution:
    if not isinstance(distribution, Distribution):
        found = f"{type(distribution).__module__}.{type(distribution).__name__}"
        raise ModelError(f"the distribution must be entropy.Categorical, Gaussian or Laplace, not {found}")
    return distribution


def _flat_symbols(symbols: Tensor, distribution: Distribution) -> np.ndarray:
    if not isinstance(symbols, Tensor) or symbols.is_complex():
        raise SymbolError(f"symbols must be a tensor of whole numbers, not a {type(symbols).__name__}")
    if symbols.shape != distribution.shape:
        shapes = f"{tuple(symbols.shape)}, and the distribution {tuple(distribution.shape)}"
        raise SymbolError(f"symbols have the shape {shapes}; use expand on parameters that several symbols share")
    values = symbols.detach().cpu()
    array = (values.double() if values.is_floating_point() else values).numpy()
    is_sound = (array >= distribution.least) & (array <= distribution.most)
    if values.is_floating_point():
        is_sound &= array == array.round()
    if not is_sound.all():
        wanted = f"a whole number from {distribution.least:,} to {distribution.most:,}"
        raise SymbolError(f"{first_place('symbols', array, ~is_sound)}, and should be {wanted}")
    return array.astype(np.int64, "C").ravel()


def _with_symbols(checksum: int, symbols: np.ndarray) -> int:
    return zlib.crc32(symbols.astype("<i4").data, checksum)


class Encoder:
    """Writes symbols to one stream, with a range coder. Writes may alternate with a network's steps.

    Args:
        checksum: End the stream in four bytes by which the decoder knows that it got the same symbols. Leave them out
            only for packets of a few bytes.

    Example:
        >>> encoder = Encoder()
        >>> encoder.write(torch.zeros(80, dtype=torch.long), Categorical(torch.zeros(80, 2)))
        >>> len(encoder.finish())
        15
    """

    def __init__(self, checksum: bool = True) -> None:
        self._has_checksum = checksum
        self._checksum = 0
        self._coder, self._data = range_coder.writer(0)

    def write(self, symbols: Tensor, distribution: Distribution) -> None:
        """Add symbols to the stream, in the order of `flatten`.

        Args:
            symbols: Whole numbers of any type, in the distribution's shape.
            distribution: A `Categorical`, `Gaussian` or `Laplace`.

        Raises:
            SymbolError: The shapes differ, or a symbol is none of the distribution's. Nothing is written then.
        """
        flat = _flat_symbols(symbols, _checked(distribution))
        used = self._coder[range_coder.POSITION]
        needed = used + _MOST_SYMBOL_BYTES * len(flat) + 1
        if needed > len(self._data):
            grown = np.empty(needed + used, np.uint8)
            grown[:used] = self._data[:used]
            self._data = grown
        distribution.put(self._coder, self._data, flat)
        self._checksum = _with_symbols(self._checksum, flat)

    def finish(self) -> bytes:
        """The stream of all that was written so far."""
        code = range_coder.written(self._coder, self._data[: self._coder[range_coder.POSITION] + 1].copy())
        return code + self._checksum.to_bytes(CHECKSUM_BYTES, "little") if self._has_checksum else code


class Decoder:
    """Reads the symbols of one stream. Give it the encoder's distributions in their order, and then call `finish`.

    Args:
        stream: What `Encoder.finish` returned.
        checksum: As the encoder was given it.

    Raises:
        StreamError: The stream is too short to be one.

    Example:
        >>> encoder, model = Encoder(), Gaussian(torch.ones(3))
        >>> encoder.write(torch.tensor([0, -1, 70000]), model)
        >>> decoder = Decoder(encoder.finish())
        >>> decoder.read(model).tolist(), decoder.finish()
        ([0, -1, 70000], None)
    """

    def __init__(self, stream: bytes, checksum: bool = True) -> None:
        if not isinstance(stream, bytes | bytearray | memoryview):
            raise StreamError(f"a stream is bytes, not {type(stream).__name__}")
        stream = bytes(stream)
        length = len(stream) - CHECKSUM_BYTES if checksum else len(stream)
        if length < 1:
            raise StreamError(f"the stream has only {len(stream)} bytes: {_AT_FAULT}")
        self._expected = int.from_bytes(stream[length:], "little") if checksum else None
        self._checksum = 0
        self._coder, self._data = range_coder.reader(stream[:length])

    def read(self, distribution: Distribution) -> Tensor:
        """Read a symbol for each place of a distribution. They can be trusted once `finish` has passed.

        Args:
            distribution: A `Categorical`, `Gaussian` or `Laplace`.

        Returns:
            int64, in the distribution's shape and on its device.

        Raises:
            StreamError: The stream cannot hold these symbols.
        """
        count = _checked(distribution).shape.numel()
        is_large_claim = count > max(_SMALL_COUNT, _FEW_REPEATS * distribution.distinct)
        if is_large_claim and distribution.least_bits() > range_coder.most_bits_left(self._coder, self._data):
            self._coder[range_coder.INVALID] = 1
            raise StreamError(f"the stream is too short for {count:,} more symbols: the shape is wrong, or {_AT_FAULT}")
        symbols = np.zeros(count, np.int64)
        distribution.take(self._coder, self._data, symbols)
        is_in_range = not symbols.size or (symbols.min() >= distribution.least and symbols.max() <= distribution.most)
        if range_coder.is_spent(self._coder, self._data) or not is_in_range:
            self._coder[range_coder.INVALID] = 1
            raise StreamError(f"the symbols cannot be read: {_AT_FAULT}")
        self._checksum = _with_symbols(self._checksum, symbols)
        return torch.from_numpy(symbols).view(distribution.shape).to(distribution.device)

    def finish(self) -> None:
        """Check that the symbols which were read are all those that were written.

        Raises:
            StreamError: They are not. Without a checksum, damage can go unnoticed.
        """
        if not range_coder.has_ended(self._coder, self._data) or self._expected not in (None, self._checksum):
            raise StreamError(f"these are not all the symbols that were written: some are unread, or {_AT_FAULT}")
