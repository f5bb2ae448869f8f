"""Every public function and class documents its arguments, and has an example that runs."""

import doctest
import inspect
import shutil
from pathlib import Path

import pytest
import torch

import smvq_torch
from smvq_torch.options import OPTIONS, OptionValues

from helpers import ROOT
from public_names import MEMBERS, MODULES, offered_by
from write_reference import entries, is_error, parameters, reference, sections

PUBLIC = {
    name: (item, path) for path in MODULES for name, item in offered_by(path) if callable(item) and not is_error(item)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented(name):
    item = PUBLIC[name][0]
    for own in [item] * (name != "Codec") + [getattr(item, member) for member in MEMBERS.get(name, [])]:
        parts = sections(own)
        described = entries(parts.get("Args") or parts.get("Attributes", "") * inspect.isclass(own))
        assert parts[""]
        assert [key.lstrip("*") for key in described] == [parameter.name for parameter in parameters(own)]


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


def test_the_page_is_up_to_date():
    assert (ROOT / "docs/reference.md").read_text(encoding="utf-8") == reference() + "\n"


def test_editors_know_every_option():
    assert list(OptionValues.__annotations__) == list(OPTIONS)
