"""Which block coder and which filter a model file brings."""

from typing import Protocol

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.plan import Calibration, Plan
from smvq_torch.learned.stages import Stages
from smvq_torch.models.store import Model, made_for_another_method


class Generation(Protocol):
    """A model file, read and checked, for streams with or without `fast_decode`."""

    @property
    def calibration(self) -> Calibration: ...

    def least_bits(self, plan: Plan) -> float:
        """Return a lower bound on the bits that a picture of this plan takes."""

    def stages(self, backend: LearnedBackend) -> Stages: ...


@cached
def generation_of(model: Model, fast: bool) -> Generation:
    if model.version > 3:
        raise made_for_another_method(model, "learned", "smvq train learned")
    if model.version == 3:
        from smvq_torch.learned.third_generation import ThirdGeneration

        return ThirdGeneration(model, fast)
    from smvq_torch.learned.frozen.generation import FrozenGeneration

    return FrozenGeneration(model, fast)
