"""Settings under which any method fits and samples in a moment."""

from recon import config
from recon.config.composition import load
from recon.methods import FitContext
from recon.methods.fit_spec import FitSpec

TINY = {
    "steps": 12,
    "batch": 64,
    "width": 16,
    "sweep_width": 8,
    "head_units": 8,
    "hidden": [12, 6],
    "calibration_rounds": 1,
    "events": 2000,
    "lags": 4,
    "trials": 500,
    "tolerance": 1e-3,
}
OWN = {
    "dcgan": {"batch": 2, "steps": 3, "width": 4, "critic_width": 4, "latent": 4},
    "slicegan": {"batch": 1, "steps": 3, "width": 4, "critic_width": 4, "latent": 4},
    "clusters": {"tolerance": 1.0, "attempts": 10},
    "lssr": {"atoms": 40, "pairs": 600, "rounds": 2, "sparsity": 3, "steps": 3},
    "mps": {},
    "flow": {"steps": 4, "batch": 2, "width": 4, "sampling_steps": 3},
    "patterns": {"sweeps": 4, "search_steps": 1, "search_side": 6},
    "objects": {"search_steps": 1, "search_side": 6},
}


def tiny(method):
    keys = config.preset("method", method)
    return {key: value for key, value in (TINY | OWN.get(method, {})).items() if key in keys}


def tiny_words(method):
    return [f"method={method}", *(f"method.{k}={str(v).replace(' ', '')}" for k, v in tiny(method).items())]


def paper_keys(method):
    """Those of `experiment=METHOD_paper`."""
    return load(f"experiment/{method}_paper.yaml")["method"]


def planned(image, keys):
    return FitSpec.of([image], config.compose(config.without_method(keys)), keys)


def logged(image, keys):
    """The model of a fit, and all that it logged."""
    spec = planned(image, keys)
    context = FitContext.of(spec.options)
    return spec.fit(context), context.tracker.history
