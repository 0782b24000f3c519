"""The keys of conf/method/pyramid.yaml."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from recon.config import Listed, NonNegative, Positive, Settings


class PyramidSettings(Settings):
    quality: Literal["draft", "standard", "best"]
    levels: Annotated[int, Field(ge=1, le=8)] | None
    reach: Annotated[int, Field(ge=1, le=4)] | None
    classes: Annotated[int, Field(ge=2, le=240)] | None
    width: PositiveInt
    blocks: PositiveInt
    head_units: PositiveInt
    steps: PositiveInt | None
    batch: PositiveInt
    learning_rate: Positive
    weight_decay: NonNegative
    sweeps: Annotated[tuple[NonNegativeInt, ...], Listed, Field(min_length=1)] | None
    sweep_width: PositiveInt
    thinning: bool
    calibration_rounds: NonNegativeInt
    calibrate_tortuosity: bool
