"""Drawing an ensemble: in batches, here or on a cluster, steered and refined as it is asked."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from recon import cluster, progress
from recon.data.profiles import mean_of, resized
from recon.errors import ReconError
from recon.image.microstructure import Array, Microstructure
from recon.image.segmentation import joined
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.steering import steered
from recon.methods.core.tiles import TiledSample
from recon.methods.registry import is_built_in
from recon.methods.sampling.refining import annealer_of
from recon.resources import drawing_on, sharing_cores, single_threaded_blas
from recon.storage import plain
from recon.stored.model_file import checksum
from recon.training.seeding import seeded_globally
from recon.training.tracking import Tracker

GLOBAL_STREAM = 1 << 16  # Of a sample's random numbers. It seeds the global generators for a user's own code.


def stream(model: Model, spec: SampleSpec) -> Iterator[tuple[int, Microstructure]]:
    """The samples with their numbers, as they are finished."""
    spec, fitted = with_image_profile(model, spec), fitted_in(model, spec)
    together, done = 1 if cluster.is_connected() else model.batch_size(spec), 0
    # The run's logger stays in this process.
    spec = replace(spec, tracker=Tracker(), devices=()) if cluster.is_connected() else spec
    batches = [spec.indices[start : start + together] for start in range(0, len(spec.indices), together)]
    with progress.track("sample", len(spec.indices)) as advance:
        drawn = cluster.mapped(partial(_finished_batch, model, spec), batches, side_by_side=False)
        for indices, batch in zip(batches, drawn, strict=True):
            advance(done := done + len(batch))
            for index, labels in zip(indices, batch, strict=True):
                sample = model.material.to_microstructure(labels, f"sample_{index:03d}")
                sample = sample.changed(fitted=fitted, condition=model.material.named(spec.condition(index)))
                yield index, joined(sample, spec.join, is_strict=False)


def _finished_batch(model: Model, spec: SampleSpec, indices: tuple[int, ...]) -> list[Array]:
    batch = replace(spec, indices=indices, device=cluster.device_here(spec.device))
    seed, devices = int(spec.rng(indices[0], GLOBAL_STREAM).integers(2**63)), batch.devices or [batch.device]
    is_own = bool(model.networks) or not is_built_in(model.method)
    with drawing_on(batch.device):
        with sharing_cores(), seeded_globally(seed, devices) if is_own else nullcontext():
            drawn = draw_batch(model, batch)
        return annealer_of(model).polish(drawn, batch) if spec.refine else drawn


def draw_batch(model: Model, spec: SampleSpec) -> list[Array]:
    if not spec.is_steered:
        return model.draw_batch(spec)
    material = model.material.at(spec.condition(0))
    with single_threaded_blas():
        return spec.map(lambda placed, index: steered(model.draft(placed, index), material, placed, index))


def write_tiled(model: Model, spec: SampleSpec, index: int, path: Path) -> None:
    """Sample number `index` as OME-Zarr. The finished tiles of an interrupted call are kept."""
    request = {
        "sample": [
            spec.shape,
            spec.seed,
            index,
            spec.fractions,
            spec.paired,
            spec.join,
            *spec.condition(index),
        ]
    }
    sample = TiledSample(
        path, spec.shape, model.material, spec.join, checksum(plain(request), model.all_arrays())
    )
    if not sample.is_complete:
        with sharing_cores(), drawing_on(spec.device):
            model.draw_tiles(spec, index, sample)
        sample.finish()


def fitted_in(model: Model, spec: SampleSpec) -> tuple[str, ...] | None:
    """What is `fitted` in these samples, by the method or by what was asked of them."""
    asked = {"fraction"} if spec.fractions is not None or spec.profile is not None else set()
    asked |= spec.targets.fitted if spec.targets else set()
    asked |= annealer_of(model).fitted() if spec.refine else set()
    by_method = model.fitted()
    return None if by_method is None and not asked else tuple(sorted(asked | (by_method or set())))


def with_image_profile(model: Model, spec: SampleSpec) -> SampleSpec:
    """`spec` with the image's trend, if it asks for `profile=keep`."""
    if not spec.keeps_profile:
        return spec
    if "profile" not in model.arrays:
        raise ReconError(
            "This model is older than profile=keep, and has no record of its image's trend. Fit it again."
        )
    profile = resized(model.arrays["profile"], spec.shape)
    fractions = None if spec.fractions is None else mean_of(profile)
    return replace(spec, profile=profile, keeps_profile=False, fractions=fractions)
