"""Training the stages of `method=flow`."""

from functools import partial

import numpy as np

from recon.methods.core.tensors import seeded
from recon.methods.flow.module import FlowModule
from recon.methods.flow.stages import FlowStages, StageData
from recon.training.callbacks import BestWeights, TolerantEarlyStopping
from recon.training.context import FitContext
from recon.training.trainer import fit_module
from recon.training.workers import Stage, train_stages, worker_count

# A validation comes after so many passes over the images, within these steps. A small one is soon overfitted.
PASSES, VALIDATE_EVERY = 200, (10, 100)
PATIENCE, TOLERANCE = 500, 0.002  # The first is in steps.
WORTH_WORKERS = 2000  # Steps in all. Fewer take less time than processes do to start.


def train_stages_of(stages: FlowStages, context: FitContext) -> list[FlowModule]:
    settings, queue = stages.settings, []
    for number, data in enumerate(stages):
        with seeded(context.seed + number):
            inputs, outputs = data.layout.channels
            parts = context.parts.arguments(data.name, ndim=data.layout.ndim, inputs=inputs, outputs=outputs)
            module = FlowModule(
                data, learning_rate=settings.learning_rate, sampling_steps=settings.sampling_steps, **parts
            )
        queue.append(
            (module, Stage(module, partial(_fit, data=data, label=f"stage {number + 1} of {len(stages)}")))
        )
    is_long = sum(layout.steps for layout in stages.layouts) >= WORTH_WORKERS
    workers = worker_count(context, len(queue)) if is_long else 1
    # The last takes longest, so workers start with it.
    train_stages([stage for _, stage in queue][:: 1 if workers == 1 else -1], len(queue), context, workers)
    return [module for module, _ in queue]


def _fit(module: FlowModule, context: FitContext, data: StageData, label: str) -> None:
    """Stop when the held-out loss rises, as it does once a small image is learnt by heart. Keep the best."""
    layout = data.layout
    every = int(np.clip(PASSES * data.voxels / (layout.batch * layout.crop**layout.ndim), *VALIDATE_EVERY))
    callbacks = [
        BestWeights(module.monitor, TOLERANCE),
        TolerantEarlyStopping(module.monitor, PATIENCE // every, TOLERANCE),
    ]
    fit_module(module, data, context, layout.steps, label=label, validate_every=every, callbacks=callbacks)
