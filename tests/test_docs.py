"""The Python code in the README and the guides runs as it stands, and the links lead somewhere."""

import re
import shutil

import pytest

from smvq_torch._legacy.learned import entry_tables, shifts, wiring
from smvq_torch.learned import scales
from smvq_torch.learned.filters import channels

from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


NEEDS = {"compressai.md": "compressai"}  # these take long to import
WITH_CODE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in NEEDS else [])
    for page in PAGES
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_the_code_runs(page, photos, tmp_path, monkeypatch, capsys):
    if page.name in NEEDS:
        pytest.importorskip(NEEDS[page.name])
    shutil.copytree(photos, tmp_path / "photos")
    shutil.copy(photos / "astronaut.png", tmp_path / "photo.png")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {"__name__": "guide"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_formats_constants_are_the_codes():
    stated = re.findall(r"\| ([A-Z][A-Z_]+) \| (\d+) ", (ROOT / "docs/format.md").read_text())
    known = vars(entry_tables) | vars(scales) | vars(wiring) | vars(shifts) | vars(channels)
    assert len(stated) > 40
    assert stated == [(name, str(known[name])) for name, _ in stated]
