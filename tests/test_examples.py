"""The examples run as they stand. Each checks its own round trip."""

import runpy

import pytest

from helpers import ROOT


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_index_coding(example, photos):
    rows = [line.split(" | ") for line in example("index_coding.py", photos / "camera.png").splitlines()[2:]]
    sizes = [int(row[1].replace(",", "")) for row in rows]
    assert sizes[-1] < sizes[0] < sizes[1]  # ours, search-order coding, and fixed length


def test_data_hiding(example, photos):
    assert "restored byte for byte" in example("data_hiding.py", photos / "camera.png")
    assert "takes 40" in example("data_hiding.py", photos / "camera.png", "hello")
    with pytest.raises(SystemExit, match="has room for"):
        example("data_hiding.py", photos / "camera.png", "x" * 999)


@pytest.mark.slow
def test_autoencoder(example, photos, tmp_path):
    rows = example("autoencoder.py", photos, "--steps", 3, "--plot", tmp_path / "curves.png").splitlines()[2:]
    assert [row.count(" at ") for row in rows] == [3, 3, 3, 3, 3, 4]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
