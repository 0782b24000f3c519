"""The keys of each verb, with their types. conf/config.yaml has their defaults, and says what they mean.

A verb takes the keys of its class and no others. What it calls is typed alike, so mypy finds a key that is
read without being taken.
"""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt

from recon.config.settings import Axes, Axis, Listed, Names, NonNegative, Positive, Settings, Share, Sides

MOST_SAMPLES = 1_000_000
Count = Annotated[int, Field(gt=0, le=MOST_SAMPLES)]
Fraction = Literal["natural", "paired", "exact", "free"] | Share
Factor = Annotated[int, Field(ge=2, le=10)]
Task = Literal["generation", "slices", "upscaling"]


class JoinOptions(Settings):
    join: Annotated[tuple[int | float, ...], Listed, Field(min_length=1)] | None


class ReadOptions(JoinOptions):
    crop: Sides | None
    region: tuple[tuple[NonNegativeInt, PositiveInt], ...] | None
    outside: int | float | str | None
    threshold: Literal["otsu", "none"] | Annotated[tuple[float, ...], Listed] | None
    phases: Annotated[int, Field(ge=2, le=5)] | None
    denoise: NonNegative | None
    flatten: bool | None
    segmenter: str | None
    colour: str | tuple[NonNegative, NonNegative, NonNegative] | None
    shape: Sides | None
    dtype: str | None
    channel: NonNegativeInt | None
    frame: NonNegativeInt | None
    variable: str | None
    voxel_size: Annotated[tuple[Positive, ...], Listed] | None
    unit: Literal["nm", "um", "µm", "mm", "cm", "m"] | None
    lazy: bool | None
    stack: bool | None


class FormulaOptions(Settings):
    length: Positive
    period: Positive


class Degradation(Settings):
    blur: NonNegative
    noise: NonNegative


ByAxis = Positive | Annotated[dict[Axis, Positive], Field(min_length=1)] | None
Fractions = Annotated[tuple[Annotated[float, Field(ge=0, le=1)], ...], Listed, Field(min_length=1)]


class TargetOptions(Settings):
    tortuosity: ByAxis
    conductivity: ByAxis
    permeability: ByAxis
    permeability_md: ByAxis
    property: Positive | Annotated[dict[str, Positive], Field(min_length=1, max_length=1)] | None


class ElectrodeOptions(Settings):
    pore: int | float | None
    active: int | float | None
    axis: Axis | None
    separator: Literal["first", "last"]
    bpx: str | None
    side: Literal["positive", "negative"] | None


class DeviceOptions(Settings):
    devices: PositiveInt | Literal["auto"]


class TrainerOptions(DeviceOptions):
    model_config = ConfigDict(extra="allow")  # For `TRAINER_ARGUMENTS`.

    name: str
    accelerator: Literal["auto", "cpu", "cuda"]
    num_nodes: PositiveInt
    precision: Literal["32-true", "16-mixed", "bf16-mixed"]
    checkpoint_seconds: Positive


class LoggerOptions(Settings):
    name: Literal["csv", "wandb", "tensorboard", "mlflow"]
    project: str | None = None
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] | None = None
    tracking_uri: str | None = None


class JobOptions(Settings):
    model_config = ConfigDict(defer_build=True)  # Only `Options` is ever validated.

    image: Names | None
    device: str
    out: str | None
    overwrite: bool
    resume: bool
    logger: LoggerOptions


class PhaseOptions(JobOptions):
    phase: int | float | None
    read: JoinOptions


class ImageOptions(PhaseOptions):
    read: ReadOptions


class TrainingOptions(ImageOptions):
    seed: NonNegativeInt
    method: dict[str, Any]
    trainer: TrainerOptions
    callbacks: dict[str, dict[str, Any] | None]


class SolverOptions(PhaseOptions):
    properties: Names | None
    axes: Axes | None
    conductivities: Annotated[tuple[NonNegative, ...], Listed] | None
    solver: Literal["stokes", "lbm"]


