"""The verbs of the Python interface. Their keyword arguments are the config's keys."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from recon import config
from recon.evaluation.comparison import Comparison
from recon.evaluation.description import Description
from recon.evaluation.judge import judge_samples
from recon.image import Microstructure, as_image
from recon.methods.dashboard import tracking
from recon.methods.model import Model
from recon.methods.model_file import is_model_file
from recon.methods.planning import Plan, UpscalingPlan
from recon.methods.registry import load_upscaler
from recon.methods.upscaler import Upscaler
from recon.progress import Stopwatch


def fit(image: Any, method: str | dict[str, Any] | None = None, **keys: Any) -> Model:
    """Learn a material from an image (a Microstructure, an array or a path) or a list of them.

    The method's own keys may stand alone: `recon.fit(image, "pyramid", quality="draft")`.
    """
    plan = Plan.of(_several(image), keys | ({"method": method} if method else {}))
    with tracking(plan.options) as tracker:
        return plan.fit(tracker)


def describe(image: Any, **keys: Any) -> Description:
    """Measure every phase of an image: `descriptors`, `max_lag`, `periodic`, `connectivity`."""
    options = config.compose(keys)
    return Description.of(as_image(image, options.read), options, Stopwatch())


def compare(reference: Any, samples: Any, **keys: Any) -> Comparison:
    """Judge one sample or a list against the original: `phase`, `descriptors`, `properties`, …"""
    options = config.compose(keys)
    references = [as_image(source, options.read) for source in _several(reference)]
    listed = list(samples) if isinstance(samples, np.ndarray) and samples.ndim == 4 else _several(samples)
    return judge_samples(references, map(as_image, listed), len(listed), options, Stopwatch())


def fit_upscaler(high: Any, low: Any = None, **keys: Any) -> Upscaler:
    """Learn from a fine image, and its registered coarse twin if there is one, to enlarge scans."""
    plan = UpscalingPlan.of(high, low, None, keys)
    with tracking(plan.options) as tracker:
        return plan.fit(tracker)


def upscale(low: Any, high: Any, low_train: Any = None, **keys: Any) -> Any:
    """`low` enlarged by `factor`, or a list of `n` such. `high` is a fine training image or a model."""
    options = config.compose(config.without_method(keys))
    scan = as_image(low, options.read)
    model = high if isinstance(high, Upscaler) else load_upscaler(high) if is_model_file(high) else None
    if model is None:
        with tracking(options) as tracker:
            model = UpscalingPlan.of(high, low_train, scan, keys).fit(tracker)
    return model.upscale(scan, **config.without_method(keys))


def _several(images: Any) -> Sequence[Any]:
    """A list of images stays one. An image, even one written as nested lists, becomes one."""
    is_one = (
        isinstance(images, str | os.PathLike | Microstructure | dict)
        or hasattr(images, "to_dict")
        or hasattr(images, "shape")
    )
    if is_one:
        return [images]
    listed = list(images)
    return [listed] if listed and isinstance(listed[0], list) else listed
