"""Training a GAN from its settings, and keeping the generator with the least descriptor errors."""

from datetime import timedelta

from recon import progress
from recon.data.patches import PatchDataModule
from recon.data.training_set import TrainingSet
from recon.errors import ConvergenceError, warn
from recon.methods.core.tensors import seeded
from recon.methods.gan import validation
from recon.methods.gan.module import DCGANModule, GANModule, SliceGANModule
from recon.methods.gan.settings import GanSettings
from recon.training.callbacks import BestWeights, MethodTimer
from recon.training.context import FitContext
from recon.training.trainer import fit_module

PARTS = {"network": "generator", "loss": "generator_loss", "optimizer": "optimizer"}
# The settings that are not arguments of the module.
OTHER_KEYS = {
    "patch",
    "batch",
    "steps",
    "judge_every",
    "max_seconds",
    "tile",
    "conditioning_steps",
    "keep_best",
    "augment",
    "calibrate",
}


def train_gan(images: TrainingSet, settings: GanSettings, context: FitContext, by_slices: bool) -> GANModule:
    data = PatchDataModule(
        images, settings.patch, settings.batch, slices=by_slices, augment=settings.augment, seed=context.seed
    )
    side = min(validation.SIDE[3 if by_slices else images.material.ndim], settings.largest_trial)
    with seeded(context.seed):
        kind = SliceGANModule if by_slices else DCGANModule
        ndim, channels = 3 if by_slices else images.material.ndim, data.encoder.channels
        parts = context.parts.arguments("generator", ndim=ndim, channels=channels)
        keys = settings.model_dump(exclude=OTHER_KEYS) | {PARTS[part]: each for part, each in parts.items()}
        module = kind(data, validation_side=side, **keys)
    timer = MethodTimer(timedelta(seconds=settings.max_seconds))
    callbacks = [*[BestWeights(module.monitor, prefix="generator.")] * settings.keep_best, timer]
    history = fit_module(
        module, data, context, settings.steps, validate_every=settings.judge_every, callbacks=callbacks
    )

    collapsed = [value for _, value in history.series("collapsed")]
    if collapsed and all(collapsed if settings.keep_best else collapsed[-1:]):
        raise ConvergenceError(
            "The generator collapsed: its samples repeat one pattern. "
            "Try another seed, or a lower method.learning_rate."
        )
    if any(collapsed[-1:]):
        warn("The generator collapsed late in its training. The best one from before that is kept.")
    if history.records and (last := history.records[-1][0]) < data.steps_per_epoch:
        progress.log.info("The fit stopped at step %d, on method.max_seconds or a callback.", last)
    return module
