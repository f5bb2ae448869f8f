"""Model files: safetensors that hold only integers, known by a hash of their contents."""

import functools
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy

from smvq_torch._runtime.files import PathLike, explained, read_file, write_file
from smvq_torch.errors import ModelError

FIRST_FORMAT = 1
NEWEST_FORMAT = 4
MAX_FILE_BYTES = 384 << 20
# Format 4 added this tensor to the models that `make_model` gives. `hash` leaves it out, so that the same arguments
# still give the model that earlier streams name.
MORE_COSTS = "custom.more_costs"
_HASH_BYTES = 4
_LARGEST_INT32 = 2**31 - 1
_BUNDLED = Path(__file__).parent / "bundled"
_BUNDLED_NAMES = sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def _digest(tensors: Mapping[str, np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for key, array in sorted(tensors.items()):
        shape = ",".join(map(str, array.shape))
        little_endian = array.astype(array.dtype.newbyteorder("<"))
        digest.update(f"{key} {array.dtype.name} {shape}\n".encode())
        digest.update(little_endian.tobytes())
    return digest.digest()


def in_format(version: int) -> dict[str, np.ndarray]:
    """Return the tensor that states a model's format."""
    return {"format": np.array([version], np.int32)}


class Model:
    """The integer arrays that a method needs, by name. Two models are equal when their contents are.

    `make_model` and the trainers make one. Pass it as `model=`, or save it and pass the path.

    Args:
        tensors: The arrays, which are copied. docs/format.md lists their names and shapes.
        name: What errors call it.

    Attributes:
        hash: Four bytes, by which a stream names its model.

    Example:
        >>> model = smvq_torch.make_model(255 * torch.rand(16, 4, 4))
        >>> model.save("sixteen.safetensors")
        >>> smvq_torch.create_codec("vq", model="sixteen.safetensors").model == model
        True
    """

    def __init__(self, tensors: Mapping[str, np.ndarray], name: str = "the model") -> None:
        self.name = name
        self.tensors = {key: np.array(tensors[key], order="C") for key in sorted(tensors)}
        self.tensors.setdefault("format", np.array([FIRST_FORMAT], np.int32))
        self._digest = _digest(self.tensors)
        self.hash = self.full_hash
        if MORE_COSTS in self.tensors:
            others = {key: array for key, array in self.tensors.items() if key != MORE_COSTS}
            self.hash = _digest(others)[:_HASH_BYTES]

    @property
    def full_hash(self) -> bytes:
        """The hash of all tensors, by which a stream of format 4 names the model."""
        return self._digest[:_HASH_BYTES]

    def __repr__(self) -> str:
        return f"<Model {self.hash.hex()}>"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._digest == other._digest

    def __contains__(self, key: str) -> bool:
        return key in self.tensors

    def get(
        self, key: str, dtype: type, shape: tuple[int | None, ...], within: tuple[int, int] | None = None
    ) -> np.ndarray:
        """Return a copy of a tensor, after checking it. None in `shape` stands for any length but 0."""
        array = self.tensors.get(key)
        if array is None:
            raise ModelError(f"{self.name}: has no tensor {key}")
        fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
        if array.dtype != dtype or not fits or not array.size:
            lengths = ", ".join("n" if n is None else str(n) for n in shape)
            wanted = f"{np.dtype(dtype).name} ({lengths})"
            raise ModelError(f"{self.name}: {key} is {array.dtype.name} {array.shape}, and should be {wanted}")
        if within and not within[0] <= array.min() <= array.max() <= within[1]:
            raise ModelError(f"{self.name}: {key} has values outside {within[0]} to {within[1]}")
        return array.copy()

    def number(self, key: str, low: int, high: int) -> int:
        """Return the one number that a tensor holds, after checking its range."""
        return int(self.get(key, np.int32, shape=(1,), within=(low, high))[0])

    @functools.cached_property
    def version(self) -> int:
        return self.check_version()

    def check_version(self) -> int:
        version = self.number("format", FIRST_FORMAT, _LARGEST_INT32)
        if version > NEWEST_FORMAT:
            raise ModelError(
                f"{self.name}: model format {version} is newer than this version reads; upgrade smvq-torch"
            )
        return version

    def to_bytes(self) -> bytes:
        return safetensors.numpy.save(self.tensors)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the model as a safetensors file, atomically.

        Args:
            path: The file.
            force: Overwrite it if it exists.

        Raises:
            FileError: It exists, or cannot be written.
        """
        write_file(path, self.to_bytes(), force=force)


NO_MODEL = Model({}, "no model")  # for a method that needs none


def parse_model(data: bytes, name: str = "the model") -> Model:
    try:
        tensors = safetensors.numpy.load(data)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{name}: not a model file, or a damaged one ({error})") from None
    if "format" not in tensors:
        raise ModelError(f"{name}: a safetensors file, but not an smvq model")
    model = Model(tensors, name)
    model.check_version()
    return model


def load_model(source: PathLike | Model) -> Model:
    """Load a model from a path, or a bundled one by its name. A file of that name comes first."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str) and source in _BUNDLED_NAMES and not os.path.isfile(source):
        return bundled_model(source)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"model must be the path of a model file, not {type(source).__name__}")
    with explained(source, "read"):
        if os.stat(source).st_size > MAX_FILE_BYTES:
            raise ModelError(f"{source}: too large to be a model (over {MAX_FILE_BYTES >> 20} MB)")
    return parse_model(read_file(source), str(source))


def bundled_names() -> list[str]:
    return list(_BUNDLED_NAMES)


@functools.cache
def bundled_model(name: str) -> Model:
    return parse_model(read_file(_BUNDLED / f"{name}.safetensors"), f"the bundled model {name}")


def find_bundled(model_hash: bytes) -> Model | None:
    """Return the bundled model that has this hash, or None. Models are loaded only until it is found."""
    if model_hash == NO_MODEL.hash:
        return NO_MODEL
    for name in _BUNDLED_NAMES:
        model = bundled_model(name)
        if model.hash == model_hash:
            return model
    return None


def made_for_another_method(model: Model, method: str, command: str) -> ModelError:
    return ModelError(
        f"{model.name}: made for another method, not for {method}; "
        f"name its method with method= (--method), or make one with `{command}`"
    )
