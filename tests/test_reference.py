"""Every public function and class documents its arguments, and has an example that runs."""

import doctest
import inspect
import re
import shutil
import textwrap
from pathlib import Path

import pytest
import torch

import smvq_torch
from smvq_torch.options import OPTIONS, OptionValues

from helpers import ROOT
from public_names import FORMER, MEMBERS, MODULES, offered_by

SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)


def sections(item):
    """The parts of a docstring, by their titles. The first has none."""
    first, *others = SECTION.split(inspect.getdoc(item) or "")
    return {"": first.strip()} | {k: textwrap.dedent(v).strip() for k, v in zip(others[::2], others[1::2], strict=True)}


def entries(section):
    return re.findall(r"^(\S+): ", section, re.MULTILINE)


def parameters(item):
    return [parameter for parameter in inspect.signature(item).parameters.values() if parameter.name != "self"]


def is_error(item):
    return inspect.isclass(item) and issubclass(item, Exception)


PUBLIC = {
    name: (item, path) for path in MODULES for name, item in offered_by(path) if callable(item) and not is_error(item)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented(name):
    item = PUBLIC[name][0]
    for own in [item] * (name not in ("Codec", "PackReport")) + [
        getattr(item, member) for member in MEMBERS.get(name, [])
    ]:
        parts = sections(own)
        described = entries(parts.get("Args") or parts.get("Attributes", "") * inspect.isclass(own))
        assert parts[""]
        assert [key.lstrip("*") for key in described] == [parameter.name for parameter in parameters(own)]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, photos, tmp_path, monkeypatch):
    (item, path), messages = PUBLIC[name], []
    shutil.copytree(photos, tmp_path / "photos")
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"torch": torch, "smvq_torch": smvq_torch, "Path": Path, **dict(offered_by(path))}
    example = doctest.DocTestParser().get_doctest(sections(item)["Example"], names, name, None, None)
    result = doctest.DocTestRunner().run(example, out=messages.append)
    assert result.attempted
    assert not result.failed, "".join(messages)


def test_the_page_lists_every_module():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [path for path in MODULES if not any(FORMER.get(path, path) == name for name in listed)] == []


def test_editors_know_every_option():
    assert list(OptionValues.__annotations__) == list(OPTIONS)
