import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from smvq_torch._runtime import user_cache
from smvq_torch.cli import run
from smvq_torch.training import train_codebook, train_predictor

from helpers import HAS_GPU, photo, pil

# Triton reads these when it is imported, which nothing above does. The executor runs PTX, so ptxas optimises only if
# there is a GPU.
os.environ |= {"TRITON_INTERPRET": "0", "DISABLE_PTXAS_OPT": "0" if HAS_GPU else "1"}
# The workers inherit this. They share the cores, so their idle threads must not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
# Otherwise, what a test finds on standard error would depend on whether it is the first to compile.
user_cache._announced |= {"the CPU's kernels", "the GPU's kernels"}

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)  # after the slow tests are left out
def pytest_collection_modifyitems(items):
    """Of two workers, each starts with half the list. They start on different kernels, so less is compiled twice."""
    first = [item for item in items if item.path.name == "test_third_generation.py"]
    second = [item for item in items if item.path.parent.name in ("format_1", "format_2", "lossless", "methods")]
    placed = {*first, *second}
    rest = [item for item in items if item not in placed]
    middle = max(len(items) // 2 - len(first), 0)
    items[:] = [*first, *rest[:middle], *second, *rest[middle:]]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def failed_with(self, *words, status=1):
        """One line on standard error, which holds these words."""
        return self.status == status and self.err.count("\n") == 1 and all(word in self.err for word in words)


@pytest.fixture
def smvq(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        capsys.readouterr()
        return Outcome(run([str(argument) for argument in arguments]), *capsys.readouterr())

    return command


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """A folder of four photographs and a stray file. Do not write to it."""
    folder = tmp_path_factory.mktemp("photos")
    for name in ("astronaut", "coffee", "chelsea", "camera"):
        pil(photo(name, 168, 176, top=60, left=140)).save(folder / f"{name}.png")
    (folder / "notes.txt").write_text("not an image")
    return folder


@pytest.fixture(scope="session")
def own_model(photos, tmp_path_factory):
    """A user's model for every published method, of a size that is no power of two."""
    path = tmp_path_factory.mktemp("model") / "own.safetensors"
    codebooks = train_codebook(photos, codebook_size=22, method=["ssmwvq3", "dct-fsvq"], progress=False)
    train_predictor(photos, path, model=codebooks.model, epochs=2, progress=False)
    return path
