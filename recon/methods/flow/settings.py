"""The keys of conf/method/flow.yaml, and the size of a fit on each kind of hardware."""

from typing import Literal, NamedTuple

from pydantic import PositiveInt

from recon.config import NonNegative, Positive, Settings


class FlowSettings(Settings):
    quality: Literal["draft", "standard", "best"]
    grey: bool | None
    cell: Literal[2, 4, 8, 16, 32] | None
    width: PositiveInt | None
    steps: PositiveInt | None
    batch: PositiveInt | None
    learning_rate: Positive
    sampling_steps: PositiveInt
    guidance: NonNegative | None


class Factors(NamedTuple):
    """On a stage's usual width, crops in a batch, and training steps."""

    width: float
    batch: float
    steps: float


class Budget(NamedTuple):
    """The fields decide the shapes, so they get most of it. The voxels' width decides the sampling's time."""

    fields: Factors
    refining: Factors


BUDGETS = {
    "cpu": {
        "draft": Budget(Factors(1, 1, 0.15), Factors(1, 1, 0.15)),
        "standard": Budget(Factors(1, 1, 1), Factors(1, 1, 1)),
        "best": Budget(Factors(2, 1, 4), Factors(1, 1, 2)),
    },
    "cuda": {
        "draft": Budget(Factors(1, 4, 0.15), Factors(1, 4, 0.15)),
        "standard": Budget(Factors(2, 8, 0.5), Factors(1, 8, 0.5)),
        "best": Budget(Factors(4, 8, 2), Factors(2, 8, 1)),
    },
}
