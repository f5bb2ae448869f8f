"""`encode_files` and `decode_files`."""

import os
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch._runtime.files import STDIN, PathLike, or_standard
from smvq_torch._runtime.inputs import Inputs
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch._runtime.threads.read_ahead import DEFAULT_MEMORY, pixel_budget
from smvq_torch.datasets.output_files import OutputFiles
from smvq_torch.datasets.report import Recorder, Report, merged
from smvq_torch.datasets.runner import Runner
from smvq_torch.datasets.tasks import plan
from smvq_torch.datasets.transcoders import FileDecoder, FileEncoder, Transcoder
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import FAST, OUTPUT_QUALITY, PRESERVE, VERIFY
from smvq_torch.registry import DEFAULT_METHOD


def _transcode(
    transcoder: Transcoder,
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None,
    *,
    model: PathLike | Model | None,
    memory: int,
    force: bool,
    progress: bool,
    preserve: bool,
) -> Report:
    """Take files through a transcoder. `model` is given only so that no output replaces its file."""
    started = time.perf_counter()
    budget = pixel_budget(memory)
    if isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    sources = [or_standard(path, STDIN) for path in inputs]
    # Every process follows the first one's plan, and none writes before all have looked.
    whole = distributed.gather(plan(sources, output, transcoder.suffix_for, transcoder.is_wanted))[0]
    protected = Inputs([*sources, model], whole.sources, transcoder.is_wanted)
    tasks = distributed.share(whole.tasks)
    recorder = Recorder(brief=False)
    files = OutputFiles(tasks, transcoder, protected, recorder, force=force, preserve=bool(PRESERVE.check(preserve)))
    runner = Runner(transcoder, recorder, budget, progress and len(tasks) > 1)
    runner.run(files.entries(), len(tasks), partial(runner.save, files), files.passes_over)
    failed = [{"input": str(path), "error": error} for path, error in whole.failures]
    reports = [Report(failed=failed, skipped=whole.strays), *distributed.gather(recorder.report)]
    return merged(Report, reports, time.perf_counter() - started)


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
        encoder = FileEncoder(method, {"device": own_device, **options}, verifies=bool(VERIFY.check(verify)))
        model = options.get("model")
        return _transcode(
            encoder, inputs, output, model=model, memory=memory, force=force, progress=progress, preserve=preserve
        )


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
        if quality is not None:
            quality = OUTPUT_QUALITY.check(quality)
        decoder = FileDecoder(
            quality, device=own_device, backend=backend, model=loaded, max_pixels=max_pixels, fast=bool(fast)
        )
        return _transcode(
            decoder, inputs, output, model=model, memory=memory, force=force, progress=progress, preserve=preserve
        )