class WindowOptions(JobOptions):
    windows: Literal[0] | Annotated[int, Field(ge=2, le=4096)] | None
    interval_width: Share


class PhysicsOptions(SolverOptions):
    saturations: Annotated[int, Field(ge=1, le=1000)]
    electrode: ElectrodeOptions
    moduli: tuple[Annotated[tuple[float, ...], Listed], ...] | None
    surface_tension: Positive
    contact_angle: Annotated[float, Field(ge=0, le=180)]
    periodic: bool
    cluster: str | None


class FitOptions(TrainingOptions):
    normals: Axes | None
    formula: FormulaOptions
    # Curves have no image to take these from.
    shape: Sides | None
    fraction: Fraction


class SampleOptions(PhysicsOptions):
    n: Count | None
    first: NonNegativeInt
    shape: Sides | None
    seed: NonNegativeInt
    fraction: Fraction
    target: TargetOptions
    profile: str | dict[Axis, Fractions] | None
    condition: dict[str, float | str] | None
    known: str | None
    unknown: int | float | None
    refine: Literal["anneal"] | None
    format: str
    trainer: DeviceOptions


class DescribeOptions(ImageOptions, WindowOptions):
    descriptors: Names | None
    max_lag: PositiveInt | None
    connectivity: Literal["faces", "corners"]
    periodic: bool
    cluster: str | None


class JudgingOptions(DescribeOptions, PhysicsOptions):
    normals: Axes | None
    truth: str | None
    condition: dict[str, float | str] | None


class CompareOptions(JudgingOptions):
    groups: bool | None


class RunOptions(FitOptions, JudgingOptions, SampleOptions):
    trainer: TrainerOptions


class TransportOptions(ImageOptions, SolverOptions, WindowOptions):
    periodic: bool


class PropertiesOptions(TransportOptions, PhysicsOptions):
    saturation_field: bool
    fields: bool


class ExportOptions(ImageOptions):
    format: str


class SegmentOptions(JobOptions):
    read: ReadOptions
    labels: str | None
    outside: PositiveInt | None
    match_grey: bool | None
    seed: NonNegativeInt


class ViewOptions(Settings):
    image: Names | None
    read: ReadOptions


class FitUpscalerOptions(TrainingOptions):
    factor: Factor | None
    degradation: Degradation


class UpscaleOptions(FitUpscalerOptions, SolverOptions):
    n: Count | None
    first: NonNegativeInt
    format: str
    truth: str | None
    match_grey: bool | None
    interval_width: Share


class BenchmarkOptions(TrainingOptions, SolverOptions):
    methods: Annotated[tuple[str | dict[str, Any], ...], Listed, Field(min_length=1)] | None
    seeds: Annotated[int, Field(gt=0, le=1000)]
    tasks: Annotated[tuple[Task, ...], Listed, Field(min_length=1)] | None
    n: Count | None
    shape: Sides | None
    factor: Factor | None


class Options(
    RunOptions,
    CompareOptions,
    UpscaleOptions,
    BenchmarkOptions,
    PropertiesOptions,
    ExportOptions,
    SegmentOptions,
):
    """Every key of every verb, as a config.yaml has them."""


OF_VERB: dict[str, type[Settings]] = {
    "run": RunOptions,
    "fit": FitOptions,
    "sample": SampleOptions,
    "compare": CompareOptions,
    "describe": DescribeOptions,
    "transport": TransportOptions,
    "properties": PropertiesOptions,
    "export": ExportOptions,
    "segment": SegmentOptions,
    "view": ViewOptions,
    "fit_upscaler": FitUpscalerOptions,
    "upscale": UpscaleOptions,
    "benchmark": BenchmarkOptions,
    "doctor": JobOptions,
}


def keys_of(kind: type[Settings]) -> Iterator[str]:
    """A block that is taken whole stands by its name, and a part of one by its dotted keys."""
    for name, field in kind.model_fields.items():
        block = field.annotation
        if block in (JoinOptions, DeviceOptions):
            yield from (f"{name}.{key}" for key in keys_of(block))
        else:
            yield name
