"""The limits on a picture's size, which are checked before anything of that size is allocated."""

from smvq_torch.errors import LimitError, OptionError

MAX_PIXELS = 500_000_000  # unless the caller passes max_pixels
MAX_SIDE = 1 << 20
MAX_CHANNELS = 65535
_HARD_PIXEL_LIMIT = 1 << 34  # blocks are numbered in 32 bits
_PIXEL_BYTES = 4  # a pixel with more counts as several


def pixel_limit(max_pixels: int | None) -> int:
    """Return the limit that holds for a caller's `max_pixels`."""
    limit = MAX_PIXELS if max_pixels is None else max_pixels
    if isinstance(limit, bool) or not isinstance(limit, int) or limit < 1:
        raise OptionError(f"max_pixels must be a whole number of at least 1, not {limit!r}")
    return limit


def check_size(width: int, height: int, max_pixels: int | None, pixel_bytes: int = 1) -> None:
    limit = pixel_limit(max_pixels)
    if max(width, height) > MAX_SIDE or width * height > _HARD_PIXEL_LIMIT:
        raise LimitError(f"{width}×{height} is more than the format holds: {MAX_SIDE:,} a side and 2**34 pixels")
    if width * height * max(pixel_bytes, _PIXEL_BYTES) > limit * _PIXEL_BYTES:
        depth = ""
        if pixel_bytes > _PIXEL_BYTES:
            depth = f" at {pixel_bytes:,} bytes a pixel, where {_PIXEL_BYTES} count as one,"
        raise LimitError(
            f"{width}×{height}{depth} is over the limit of {limit:,} pixels; raise it with max_pixels (--max-pixels)"
        )
