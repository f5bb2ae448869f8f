"""`pack` and `unpack`."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import PathLike, explained
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch._runtime.threads.pool import thread_count
from smvq_torch._runtime.threads.read_ahead import DEFAULT_MEMORY, pixel_budget
from smvq_torch.api import create_codec
from smvq_torch.datasets import routes, tar_routes
from smvq_torch.datasets.archive import Archive, check_compression, has_tar_name
from smvq_torch.datasets.entries import Converter
from smvq_torch.datasets.folder import Tree
from smvq_torch.datasets.name_rules import NameRules, checked_patterns
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.report import PackReport, Recorder, merged
from smvq_torch.datasets.runner import Runner
from smvq_torch.datasets.tasks import names_a_folder
from smvq_torch.datasets.unpacker import Unpacker
from smvq_torch.errors import FileError
from smvq_torch.options import KEEP_METADATA, PNG, PRUNE, SCALED_QUALITY, SHORT_SIDE

_PIXELS_FOR_A_THREAD = 1 << 20  # a larger batch makes a CPU no faster
_NO_LONGER_FIT = "no longer fit the pictures that were scaled; data.original_size gives the size that each had"


def _runner(converter: Converter, device: torch.device, memory: int, progress: bool) -> Runner:
    budget = pixel_budget(memory)
    if device.type == "cpu":
        budget = min(budget, _PIXELS_FOR_A_THREAD * thread_count())
    return Runner(converter, Recorder(brief=True), budget, progress)


def _open(source: PathLike, output: PathLike) -> tuple[Tree | Archive, Path, bool]:
    """Open the source. Returns it, the output's path, and whether the output is a folder."""
    is_folder = names_a_folder(output)
    source, output = Path(source), Path(output)
    with explained(source, "read"):
        source.stat()
    if not is_folder:
        check_compression(output)
    if source.is_file():
        return Archive(source), output, is_folder
    if not source.is_dir():
        raise FileError(f"{source}: is a pipe or a device, and a tar file must be read twice")
    if not is_folder and (has_tar_name(output) or output.exists()):
        raise FileError(f"{output}: is no folder, and a folder gives a folder")
    return Tree(source, output), output, True


def _tell_of_names(rules: NameRules, short_side: int | None, recorder: Recorder) -> None:
    source = str(rules.source.path)
    for pattern in rules.idle_patterns():
        recorder.notice(source, f"{pattern} matches none of its files")
    if short_side and (name := rules.an_annotation_file()):
        recorder.notice(source, f"boxes and points in files such as {name} {_NO_LONGER_FIT}")


def pack(
    source: PathLike,
    output: PathLike,
    *,
    quality: int | None = None,
    exact: str | Sequence[str] = (),
    lossy: str | Sequence[str] = (),
    short_side: int | None = None,
    tune: str | None = None,
    effort: int | None = None,
    prune: bool = False,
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
        quality: Of the photographs, from 1 to 100. By default 75, or with `short_side` 88.
        exact: Patterns such as "masks" or "*_depth.png", for files or folders that must be kept exactly, and unscaled.
        lossy: Patterns for photographs that would be taken for masks, or scaled as such. `exact` comes first.
        short_side: Scale larger pictures down to this many pixels on their shorter side: photographs as torchvision's
            `Resize` does, with alpha apart from the colours, and masks by nearest neighbour. `data.original_size` gives
            the size that each had.
        tune: What the bits are spent on. By default "visual", or with `short_side` "features".
        effort: From 1 (fastest) to 5 (smallest). By default 3.
        prune: Remove what `pack` wrote into this folder for files that it can see are gone from `source`.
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
        DeviceError: A GPU and the CPU disagree on a stream. The message says which files to distrust.
        SmvqError: Any error of `create_codec`.

    Example:
        >>> smvq_torch.pack("photos", "small", quality=50, exact="camera.*").exact
        1
    """
    started = time.perf_counter()
    exact = checked_patterns("exact", exact)
    lossy = checked_patterns("lossy", lossy)
    keep_metadata = bool(KEEP_METADATA.check(keep_metadata))
    prune = bool(PRUNE.check(prune))
    if short_side is not None:
        short_side = SHORT_SIDE.check(short_side)
        quality = SCALED_QUALITY if quality is None else quality
        tune = "features" if tune is None else tune
    with distributed.joined(device) as own_device:
        options: dict[str, Any] = {"quality": quality, "tune": tune, "effort": effort, "fast_decode": True}
        codec = create_codec(device=own_device, max_pixels=max_pixels, keep_metadata=True, **options)
        lossless = create_codec("lossless", max_pixels=max_pixels, keep_metadata=True)
        tree, path, is_folder = _open(source, output)
        rules = NameRules(tree, exact, lossy)
        packer = Packer(rules, codec, lossless, keep_metadata, short_side)
        runner = _runner(packer, own_device, memory, progress)
        if isinstance(tree, Tree):
            routes.pack_folder(runner, packer, tree, path, force, prune)
        elif distributed.rank() == 0:  # a tar file is written in order, so by one process
            packed = path / tree.path.name if is_folder else path
            tar_routes.pack_archive(runner, packer, tree, packed, force)
        if distributed.rank() == 0:
            _tell_of_names(rules, short_side, runner.recorder)
        return merged(PackReport, distributed.gather(runner.recorder.report), time.perf_counter() - started)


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
        png = bool(PNG.check(png))
        limit = pixel_limit(max_pixels)
        tree, path, is_folder = _open(packed, output)
        unpacker = Unpacker(tree, png, device=own_device, max_pixels=limit)
        runner = _runner(unpacker, own_device, memory, progress)
        if isinstance(tree, Tree):
            routes.unpack_folder(runner, unpacker, tree, path, force)
        elif distributed.rank() == 0:
            if has_tar_name(path) and not is_folder:
                tar_routes.unpack_archive(runner, unpacker, tree, path, force)
            else:
                tar_routes.extract_archive(runner, unpacker, tree, path, force)
        return merged(PackReport, distributed.gather(runner.recorder.report), time.perf_counter() - started)
