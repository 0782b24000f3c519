"""The keys of conf/method/flow.yaml, and the size of a fit on each kind of hardware."""

from typing import Literal, NamedTuple

from pydantic import PositiveInt

from recon.config import NonNegative, Positive, Settings


class FlowSettings(Settings):
    quality: Literal["draft", "standard", "best"]
    cell: Literal[2, 4, 8, 16, 32] | None
    width: PositiveInt | None
    steps: PositiveInt | None
    batch: PositiveInt | None
    learning_rate: Positive
    sampling_steps: PositiveInt
    guidance: NonNegative | None


class Budget(NamedTuple):
    """Factors on a stage's usual width, crops in a batch, and training steps."""

    width: float
    batch: float
    steps: float


BUDGETS = {
    "cpu": {"draft": Budget(1, 1, 0.15), "standard": Budget(1, 1, 1), "best": Budget(1.5, 1, 3)},
    "cuda": {"draft": Budget(1, 4, 0.15), "standard": Budget(2, 8, 0.5), "best": Budget(3, 8, 2)},
}
