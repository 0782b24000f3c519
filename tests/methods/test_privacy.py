"""People share models of confidential materials, so a model file must not hold the image."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import recon
from recon.data.symmetry import all_symmetries, transformed
from recon.methods import Upscaler, registry
from recon.stored import model_file
from tests.methods.test_contract import fitted, image_of
from tests.methods.tiny import tiny

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
RUN, LEAST_CHANGES = 96, 10  # So long and so varied a run of voxels does not recur by chance.


def runs_of(values):
    """Where consecutive values change. That is the same for any values and type that stand for the phases."""
    changes = np.ravel(values)[1:] != np.ravel(values)[:-1]
    if len(changes) < RUN:
        return set()
    windows = sliding_window_view(changes, RUN)
    return {row.tobytes() for row in np.packbits(windows[windows.sum(axis=1) >= LEAST_CHANGES], axis=1)}


def holds(path, image):
    """Whether some array has a few rows of the image: turned or not, as numbers or as packed bits."""
    arrays = list(model_file.read(path)[1].values())
    arrays += [np.unpackbits(array.ravel()) for array in arrays if array.dtype == np.uint8]
    stored = set().union(*map(runs_of, arrays))
    views = (transformed(np.asarray(image), matrix) for matrix in all_symmetries(image.ndim))
    return any(stored & runs_of(view) for view in views)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("method", registry.names())
def test_no_model_holds_its_image(method, ndim, tmp_path):
    model = fitted(method, ndim)
    with warnings.catch_warnings(record=True, action="always") as said:
        model.save(tmp_path / "m")
    assert not holds(tmp_path / "m", image_of(model.material.ndim))
    assert ["if you share it" in str(each.message) for each in said] == [True] * (method == "clusters")
    assert not [name for name in model_file.read(tmp_path / "m")[1] if name.startswith("shown/")]


@pytest.mark.parametrize("method", registry.names(Upscaler))
def test_no_upscaler_holds_its_image(method, tmp_path):
    model = recon.fit_upscaler(image_of(2), method=method, factor=2, **tiny(method))
    with warnings.catch_warnings(record=True, action="always") as said:
        model.save(tmp_path / "m")
    assert not holds(tmp_path / "m", image_of(2))
    assert len(said) == (method in ("lssr", "mps"))


def test_an_older_file_with_slices_is_saved_again_without_them(tmp_path):
    old = Path(__file__).parents[1] / "fixtures/format2/slices/patterns.safetensors"
    image = model_file.read(old)[1]["slice/0"]
    recon.load_model(old).save(tmp_path / "m")
    assert (holds(old, image), holds(tmp_path / "m", image)) == (True, False)
