"""The examples run as they stand. Each checks its own round trip."""

import runpy

import numpy as np
import pytest

from helpers import ROOT


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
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


@pytest.mark.slow
def test_residual_tokens(example, tmp_path):
    """Each level follows the one below it, and the first follows the frame before, so context predicts nearly all."""
    lengths = 4 + np.arange(62) % 9
    firsts = np.concatenate([number + np.arange(length) for number, length in enumerate(lengths)])
    np.savez(tmp_path / "tokens.npz", tokens=firsts[:, None] * [1, 3, 5] % 16, lengths=lengths)
    arguments = tmp_path / "tokens.npz", "--training", 60, "--codebook-size", 16, "--epochs", 60
    streams, packets = (float(line.split()[1]) for line in example("residual_tokens.py", *arguments).splitlines()[-2:])
    assert (streams < 3.5, packets < 3.5) == (True, True)  # counts take 4 bits, and a stream's fixed bytes 2 more


def test_lost_blocks(example, photos, tmp_path):
    printed = example("lost_blocks.py", photos, photos / "camera.png", "-o", tmp_path / "sheet.png", "--epochs", 2)
    whole, damaged, by_prior, by_side_match = (float(line.split()[-2]) for line in printed.splitlines())
    assert whole > max(by_prior, by_side_match) >= min(by_prior, by_side_match) > damaged + 5
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")
