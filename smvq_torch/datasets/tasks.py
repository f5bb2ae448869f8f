"""Works out the output file for each input file, before anything is written."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from smvq_torch._runtime.files import STDIN, STDOUT, PathLike, folded, or_standard, walk
from smvq_torch._runtime.inputs import is_same_file
from smvq_torch.errors import FileError


class Task(NamedTuple):
    source: Path
    target: Path
    listed: bool  # found in a folder, not named by the user: it may be a stray, or done by an earlier run


class TaskList(NamedTuple):
    tasks: list[Task]
    failures: list[tuple[Path, str]]
    strays: int
    sources: list[Path]  # with the strays, and those that failed


def _key(path: Path) -> str:
    return folded(os.path.abspath(path))


def _rivals(tasks: list[Task], wanted: Callable[[Path], bool]) -> dict[Task, Task]:
    """Map each task whose output is an earlier one's, by its name or through a link, to that earlier task."""
    by_output: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        by_output[os.path.realpath(task.target)].append(task)
    rivals = {}
    for group in by_output.values():
        if len(group) == 1:
            continue
        writers = [task for task in group if not task.listed or wanted(task.source)]
        for task in writers[1:]:
            if not is_same_file(task.source, writers[0].source):
                rivals[task] = writers[0]
    return rivals


def _without_collisions(tasks: list[Task], wanted: Callable[[Path], bool]) -> TaskList:
    """Where a.png and a.jpg would both become a.smvq, each keeps its own extension: a.png.smvq and a.jpg.smvq."""
    count = Counter(_key(task.target) for task in tasks)
    real = [task for task in tasks if count[_key(task.target)] == 1 or not task.listed or wanted(task.source)]
    strays = len(tasks) - len(real)
    while True:  # a longer name can meet that of a third file, such as a.png.jpg
        count = Counter(_key(task.target) for task in real)
        renamed = [
            task._replace(target=task.target.with_name(task.source.name + task.target.suffix))
            if count[_key(task.target)] > 1
            else task
            for task in real
        ]
        if renamed == real:
            break
        real = renamed
    rivals = _rivals(real, wanted)
    failures = [
        (task.source, f"{task.source}: {task.target} is already the output of {first.source}")
        for task, first in rivals.items()
    ]
    return TaskList([task for task in real if task not in rivals], failures, strays, [task.source for task in tasks])


def plan(
    inputs: Sequence[PathLike],
    output: PathLike | None,
    suffix_for: Callable[[Path], str],
    wanted: Callable[[Path], bool],
) -> TaskList:
    """Outputs go beside their inputs, or mirror them under `output`. For one file, `output` may name the result."""
    sources = list(dict.fromkeys(or_standard(path, STDIN) for path in inputs))
    root = or_standard(output, STDOUT) if output is not None else STDOUT if STDIN in sources else None
    into_folder = (
        output is not None and root != STDOUT and (os.path.isdir(output) or str(output).endswith(("/", os.sep)))
    )
    if root is not None and len(sources) == 1 and not into_folder and not os.path.isdir(sources[0]):
        return _without_collisions([Task(sources[0], root, False)], wanted)
    if root == STDOUT or STDIN in sources:
        raise FileError("a pipe carries one file, and has no name to put in a folder: give one input and one output")
    if root is not None and os.path.exists(root) and not os.path.isdir(root):
        raise FileError(f"{root}: is not a folder, and there are several files to write")
    tasks, failures = [], []
    for source in sources:
        if not os.path.isdir(source):
            tasks.append(
                Task(source, ((root or source.parent) / (source.name or "_")).with_suffix(suffix_for(source)), False)
            )
            continue
        base = source if root is None else root / source.resolve().name if len(sources) > 1 else root
        try:
            paths = walk(source, lambda path, error: failures.append((path, str(error))))
        except FileError as error:
            failures.append((source, str(error)))
            continue
        if base.resolve() != source.resolve() and base.resolve().is_relative_to(source.resolve()):
            inside = source / base.resolve().relative_to(source.resolve())
            paths = [path for path in paths if not path.is_relative_to(inside)]
        tasks += [Task(path, (base / path.relative_to(source)).with_suffix(suffix_for(path)), True) for path in paths]
    settled = _without_collisions(tasks, wanted)
    return settled._replace(failures=failures + settled.failures)
