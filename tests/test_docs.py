"""The Python code in the README and the manual runs as it stands, and the links lead somewhere."""

import re
import shutil

import pytest
from torchvision.transforms.v2.functional import to_pil_image

from smvq_torch.learned import scales
from smvq_torch.learned.filters import channels
from smvq_torch.learned.frozen import entry_tables, shifts, wiring

from helpers import ROOT, photo

TOP_PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")]
PAGES = [*TOP_PAGES, *sorted((ROOT / "docs").rglob("*.md"))]


NEEDS = {"compressai.md": "compressai"}
WITH_CODE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.parent.name == "guides" else [])
    for page in PAGES
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    """On a reader's pictures, which have other names and sizes than the other tests'."""
    if page.name in NEEDS:
        pytest.importorskip(NEEDS[page.name])
    (tmp_path / "photos").mkdir()
    for number, name in enumerate(("coffee", "camera", "astronaut")):
        to_pil_image(photo(name, 163 + number, 181 - 3 * number)).save(tmp_path / f"photos/{number}.png")
    shutil.copy(tmp_path / "photos/0.png", tmp_path / "photo.png")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {"__name__": "guide"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_formats_constants_are_the_codes():
    stated = re.findall(r"\| ([A-Z][A-Z_]+) \| (\d+) ", (ROOT / "docs/format.md").read_text("utf-8"))
    known = vars(entry_tables) | vars(scales) | vars(wiring) | vars(shifts) | vars(channels)
    assert len(stated) > 40
    assert stated == [(name, str(known[name])) for name, _ in stated]
