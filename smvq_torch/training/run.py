"""What every training run does with its files and its progress."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import PathLike, check_writable, file_lock, walk
from smvq_torch._runtime.inputs import Inputs
from smvq_torch.images.io import is_image_file
from smvq_torch.methods.common.model import DEFAULT_SIZE, model_for
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import OPTIONS
from smvq_torch.training.checkpoint import Checkpoint

History = list[dict[str, float]]


@dataclass(frozen=True)
class TrainingResult:
    """What a trainer returns.

    Attributes:
        model: The trained `Model`. Pass it as `model=`, or `save` it.
        history: The losses of each epoch or round, by name.
        held_out: Figures measured on the images that were not trained on, by name.

    Example:
        >>> train_codebook("photos", codebook_size=4, progress=False).model.save("four.safetensors")
    """

    model: Model
    history: History = field(default_factory=list)
    held_out: dict[str, float] = field(default_factory=dict)


def base_model(method: str, codebook_size: int | None, model: PathLike | Model | None) -> Model:
    """Return the model whose codebook a part of this method is trained for: the given one, or a bundled one."""
    size = DEFAULT_SIZE if codebook_size is None else OPTIONS["codebook_size"].check(codebook_size)
    loaded = None if model is None else load_model(model)
    return model_for(method, size, part=None, model=loaded, size_given=codebook_size is not None)


class Run:
    """A training run's files and its progress bar.

    The model is written once, atomically, at the end. Until then there is only `output`.checkpoint.
    """

    def __init__(self, output: PathLike | None, force: bool, progress: bool) -> None:
        self.output = output
        self.force = force
        self.progress = progress and distributed.rank() == 0
        self.checkpoint = None if output is None else Path(f"{output}.checkpoint")
        self.plot = None if output is None else Path(f"{output}.loss.png")

    def loop(self, checkpoint: Checkpoint, count: int, unit: str, step: Callable[[int], dict[str, float]]) -> History:
        """Call `step` with each number under `count` that the checkpoint has not done, and return all the losses."""
        if self.plot is not None:
            check_writable(self.plot, self.force)
        history = checkpoint.resume()
        with tqdm(total=count, initial=len(history), unit=unit, disable=not self.progress) as bar:
            while len(history) < count:
                history.append(step(len(history)))
                checkpoint.save(history)
                bar.set_postfix(history[-1], refresh=False)
                bar.update()
        return history

    def finish(self, result: TrainingResult, unit: str = "", keep_checkpoint: bool = False) -> TrainingResult:
        """Write the model and the plot of its losses, and remove the checkpoint. Only the first process writes."""
        if self.output is None or distributed.rank() != 0:
            return result
        result.model.save(self.output, force=self.force)
        if result.history and self.plot and self.checkpoint:
            from smvq_torch.training.loss_plot import plot_losses

            plot_losses(result.history, unit, self.plot, self.force)
            if not keep_checkpoint:
                self.checkpoint.unlink(missing_ok=True)
        return result


@contextlib.contextmanager
def training_run(
    output: PathLike | None, force: bool, progress: bool, images: object, model: PathLike | Model | None = None
) -> Iterator[Run]:
    """Start a run whose files replace neither its pictures nor its starting model, and which no other run shares."""
    run = Run(output, force, progress)
    if output is None:
        yield run
        return
    files = walk(images) if isinstance(images, str | os.PathLike) else ()
    inputs = Inputs([model], files, is_image_file)
    for path in (output, run.checkpoint, run.plot):
        if path:
            inputs.check(path)
    check_writable(output, force)
    lock = file_lock(output) if distributed.rank() == 0 else contextlib.nullcontext()
    with lock:
        yield run
