"""Works out the output file for each input file, before anything is written."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from smvq_torch._runtime.files import STDIN, STDOUT, PathLike, folded, or_standard, walk
from smvq_torch._runtime.inputs import is_same_file
from smvq_torch.errors import FileError

_Test = Callable[[Path], bool]


class Task(NamedTuple):
    source: Path
    target: Path
    listed: bool  # found in a folder, not named by the user: it may be a stray, or done by an earlier run


class TaskList(NamedTuple):
    tasks: list[Task]
    failures: list[tuple[Path, str]]
    strays: int
    sources: list[Path]  # with the strays, and those that failed


def names_a_folder(path: PathLike) -> bool:
    return os.path.isdir(path) or os.fspath(path).endswith(("/", os.sep))


def _key(path: Path) -> str:
    return folded(os.path.abspath(path))


def _rivals(tasks: list[Task], is_wanted: _Test) -> dict[Task, Task]:
    """Map each task whose output is an earlier one's, by its name or through a link, to that earlier task."""
    by_output: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        by_output[os.path.realpath(task.target)].append(task)
    rivals = {}
    for group in by_output.values():
        if len(group) == 1:
            continue
        writers = [task for task in group if not task.listed or is_wanted(task.source)]
        for task in writers[1:]:
            if not is_same_file(task.source, writers[0].source):
                rivals[task] = writers[0]
    return rivals


def _with_longer_names(tasks: list[Task]) -> list[Task]:
    """Where a.png and a.jpg would both become a.smvq, keep their extensions: a.png.smvq and a.jpg.smvq."""
    while True:  # a longer name can meet that of a third file, such as a.png.jpg
        count = Counter(_key(task.target) for task in tasks)
        renamed = []
        for task in tasks:
            if count[_key(task.target)] > 1:
                task = task._replace(target=task.target.with_name(task.source.name + task.target.suffix))
            renamed.append(task)
        if renamed == tasks:
            return tasks
        tasks = renamed


def _without_collisions(tasks: list[Task], failures: list[tuple[Path, str]], is_wanted: _Test) -> TaskList:
    """Give each input an output of its own, or a failure. Only a file that collides is tested for a stray."""
    count = Counter(_key(task.target) for task in tasks)
    kept = [task for task in tasks if count[_key(task.target)] == 1 or not task.listed or is_wanted(task.source)]
    kept = _with_longer_names(kept)
    rivals = _rivals(kept, is_wanted)
    for task, first in rivals.items():
        failures.append((task.source, f"{task.source}: {task.target} is already the output of {first.source}"))
    return TaskList(
        tasks=[task for task in kept if task not in rivals],
        failures=failures,
        strays=len(tasks) - len(kept),
        sources=[task.source for task in tasks],
    )


def _files_under(folder: Path, output: Path, failures: list[tuple[Path, str]]) -> list[Path]:
    """The files under a folder, but for those of an output folder within it. What cannot be read joins `failures`."""

    def fail(path: Path, error: FileError) -> None:
        failures.append((path, str(error)))

    try:
        paths = walk(folder, fail)
    except FileError as error:
        fail(folder, error)
        return []
    if folder.resolve() not in output.resolve().parents:
        return paths
    inside = folder / output.resolve().relative_to(folder.resolve())
    return [path for path in paths if not path.is_relative_to(inside)]


def plan(
    inputs: Sequence[Path], output: PathLike | None, suffix_for: Callable[[Path], str], is_wanted: _Test
) -> TaskList:
    """Put outputs beside their inputs, or mirror those under `output`. For one file, `output` may name the result."""
    sources = list(dict.fromkeys(inputs))
    if output is None and STDIN in sources:
        output = STDOUT
    root = None if output is None else or_standard(output, STDOUT)
    into_folder = output is not None and root != STDOUT and names_a_folder(output)
    if root is not None and not into_folder and len(sources) == 1 and not os.path.isdir(sources[0]):
        return TaskList([Task(sources[0], root, listed=False)], failures=[], strays=0, sources=sources)
    if root == STDOUT or STDIN in sources:
        raise FileError("a pipe carries one file, and has no name to put in a folder: give one input and one output")
    if root is not None and os.path.exists(root) and not os.path.isdir(root):
        raise FileError(f"{root}: is not a folder, and there are several files to write")
    tasks = []
    failures: list[tuple[Path, str]] = []
    for source in sources:
        if not os.path.isdir(source):
            target = (root or source.parent) / (source.name or "_")
            tasks.append(Task(source, target.with_suffix(suffix_for(source)), listed=False))
            continue
        base = root or source
        if root and len(sources) > 1:
            base = root / source.resolve().name
        for path in _files_under(source, base, failures):
            target = base / path.relative_to(source)
            tasks.append(Task(path, target.with_suffix(suffix_for(path)), listed=True))
    return _without_collisions(tasks, failures, is_wanted)
