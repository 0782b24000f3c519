import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import recon
from recon import ReconError
from recon.image.formats.omezarr import Multiscale
from recon.methods.core import tiles
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.pyramid import model as pyramid
from recon.methods.pyramid.sampling import tiling
from recon.methods.pyramid.sampling.cascade import split
from recon.methods.pyramid.sampling.engines import random_cascade
from recon.methods.pyramid.sampling.state import SamplingState
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("small_tiles")
WORDS = ("n=1", "shape=[70,64,40]", "format=zarr")


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def model(model_file):
    return recon.load_model(model_file)


def changes_at_faces(image):
    """Against those between other cells of the top."""
    rates = [
        np.diff(np.moveaxis(np.asarray(image), axis, 0), axis=0).astype(bool).mean(axis=(1, 2))
        for axis in range(3)
    ]
    return np.mean([rate[31::32] for rate in rates]) / np.mean([rate[3::4] for rate in rates])


@pytest.mark.slow
def test_tiles_have_no_seams_and_the_statistics_of_whole_samples(model, tmp_path, monkeypatch):
    tiled, whole = model.sample(6, 96, format="zarr", out=tmp_path / "a"), model.sample(6, 96)
    assert np.mean([changes_at_faces(sample) for sample in tiled]) == pytest.approx(1, abs=0.05)
    errors = recon.compare(whole, tiled, properties=[]).errors
    assert max(errors[name] for name in ("fraction", "s2", "lineal_path", "surface")) < 1.5
    monkeypatch.setattr(tiling, "HALO", {3: 0})  # The check can fail.
    assert changes_at_faces(model.sample(1, 96, format="zarr", out=tmp_path / "b")[0]) > 1.05


@pytest.mark.parametrize("depth", [0, 1])
def test_a_window_is_that_part_of_the_whole_on_either_device(depth, device, tmp_path, rng, monkeypatch):
    """With the fractions left free, which each tile holds for itself."""
    cascade, shape = random_cascade(rng), (30, 13, 12)
    monkeypatch.setattr(tiling.LevelTiles, "fractions_in", lambda *_: None)
    monkeypatch.setattr(tiling, "HALO", {3: 10})
    parents = Multiscale(tmp_path / "parents", (16, 7, 7), (16, 8, 8), (8, 8, 8))
    parents.create(np.dtype("u1"))
    parents.write((slice(0, 16), slice(0, 7), slice(0, 7)), rng.integers(4, size=parents.shape, dtype="u1"))
    level = tiling.LevelTiles(cascade, depth, parents, shape, 1, 1, 5, np.zeros(2), "cpu")
    whole, window = (
        level(tuple(slice(0, side) for side in shape)),
        (slice(19, 30), slice(0, 13), slice(0, 12)),
    )
    for where in ("cpu", "cuda"):
        assert np.mean(replace(level, device=where)(window) == whole[window]) > 0.98


def test_a_top_in_slabs_is_drawn_as_in_one_scan(model):
    def top(slab_cells, seed):
        state = SamplingState((60, 50, 40), np.random.default_rng(seed), slab_cells=slab_cells)
        blank = np.full(state.grid_shape(3), 2, np.uint8)
        return split(model.cascade.top, blank, replace(state, window=((0, 0, 0), blank.shape)))

    for seed in range(6):  # They scan in different directions.
        assert np.mean(top(70, seed) == top(None, seed)) > 0.99


def test_the_bytes_depend_on_the_seed_alone(cli, model_file, monkeypatch):
    assert (
        cli("sample", model_file, *WORDS, "out=a")[0]
        == cli("sample", model_file, *WORDS, "seed=1", "out=c")[0]
        == 0
    )
    monkeypatch.setattr(tiles.cluster, "mapped", lambda work, items, _: [work(item) for item in items[::-1]])
    assert cli("sample", model_file, *WORDS, "out=b")[0] == 0
    assert files("a/samples") == files("b/samples") != files("c/samples")
    image = recon.read("a/samples/sample_000.zarr")
    assert (image.shape, image.voxel_size, image.values.tolist()) == ((70, 64, 40), (2, 2, 2), [0, 255])


