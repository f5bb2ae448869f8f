"""`encode_files` and `decode_files`, and what each of them does with one file."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smvq_torch._inspection import read_stream
from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import PathLike, explained, opened, read_file
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch.api import create_codec, decode_pictures
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.codec import Codec
from smvq_torch.datasets.batching import DEFAULT_MEMORY
from smvq_torch.datasets.report import Minor, Report
from smvq_torch.datasets.resume import is_written_by
from smvq_torch.datasets.runner import Job, Loaded, Output, run_job
from smvq_torch.datasets.tasks import Task
from smvq_torch.datasets.verification import Verifier, holds_exactly
from smvq_torch.errors import FileError, NotAnImageError, SmvqError, named
from smvq_torch.images.io import read_open_file, read_picture, stored_size
from smvq_torch.images.writing import file_bytes, png_holds, target_of
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import FAST, OUTPUT_QUALITY, PRESERVE, VERIFY
from smvq_torch.registry import DEFAULT_METHOD, METHODS

# Text that tools add by themselves.
_ROUTINE_KEYWORD = re.compile(r"software|source|creation time|signature|(date|png|icc):.*", re.IGNORECASE)
_STARTS = [container.MAGIC + bytes([version]) for version in range(1, container.VERSION + 1)]
_LOSSLESS_STARTS = [start + bytes([METHODS["lossless"].number]) for start in _STARTS]


def _is_special(path: Path) -> bool:
    """A pipe or a device, which reading could wait on for ever."""
    return os.path.exists(path) and not os.path.isfile(path)


def _status(task: Task, preserve: bool) -> os.stat_result | None:
    """Ask before the file is read, which may change its time of access. A pipe has nothing to preserve."""
    with explained(task.source, "read"):
        return task.source.stat() if preserve and task.source.is_file() else None


def private_notices(metadata: Metadata) -> list[str]:
    is_routine = all(_ROUTINE_KEYWORD.fullmatch(keyword) for keyword, _ in metadata.text)
    return [
        Minor("its text, on how the file was made, was left out; --keep-metadata keeps it")
        if name == "text" and is_routine
        else f"its {name} was left out; --keep-metadata keeps it"
        for name in metadata.private()
    ]


class _Encoding(Job):
    def __init__(self, codec: Codec[Any], verifies: bool, preserve: bool) -> None:
        self.codec, self.verifier, self.preserve = codec, Verifier(codec) if verifies else None, preserve

    def suffix_for(self, path: Path) -> str:
        return ".smvq"

    def wanted(self, path: Path) -> bool:
        if _is_special(path):
            return False
        try:
            stored_size(path)
        except SmvqError as error:  # reading it again will report anything else
            return not isinstance(error, NotAnImageError)
        return True

    def fits(self, task: Task) -> bool:
        data, codec = read_stream(task.target), self.codec
        stream, bpp = container.unpack(data), codec.options.get("bpp")
        same_size = sorted(stored_size(task.source, codec.max_pixels)) == sorted((stream.width, stream.height))
        same_rate = bpp is None or 0.9 * bpp <= 8 * len(data) / (stream.width * stream.height) <= bpp
        private = (
            read_picture(task.source, codec.max_pixels, codec.exact).metadata.private() if codec.keep_metadata else []
        )
        return is_written_by(codec, stream) and same_size and same_rate and stream.metadata.private() == private

    def read(self, task: Task) -> Loaded:
        status = _status(task, self.preserve)
        with opened(task.source) as file:
            picture = read_open_file(file, task.source, self.codec.max_pixels, self.codec.exact)
            length = file.seek(0, os.SEEK_END)
        notices = [] if self.codec.keep_metadata else private_notices(picture.metadata)
        return Loaded(task, picture, picture.size[::-1], (*picture.notices, *notices), length, status)

    def code(self, batch: Sequence[Loaded]) -> list[Any]:
        contents = [loaded.content for loaded in batch]
        streams = self.codec.encode(contents)
        if self.verifier:
            self.verifier.decoded(contents, streams, [str(loaded.task.source) for loaded in batch])
        return [
            (stream, self.codec.notices(content, stream)) for content, stream in zip(contents, streams, strict=True)
        ]

    def output(self, loaded: Loaded, result: Any) -> Output:
        stream, notices = result
        if len(stream) > loaded.length:
            sizes = f"{len(stream):,} bytes against {loaded.length:,}"
            notices = [*notices, f"the output is larger than the input ({sizes}); keep the input"]
        return Output(stream, len(stream), self.codec.is_exact(stream), notices)


class _Decoding(Job):
    def __init__(self, quality: int | None, preserve: bool, **settings: Any) -> None:
        self.quality, self.preserve = quality, preserve
        self.settings = settings  # of `decode_pictures`

    def suffix_for(self, path: Path) -> str:
        with contextlib.suppress(SmvqError):
            if not _is_special(path) and read_file(path, len(_LOSSLESS_STARTS[0])) in _LOSSLESS_STARTS:
                stream = container.unpack(read_stream(path))
                return ".png" if png_holds(stream.sampling, stream.channels) else ".tif"
        return ".png"

    def wanted(self, path: Path) -> bool:
        if _is_special(path) or path.name.startswith("._"):
            return False
        with contextlib.suppress(FileError):
            return path.suffix.lower() == ".smvq" or read_file(path, len(_STARTS[0])) in _STARTS
        return False

    def fits(self, task: Task) -> bool:
        return stored_size(task.target, self.settings["max_pixels"]) == self.read(task).size

    def read(self, task: Task) -> Loaded:
        status, data = _status(task, self.preserve), read_stream(task.source)
        with named(task.source):
            stream = container.unpack(data)
            container.check_stream_size(stream, self.settings["max_pixels"])
        target_of(task.target, self.quality)
        return Loaded(task, data, (stream.width, stream.height), length=len(data), status=status)

    def code(self, batch: Sequence[Loaded]) -> list[Any]:
        contents = [loaded.content for loaded in batch]
        pictures = decode_pictures(contents, **self.settings)
        return [
            (picture, holds_exactly(container.unpack(data))) for picture, data in zip(pictures, contents, strict=True)
        ]

    def output(self, loaded: Loaded, result: Any) -> Output:
        picture, is_exact = result
        data, notices = file_bytes(loaded.task.target, picture, self.quality)
        return Output(data, loaded.length, is_exact, notices)


def encode_files(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    memory: int = DEFAULT_MEMORY,
    force: bool = False,
    progress: bool = False,
    verify: bool = False,
    preserve: bool = False,
    **options: Any,
) -> Report:
    """Encode files and whole trees, as `smvq encode` does. Under `torchrun` the processes split the files.

    Args:
        inputs: The path of a file or a folder, or a list of such.
        output: A file for one input file, or else a folder. By default each stream goes beside its input.
        method: A name that `smvq methods` lists.
        device: Where it works. By default the CPU.
        memory: The budget for a batch, in megabytes.
        force: Overwrite existing files. Without it, a second run on a folder picks up where the first stopped.
        progress: Show a progress bar.
        verify: Decode each stream before it is written. A file fails if its lossless stream gives other samples. On a
            GPU, the CPU also decodes the first batch and every sixteenth, and a difference stops the run.
        preserve: Give each output its input's times and permissions.
        **options: Those of `create_codec`.

    Returns:
        A `Report`. One bad file does not stop the others, and is listed there.

    Raises:
        FileError: `output` cannot take these inputs.
        SmvqError: Any error of `create_codec`.

    Example:
        >>> report = smvq_torch.encode_files("photos", "streams", quality=60)
        >>> len(report.written), report.failed
        (4, [])
    """
    with distributed.joined(device) as own_device:
        codec = create_codec(method, device=own_device, **options)
        job = _Encoding(codec, bool(VERIFY.check(verify)), bool(PRESERVE.check(preserve)))
        return run_job(job, inputs, output, memory, force, progress)


def decode_files(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    fast: bool = False,
    memory: int = DEFAULT_MEMORY,
    force: bool = False,
    progress: bool = False,
    quality: int | None = None,
    preserve: bool = False,
) -> Report:
    """Decode files and whole trees as `smvq decode` does: to PNG, or to TIFF where PNG cannot hold the samples.

    Args:
        inputs: The path of a file or a folder, or a list of such.
        output: A file for one input file, whose extension may name another format, or else a folder.
        device: Where it works. By default the CPU.
        backend: "auto", "torch", "numba" or "triton". All give the same bytes and pixels.
        model: The model that a stream was encoded with, if that was your own. A stream finds a bundled one by itself.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        fast: Use the light filter on every stream of format 3, whichever it asks for. Other streams decode as usual.
        memory: The budget for a batch, in megabytes.
        force: Overwrite existing files. Without it, a second run on a folder picks up where the first stopped.
        progress: Show a progress bar.
        quality: Of a JPEG, WebP or AVIF output, from 1 to 100. Without it JPEG gets 95, and the others are lossless.
        preserve: Give each output its input's times and permissions.

    Returns:
        A `Report`. One bad file does not stop the others, and is listed there.

    Raises:
        FileError: `output` cannot take these inputs.
        SmvqError: Any error of `create_codec`.

    Example:
        >>> _ = smvq_torch.encode_files("photos/camera.png", "camera.smvq")
        >>> smvq_torch.decode_files("camera.smvq", "camera.tif").written[0]["output"]
        'camera.tif'
    """
    with distributed.joined(device) as own_device:
        check_backend(backend, own_device)
        pixel_limit(max_pixels)
        FAST.check(fast)
        loaded = None if model is None else load_model(model)
        settings = {"device": own_device, "backend": backend, "model": loaded, "max_pixels": max_pixels, "fast": fast}
        job = _Decoding(
            quality if quality is None else OUTPUT_QUALITY.check(quality), bool(PRESERVE.check(preserve)), **settings
        )
        return run_job(job, inputs, output, memory, force, progress)
