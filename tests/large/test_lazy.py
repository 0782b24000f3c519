import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import recon
from recon import Microstructure, ReconError
from recon import descriptors as d
from recon.data.profiles import image_profile
from recon.data.training_set import TrainingSet
from recon.descriptors.streaming import STREAMED, StreamedCounts
from recon.image import blocks
from recon.image.lazy import LazyMicrostructure
from recon.transport.percolation import crossings
from tests.methods.tiny import tiny_words
from tests.shapes import blobs, cylinder, masks

pytestmark = pytest.mark.usefixtures("small_blocks")


def lazily(data, chunk=None):
    return LazyMicrostructure(data.__getitem__, data.shape, data.dtype, chunk or (8,) * data.ndim)


@given(masks(longest=8), st.booleans(), st.lists(st.integers(1, 4), min_size=3, max_size=3))
def test_streamed_counts_are_those_in_memory(mask, periodic, chunk):
    lag = min(mask.shape) - 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_VOXELS", 1)
        found = StreamedCounts(lazily(mask, chunk[: mask.ndim]), [0, 1], STREAMED, lag, periodic, True, 2)
    for value in (0, 1):
        own = mask == value
        np.testing.assert_equal(found.correlation(value, value), d.s2(own, lag, periodic))
        np.testing.assert_equal(found.lineal_path(value), d.lineal_path(own, lag, periodic))
        np.testing.assert_equal(found.chords(value), d.chords(own, periodic))
        assert found.minkowski(value, "corners") == pytest.approx(d.minkowski(own, periodic, 2, "corners"))
    np.testing.assert_equal(found.correlation(0, 1), d.cross_correlation(~mask, mask, lag, periodic))


@pytest.mark.parametrize(
    "index", [3, (2, slice(1, 30, 4)), (slice(None), -1, slice(5, 9)), (1, 2, 3), (..., 0), slice(2, None)]
)
def test_indexing_is_as_in_memory(index):
    data = blobs((30, 31, 32))
    found, wanted = lazily(data).changed(), Microstructure(data, (3, 2, 1))
    found.voxel_size = wanted.voxel_size
    np.testing.assert_array_equal(found[index], wanted[index])
    assert getattr(found[index], "voxel_size", None) == getattr(wanted[index], "voxel_size", None)


@pytest.mark.parametrize("name", ["a.zarr", "a.h5", "a.raw", "a.npy", "a.tif", "zlib.tif", "slices"])
def test_each_format_stays_on_disk(name, tmp_path):
    data, path = blobs((30, 31, 32)).astype(">u2") * 300, tmp_path / name
    if name == "slices":
        path.mkdir()
        for z, layer in enumerate(data):
            tifffile.imwrite(path / f"{z}.tif", layer)
    elif name == "zlib.tif":
        tifffile.imwrite(path, data, compression="zlib")
    else:
        recon.write(path, data)
    image = recon.read(path, lazy=True, region=[[1, 30], [0, 31], [2, 30]])
    assert (image.is_lazy, image.counts[0]) == (True, (data[1:, :, 2:30] == 0).sum())
    np.testing.assert_array_equal(image[3:9, 5:], data[4:10, 5:, 2:30])


def test_a_file_larger_than_memory_opens_and_is_not_loaded(tmp_path, monkeypatch):
    recon.write(tmp_path / "a.raw", blobs((40, 40, 40)))
    for module in ("recon.resources.limits", "recon.image.reading"):
        monkeypatch.setattr(f"{module}.memory", lambda: 40_000)
    image = recon.read(tmp_path / "a.raw")
    assert (image.is_lazy, image.fractions[0]) == (True, 0.3)
    with pytest.raises(ReconError, match=r"read\.crop"):
        np.asarray(image)


