"""The keys of conf/method/dcgan.yaml and slicegan.yaml."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from recon.config import NonNegative, Positive, Settings


class GanSettings(Settings):
    doublings: Annotated[int, Field(ge=2, le=6)] | None
    patch: Annotated[int, Field(ge=16, multiple_of=16)] | None
    latent: PositiveInt
    width: PositiveInt
    critic_width: PositiveInt
    trimmed: bool
    grains: bool
    initialisation: Literal["interpolating", "normal"]
    normalisation: Literal["spectral", "batch", "none"]
    gradient_penalty: NonNegative
    averaging: Annotated[float, Field(ge=0, lt=1)]
    covariance_weight: NonNegative
    noise: NonNegative
    noise_share: Positive
    switch_every: NonNegativeInt
    learning_rate: Positive
    batch: PositiveInt
    steps: PositiveInt
    judge_every: PositiveInt
    keep_best: bool
    augment: bool
    calibrate: bool
    max_seconds: Positive
    tile: PositiveInt
    conditioning_steps: NonNegativeInt

    @property
    def largest_trial(self) -> int:
        """The largest side of the samples for validation and calibration. So short fits stay short."""
        return 2 * self.steps + 32
