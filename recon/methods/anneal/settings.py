"""The keys of conf/method/anneal.yaml and grf.yaml."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from recon.config import Listed, NonNegative, Positive, Settings, Share

TargetName = Literal["s2", "lineal_path", "chords", "fss", "fsv", "c2", "pore_size"]


class FieldSettings(Settings):
    lags: PositiveInt


class AnnealSettings(FieldSettings):
    targets: Annotated[tuple[TargetName, ...], Listed, Field(min_length=1)]
    weights: Annotated[tuple[Positive, ...], Listed] | None
    directions: Literal["axes", "diagonals", "radial"]
    pore_radius: Annotated[int, Field(ge=1, le=32)]
    start: Literal["field", "noise"]
    hold_faces: bool
    keep_connections: bool
    acceptance: Share
    cooling: Share
    trials: PositiveInt | None
    tolerance: NonNegative
    patience: PositiveInt
    max_seconds: Positive
    moves: Annotated[int, Field(ge=1, le=4096)] | None