def test_describe_is_exact_where_it_streams_and_says_what_is_from_windows(cli, blank_plots):
    image = blobs((40, 42, 44)) * (1 + blobs((40, 42, 44), (0.5,), seed=1))
    recon.write("a.zarr", Microstructure(image, 2))
    for lazy in ("true", "false"):
        assert cli("describe", "a.zarr", f"read.lazy={lazy}", "descriptors=all", f"out={lazy}")[0] == 0
    found, wanted = (json.loads(Path(lazy, "descriptors.json").read_text()) for lazy in ("true", "false"))
    assert found["cross_correlation"] == wanted["cross_correlation"]
    for phase, entries in wanted["phases"].items():
        own = found["phases"][phase]
        assert own.keys() == entries.keys()
        assert all(own[name] == entries[name] for name in ("fraction", "lineal_path", "chords"))
        assert own["minkowski"] == pytest.approx(entries["minkowski"])
        assert all(own["s2"][axis] == entries["s2"][axis] for axis in "zyx")
        assert own["pore_size"]["mean"] == pytest.approx(entries["pore_size"]["mean"], rel=0.1)
    areas = [own["interfaces"]["areas"]["0,1"]["area"] for own in (found, wanted)]
    assert areas[0] == pytest.approx(areas[1], rel=0.1)
    assert {"c2", "s2.radial", "particles"} < set(found["windows"]["of"]) and "windows" not in wanted
    assert "8 evenly spread windows of 20×20×20" in Path("true/report.html").read_text("utf-8")


def test_properties_are_the_means_of_the_windows():
    image, keys = lazily(blobs((40, 42, 44), (0.4,))), {"axes": "z", "phase": 0, "moduli": [[0, 0], [37, 44]]}
    names = ["tortuosity", "elasticity", "drainage"]
    found = recon.properties(image, names, **keys)
    each = [recon.properties(window, names, **keys) for window in image.windows()]
    assert 1 / found["tortuosity"]["z"] == pytest.approx(
        np.mean([1 / (own["tortuosity"]["z"] or np.inf) for own in each])
    )
    np.testing.assert_allclose(
        found["elasticity"]["stiffness"], np.mean([own["elasticity"]["stiffness"] for own in each], 0)
    )
    assert found["drainage"]["z"]["saturation"][-1] == pytest.approx(
        np.mean([own["drainage"]["z"]["saturation"][-1] for own in each])
    )
    assert len(found["windows"]["corners"]) == 8
    low, high = found["intervals"]["tortuosity"]["z"]
    assert low < recon.properties(image.loaded(), axes="z", phase=0)["tortuosity"]["z"] < high
    assert "estimate" in str(found)


@given(masks(longest=8), st.lists(st.integers(1, 4), min_size=3, max_size=3))
def test_streamed_percolation_is_that_in_memory(mask, chunk):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_VOXELS", 1)
        found = crossings(lazily(mask, chunk[: mask.ndim]), [True])
    labels = ndimage.label(mask)[0]
    for axis, crossing in enumerate(found.values()):
        assert crossing.percolates == np.intersect1d(labels.take(0, axis), labels.take(-1, axis)).any()


@pytest.mark.parametrize("hole", [0, 6])
@pytest.mark.parametrize("layer", [0, 21, 43])
def test_a_sealing_layer_counts_though_windows_miss_it(layer, hole):
    data = blobs((44, 44, 44), (0.5,))
    data[layer] = 1
    data[layer, :hole, :hole] = 0
    found, wanted = (recon.properties(own, phase=0) for own in (lazily(data), data))
    assert found["percolates"] == wanted["percolates"] == {"z": bool(hole), "y": True, "x": True}
    for name in ("tortuosity", "conductivity"):
        assert found[name]["z"] == pytest.approx(wanted[name]["z"])


def test_a_crack_through_a_large_solid_counts_though_windows_miss_it():
    data = blobs((44, 44, 44), (0.2,))
    data[43] = 0
    with pytest.raises(ReconError, match="hold together"):
        recon.properties(lazily(data), "elasticity", moduli=[[0, 0], [37, 44]], read={"outside": "none"})


def test_a_lazy_grey_scan_is_flattened_as_in_memory(tmp_path, rng):
    rock = blobs((40, 60, 60), (0.25,), 2)
    scan = (50 + 50.0 * rock) * np.linspace(1, 3, 60) + rng.normal(0, 8, rock.shape)
    path = recon.write(tmp_path / "a.npy", scan.astype(np.float32))
    found, wanted = (recon.read(path, phases=2, lazy=lazy) for lazy in (True, False))
    assert (found.is_lazy, found.fractions[0]) == (True, pytest.approx(0.25, abs=0.005))
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_learns_from_the_whole_extent():
    data = np.concatenate([blobs((20, 60, 60), (share,)) for share in (0.1, 0.3, 0.6)])
    for axis in range(3):
        found = TrainingSet.read(lazily(np.moveaxis(data, 0, axis)))
        assert (found.material.shape, found.material.fractions[0]) == ((60, 60, 60), pytest.approx(1 / 3))
        assert np.mean([window == 0 for window in found.images]) == pytest.approx(1 / 3, abs=0.03)
        assert image_profile(found).reshape(60, 2)[[5, 55], 0] == pytest.approx([0.1, 0.6], abs=0.07)