def test_a_full_disk_keeps_the_finished_tiles_for_resuming(cli, model_file, monkeypatch):
    assert cli("sample", model_file, *WORDS, "out=whole")[0] == 0
    store, drawn, draw, replace_file = Path("a/samples/sample_000.zarr"), [], tiling._voxels, Path.replace

    def failing(self, target):
        if Path(target).as_posix().endswith("sample_000.zarr/0/4/0/0"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace_file(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        status, said = cli("sample", model_file, *WORDS, "out=a")
    assert (status, "No space left" in said) == (2, True)
    assert json.loads((store / ".zattrs").read_text())["recon"]["complete"] is False
    assert "not complete" in cli("describe", store, "out=b")[1]

    (store / "0/0/0/0").write_bytes(b"damaged")
    finished = len(list(store.glob("unfinished/finished/sample_000.zarr/*.json")))
    monkeypatch.setattr(tiling, "_voxels", lambda *given: drawn.append(1) or draw(*given))
    assert cli("sample", model_file, *WORDS, "out=a", "resume=true")[0] == 0
    assert (finished >= 7, len(drawn)) == (True, 12 - finished + 1)
    assert files("a/samples") == files("whole/samples")


@pytest.mark.parametrize("fraction", ["exact", 0.25])
def test_a_fraction_is_met_closely(model, fraction, tmp_path):
    (sample,) = model.sample(1, (70, 64, 40), fraction=fraction, format="zarr", out=tmp_path)
    assert sample.fractions[0] == pytest.approx(0.3 if fraction == "exact" else fraction, abs=1e-4)


@pytest.mark.parametrize("levels", [1, 3])
def test_a_plane_with_three_phases_in_tiles(levels, tmp_path):
    model = recon.fit(blobs((96, 96), (0.3, 0.3), 3), steps=30, levels=levels, width=16, calibration_rounds=0)
    (tiled,), (whole,) = (
        model.sample(1, (150, 130), phase=[1, 2], **keys)
        for keys in ({"format": "zarr", "out": tmp_path}, {})
    )
    assert (tiled.shape, tiled.values.tolist()) == ((150, 130), [0, 1])
    assert tiled.fractions == pytest.approx(whole.fractions, abs=0.02)


@pytest.mark.slow
def test_what_cannot_be_tiled_is_drawn_whole(cli, model_file, model):
    assert cli("sample", model_file, *WORDS, "periodic=true", "out=a")[0] == 0
    np.testing.assert_array_equal(
        recon.read("a/samples/sample_000.zarr"), model.sample(1, (70, 64, 40), periodic=True)[0]
    )


def test_resuming_asks_for_the_disk_of_the_samples_that_are_not_begun(cli, model_file, model, monkeypatch):
    keys = {"shape": 20, "format": "zarr", "out": "python", "resume": True}
    words = ["sample", model_file, "shape=20", "format=zarr", "out=command", "resume=true"]
    model.sample(1, **keys)
    assert cli(*words, "n=1")[0] == 0
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    assert (len(model.sample(1, **keys)), cli(*words, "n=1")[0]) == (1, 0)
    with pytest.raises(ReconError, match="Storing 2 sample"):
        model.sample(3, **keys)
    assert "Storing 2 sample" in cli(*words, "n=3")[1]


def test_refusals_come_first_and_name_zarr(cli, model_file, model, monkeypatch):
    assert "add format=zarr" in cli("sample", model_file, "shape=20000", "out=a")[1]
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    status, said = cli("sample", model_file, *WORDS, "out=a")
    assert (status, "GiB of disk" in said, Path("a").exists()) == (2, True, False)
    with pytest.raises(ReconError, match="out="):
        model.sample(format="zarr")
    assert not pyramid.Pyramid.is_tiled(SampleSpec((32, 32, 32), to_zarr=True))
