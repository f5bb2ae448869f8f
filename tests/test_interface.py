"""A program written against a release keeps working. interface.txt lists what is offered: add to it, never remove.

`PYTHONPATH=tools python tests/test_interface.py` prints today's list.
"""

import inspect
from pathlib import Path

import click

from smvq_torch.cli import smvq
from smvq_torch.registry import METHODS

from public_names import MEMBERS, MODULES, offered_by

# `create_codec` makes the first. The defaults of the second follow the bundled third-generation model.
UNLISTED_ARGUMENTS = ("Codec", "BlockArchitecture")


def parameters(name, function):
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        prefix = f"{place}: " if p.kind == p.POSITIONAL_OR_KEYWORD else "**" if p.kind == p.VAR_KEYWORD else ""
        if p.name != "self":
            yield f"{name}({prefix}{p.name}{'' if p.default is p.empty else f'={p.default!r}'})"


def python_names():
    for path in MODULES:
        yield path
        for name, item in offered_by(path):
            full = f"{path}.{name}"
            yield full
            if inspect.isclass(item) and issubclass(item, Exception):
                yield from (f"{full} is a {base.__name__}" for base in item.__bases__)
            elif callable(item) and name not in UNLISTED_ARGUMENTS:
                yield from parameters(full, item)
            for member in MEMBERS.get(name, []):
                yield f"{full}.{member}"
                yield from parameters(f"{full}.{member}", getattr(item, member))


def flags(command, path):
    yield path
    for parameter in command.params:
        for name in parameter.opts + parameter.secondary_opts:
            yield f"{path} {name if isinstance(parameter, click.Option) else name.upper()}"
    for name, child in getattr(command, "commands", {}).items():
        yield from flags(child, f"{path} {name}")


def interface():
    options = [
        f"method {m.number} {m.name}: {key}={value}" for m in METHODS.values() for key, value in m.defaults.items()
    ]
    return [*python_names(), *flags(smvq, "smvq"), *options]


def test_nothing_released_has_gone_and_nothing_new_is_unlisted():
    released, today = set(Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()), set(interface())
    assert not released - today
    assert not today - released


if __name__ == "__main__":
    print("\n".join(interface()))
