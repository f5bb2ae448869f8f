"""`pack` and `unpack`."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import PathLike, explained
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch._runtime.threads.pool import thread_count
from smvq_torch.api import create_codec
from smvq_torch.datasets import routes
from smvq_torch.datasets.archive import has_tar_name
from smvq_torch.datasets.batching import DEFAULT_MEMORY, pixel_budget
from smvq_torch.datasets.entries import Converter
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.pipeline import Pipeline
from smvq_torch.datasets.report import PackReport, merged
from smvq_torch.datasets.unpacker import Unpacker
from smvq_torch.errors import FileError, OptionError
from smvq_torch.options import KEEP_METADATA, PNG

_PIXELS_FOR_A_THREAD = 1 << 20  # a larger batch makes a CPU no faster


def _pipeline(converter: Converter, device: torch.device, memory: int, progress: bool) -> Pipeline:
    budget = pixel_budget(memory)
    budget = min(budget, _PIXELS_FOR_A_THREAD * thread_count()) if device.type == "cpu" else budget
    return Pipeline(converter, budget, progress and distributed.rank() == 0)


def _convert(pipeline: Pipeline, source: PathLike, output: PathLike, force: bool, packs: bool) -> None:
    is_folder = os.path.isdir(output) or os.fspath(output).endswith(("/", os.sep))
    source, output = Path(source), Path(output)
    with explained(source, "read"):
        source.stat()
    if source.is_dir():
        if not is_folder and (has_tar_name(output) or output.exists()):
            raise FileError(f"{output}: is no folder, and a folder gives a folder")
        routes.folder_to_folder(pipeline, source, output, force)
    elif not source.is_file():
        raise FileError(f"{source}: is a pipe or a device, and a tar file must be read twice")
    elif distributed.rank() > 0:
        return  # a tar file is written in order, so by one process
    elif not packs and (is_folder or not has_tar_name(output)):
        routes.archive_to_folder(pipeline, source, output, force)
    else:
        routes.archive_to_archive(pipeline, source, output / source.name if is_folder else output, force, packs)


def pack(
    source: PathLike,
    output: PathLike,
    *,
    quality: int | None = None,
    exact: str | Sequence[str] = (),
    keep_metadata: bool = False,
    device: DeviceLike = None,
    max_pixels: int | None = None,
    memory: int = DEFAULT_MEMORY,
    force: bool = False,
    progress: bool = False,
) -> PackReport:
    """Pack a data set, as `smvq pack` does. Photographs become small, masks stay exact, and all else is copied.

    `a.jpg` becomes `a.jpg.smvq`. Under `torchrun` the processes split a folder's files.

    Args:
        source: A folder, or a tar file. It is only read.
        output: The packed folder, or the packed tar file.
        quality: Of the photographs, from 1 to 100. By default 75.
        exact: Patterns such as "masks" or "*_depth.png", for files or folders that must be kept exactly.
        keep_metadata: Let streams hold EXIF, XMP and text. The orientation is always kept.
        device: Where it works. By default the CPU.
        max_pixels: Replaces the limit of 500 million pixels for an image. A larger one is copied.
        memory: The budget for a batch, in megabytes.
        force: Overwrite existing files. Without it, a second run picks up where the first stopped.
        progress: Show a progress bar.

    Returns:
        A `PackReport`. One bad file of a folder does not stop the others, and is listed there.

    Raises:
        FileError: `source` cannot be read or is a damaged tar file, or `output` cannot take it.
        SmvqError: Any error of `create_codec`.

    Example:
        >>> smvq_torch.pack("photos", "small", quality=50, exact="camera.*").exact
        1
    """
    patterns, started = [exact] if isinstance(exact, str) else exact, time.perf_counter()
    if not isinstance(patterns, Sequence) or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise OptionError(f"exact must be a pattern or a list of patterns, not {exact!r}")
    with distributed.joined(device) as own_device:
        lossy = create_codec(
            device=own_device, max_pixels=max_pixels, keep_metadata=True, quality=quality, fast_decode=True
        )
        lossless = create_codec("lossless", max_pixels=max_pixels, keep_metadata=True)
        packer = Packer(lossy, lossless, patterns, bool(KEEP_METADATA.check(keep_metadata)))
        pipeline = _pipeline(packer, own_device, memory, progress)
        _convert(pipeline, source, output, force, packs=True)
        matched = set().union(*distributed.gather(packer.matched))
        for pattern in patterns if distributed.rank() == 0 else ():
            if pattern not in matched:
                pipeline.recorder.notice(os.fspath(source), f"--exact {pattern} matches none of its files")
        return merged(PackReport, distributed.gather(pipeline.recorder.report), time.perf_counter() - started)


def unpack(
    packed: PathLike,
    output: PathLike,
    *,
    png: bool = False,
    device: DeviceLike = None,
    max_pixels: int | None = None,
    memory: int = DEFAULT_MEMORY,
    force: bool = False,
    progress: bool = False,
) -> PackReport:
    """Restore a packed data set under its old names and formats, as `smvq unpack` does.

    Args:
        packed: A folder or a tar file that `pack` wrote.
        output: A folder. For a tar file it may also be a tar file, with a name such as "a.tar".
        png: Write what was `a.jpg` as `a.jpg.png`, since writing a JPEG loses more detail.
        device: Where it works. By default the CPU.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        memory: The budget for a batch, in megabytes.
        force: Overwrite existing files. Without it, a second run picks up where the first stopped.
        progress: Show a progress bar.

    Returns:
        A `PackReport`. One bad file does not stop the others, and is listed there.

    Raises:
        FileError: `packed` cannot be read or is a damaged tar file, or `output` cannot take it.
        DeviceError: The device is not available.

    Example:
        >>> _ = smvq_torch.pack("photos", "packed")
        >>> smvq_torch.unpack("packed", "restored").photographs
        4
    """
    started = time.perf_counter()
    with distributed.joined(device) as own_device:
        unpacker = Unpacker(bool(PNG.check(png)), device=own_device, max_pixels=pixel_limit(max_pixels))
        pipeline = _pipeline(unpacker, own_device, memory, progress)
        _convert(pipeline, packed, output, force, packs=False)
        return merged(PackReport, distributed.gather(pipeline.recorder.report), time.perf_counter() - started)