@pytest.mark.filterwarnings("ignore")
def test_compare_takes_lazy_originals_and_samples():
    original, *samples = (blobs((44, 44, 44), seed=seed) for seed in range(3))
    wanted = recon.compare(original, samples, properties=[], max_lag=8)
    found = recon.compare(
        lazily(original), [lazily(255 * own) for own in samples], properties="tortuosity", max_lag=8
    )
    for name in ("fraction", "s2", "lineal_path", "surface"):
        assert found.errors[name] == pytest.approx(wanted.errors[name])
    assert (
        found.verdict["tortuosity"]["verdict"] != "differs",
        "c2" in found.to_dict()["windows"]["image"]["of"],
    ) == (True, True)


def test_a_lazy_image_has_no_error_against_itself():
    image = lazily(blobs((44, 44, 44)))
    assert max(recon.compare(image, image, properties=[]).errors[name] for name in ("s2", "c2")) < 1e-9


@pytest.mark.slow
def test_run_fits_a_lazy_image_and_judges_tiled_samples(cli, small_tiles):
    recon.write("a.zarr", blobs((44, 44, 44)))
    status, said = cli(
        "run", "a.zarr", "read.lazy=true", *tiny_words("pyramid"), "n=1", "format=zarr", "out=a"
    )
    assert status == 0, said
    assert recon.read("a/samples/sample_000.zarr").shape == (44, 44, 44)
    assert "the fit learns from 8 window(s)" in Path("a/report.html").read_text("utf-8")


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("kind", ["marked", "named", "padded", "NaN", "grey"])
def test_a_round_core_is_as_in_memory(kind, axis, tmp_path, rng):
    pores, inside = blobs((70, 70, 70), (0.3,), 2) == 0, cylinder((70, 70, 70), 33, axis)
    data = np.where(inside, ~pores, {"marked": 7, "named": 7, "NaN": np.nan}.get(kind, 0)).astype(np.float32)
    if kind == "grey":
        data = 50 + 100 * ndimage.gaussian_filter(data, 0.6) + rng.normal(0, 12, data.shape)
    path = recon.write(tmp_path / "core.npy", data)
    keys = {
        "descriptors": ["s2", "lineal_path", "minkowski"],
        "max_lag": 9,
        "read.outside": 7 if kind == "named" else None,
    }
    found, wanted = (recon.describe(path, **keys, **{"read.lazy": lazy}) for lazy in (True, False))
    assert (found.image.is_lazy, len(found.phases)) == (True, 2)
    assert found.phases[0]["fraction"] == pytest.approx(pores[inside].mean(), abs=0.01 * (kind == "grey"))
    for name in ("fraction", "minkowski"):
        assert found.phases[0][name] == pytest.approx(wanted.phases[0][name])
    for name in ("s2", "lineal_path"):
        assert found.phases[0][name]["y"] == pytest.approx(wanted.phases[0][name]["y"])


def test_a_scattered_outside_never_passes_for_a_phase(tmp_path):
    data = blobs((40, 40, 40))
    data[21, 5, 5] = 9
    image = recon.read(recon.write(tmp_path / "a.npy", data), lazy=True, outside=9)
    assert (image.is_lazy, image.values.tolist(), image.counts.sum()) == (True, [0, 1], data.size - 1)


def test_smoothing_a_lazy_image_is_as_in_memory(tmp_path, rng):
    path = recon.write(tmp_path / "a.npy", blobs((30, 30, 30)) + rng.normal(0, 0.5, (30, 30, 30)))
    found, wanted = (recon.read(path, threshold=0.5, denoise=1, lazy=lazy) for lazy in (True, False))
    assert found.is_lazy
    np.testing.assert_array_equal(found, wanted)
