"""The keys of conf/method/ssae.yaml, ssae_pyramid.yaml and tree.yaml."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from recon.config import Listed, NonNegative, Positive, Settings, Share


class ScanSettings(Settings):
    block: Annotated[int, Field(ge=1, le=3)] | None
    radius: PositiveInt | None
    design: Literal["compact", "paper", "correlation"]
    template: Literal["full", "partial"]
    boundary: Literal["periodic", "reflected"]
    passes: PositiveInt
    augment: bool
    calibration_rounds: NonNegativeInt


class TreeSettings(ScanSettings):
    leaf_size: PositiveInt
    events: PositiveInt


class NetworkSettings(ScanSettings):
    hidden: Annotated[tuple[PositiveInt, ...], Listed, Field(min_length=1)]
    pretrain: bool
    sparsity: Share
    sparsity_weight: NonNegative
    autoencoder_decay: NonNegative
    steps: PositiveInt
    batch: PositiveInt
    learning_rate: Positive
    weight_decay: NonNegative


class MultiLevelSettings(NetworkSettings):
    levels: Annotated[int, Field(ge=1, le=6)] | None
    fine_radius: PositiveInt | Annotated[tuple[PositiveInt, ...], Field(min_length=1)] | None
    parent_radius: NonNegativeInt
    parents: Literal["around", "causal", "template"]
    widening: Annotated[float, Field(ge=1, le=2)]
