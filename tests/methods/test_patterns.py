"""3D from slices, against volumes that the tests make."""

import functools
import json

import numpy as np
import pytest
from scipy import ndimage

import recon
from recon import descriptors, transport
from recon.evaluation import representativity, slice_limits
from recon.methods.planes import histograms
from recon.methods.planes.slices import Slices
from tests.methods.tiny import planned, tiny, tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
QUICK = {"search_side": 12, "search_steps": 4, "sweeps": 30}


def field_of(shape, widths, seed=0, fraction=0.35):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
    return (noise < np.quantile(noise, fraction)).astype(np.uint8)


def change_rates(volume):
    return np.array([np.mean(np.diff(np.asarray(volume), axis=axis) != 0) for axis in range(np.ndim(volume))])


@functools.cache
def isotropic():
    image = field_of((200, 200), 2)
    return image, recon.fit(image, "patterns", **QUICK)


@pytest.mark.parametrize("shape", [(48, 48, 48), (150, 150)])
def test_every_plane_has_the_curves_of_the_slice(shape):
    image, model = isotropic()
    sample = model.sample(1, shape)[0]
    errors = recon.compare(image, sample, max_lag=12, properties=[], descriptors="c2").errors
    assert max(errors["s2"], errors["lineal_path"], errors["surface"]) < 3
    assert errors["fraction"] < 0.01
    assert change_rates(sample) == pytest.approx(change_rates(image).mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("normals", ["zyx", "yx"])
def test_anisotropy_follows_the_normals(normals):
    volume = field_of((140, 150, 160), (1.3, 2, 3.2))
    slices = [volume.take(7, "zyx".index(normal)) for normal in normals]
    sample = recon.fit(slices, normals=list(normals), **QUICK).sample(1, 56)[0]
    assert change_rates(sample) == pytest.approx(change_rates(volume), rel=0.1)


def test_anisotropy_by_chance_is_mostly_dropped_and_real_anisotropy_kept():
    def kept(widths):
        images = [field_of((90, 90), np.delete(widths, axis), axis) == 1 for axis in range(3)]
        own = np.array([histograms.pattern_shares([image], [1])[0] for image in images])
        wanted = histograms.of_volume(Slices(images, [0, 1, 2]), [1], 0.35)[:, 0]
        return np.std(np.log(histograms.mean_chords(wanted))) / np.std(np.log(histograms.mean_chords(own)))

    assert kept([2, 2, 2]) < 0.6
    assert kept([1, 2, 4]) > 0.9


@pytest.mark.slow
def test_a_thin_phase_does_not_set_the_sublattices_apart():
    noise = np.random.default_rng(0).normal(size=(128, 128))
    labyrinth = ndimage.gaussian_laplace(noise, 1) > 0
    sample = recon.fit(labyrinth, "patterns", **QUICK | {"sweeps": None}).sample(1, (48, 48, 48))[0].mask(1)
    assert np.ptp([sample[first::3].mean() for first in range(3)]) < 0.015


def test_a_periodic_sample_has_no_seam():
    sample = np.asarray(isotropic()[1].sample(1, (40, 41, 44), periodic=True)[0])
    seams = [np.mean(sample.take(0, axis) != sample.take(-1, axis)) for axis in range(3)]
    assert np.mean(seams) == pytest.approx(change_rates(sample).mean(), rel=0.2)


@pytest.mark.parametrize("layer", [0, 20])
def test_a_known_slice_is_continued_into_the_volume(layer):
    image, model = isotropic()
    known = np.full((40, 64, 64), 9, np.uint8)
    known[layer] = image[:64, :64]
    sample = np.asarray(model.sample(1, known=known)[0])
    assert np.array_equal(sample[layer], known[layer])
    for lag in (1, 3):
        usual = np.mean(image[lag:] != image[:-lag])
        assert np.mean(sample[layer + lag] != sample[layer]) == pytest.approx(usual, rel=0.25)


def test_another_fraction_keeps_the_interfaces_smooth():
    sample = isotropic()[1].sample(1, (48, 48, 48), fraction=0.2, phase=1)[0]
    assert sample.mask(1).mean() == pytest.approx(0.2, abs=1e-5)
    assert change_rates(sample) == pytest.approx(
        change_rates(field_of((200, 200), 2, 0, 0.2)).mean(), rel=0.15
    )


@pytest.mark.slow
def test_eight_phases_keep_their_fractions_and_their_size():
    image = sum(field_of((160, 160), 2.5, seed, 0.5) << seed for seed in range(3))
    sample = recon.fit(image, "patterns", **QUICK).sample(1, (32, 32, 32))[0]
    assert sample.fractions == pytest.approx(np.bincount(image.ravel()) / image.size, abs=1e-4)
    assert change_rates(sample) == pytest.approx(change_rates(image).mean(), rel=0.15)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 30, 3), (1, 40), (5, 5)])
@pytest.mark.parametrize("periodic", [False, True])
def test_any_shape(shape, periodic):
    assert isotropic()[1].sample(1, shape, periodic=periodic)[0].shape == shape


def test_a_volume_gives_slices(cli):
    recon.write("volume.tif", field_of((40, 40, 40), (3, 1.2, 1.2)))
    assert cli("run", "volume.tif", "shape=[60,70]", "n=1", "out=o", *tiny_words("patterns"))[0] == 0
    assert recon.read("o/samples/sample_000.tif").shape == (60, 70)


def test_the_device_draws_the_same_sample(device):
    image = field_of((60, 60), 1.2)
    model = recon.fit(image, "patterns", **tiny("patterns"))
    spec = recon.methods.SampleSpec((18, 18, 18), periodic=True)
    wanted = model.draw(spec, 0)
    device(image)
    assert np.array_equal(
        model.draw(recon.methods.SampleSpec(spec.shape, periodic=True, device="cuda"), 0), wanted
    )


@pytest.mark.slow
def test_a_packing_conducts_far_more_like_its_volume_than_a_gaussian_field_does():
    """The truth is a face-centred lattice of overlapping spheres, shaken and seen at an angle."""
    rng = np.random.default_rng(0)
    cells = np.argwhere(np.indices((24, 24, 24)).sum(axis=0) % 2 == 0) - 12
    centres = 15 * (cells + rng.normal(0, 0.1, cells.shape)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0] + 100
    empty = np.ones((200, 200, 200), bool)
    empty[tuple(centres[((centres >= 0) & (centres < 200)).all(axis=1)].astype(int).T)] = False
    distance = ndimage.distance_transform_edt(empty)[12:-12, 12:-12, 12:-12]
    pores = distance > np.quantile(distance, 0.85)
    slices = [pores.take(at, axis) for axis in range(3) for at in (30, 140)]

    def tortuosity(mask):
        return np.mean([value or np.inf for value in transport.tortuosity(mask).values()])

    real = tortuosity(pores[:112, :112, :112])
    found = {
        m: tortuosity(recon.fit(slices, m).sample(1, (112,) * 3)[0].mask(1)) / real
        for m in ("patterns", "grf")
    }
    assert 0.7 < found["patterns"] < 1.4
    assert found["grf"] > 2


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({"shape": [20, 20, 20]}, "patterns"),
        ({"normals": ["z"], "method.sweeps": 3}, "patterns"),
        ({"normals": ["z"], "method": "anneal", "lags": 4}, "anneal"),
        ({"shape": 20}, "pyramid"),
    ],
)
def test_the_default_method(keys, method):
    assert planned(blobs((40, 40)), keys).method == method


def test_a_key_of_another_method_does_not_select_it():
    with pytest.raises(recon.ReconError, match="a key of method=anneal"):
        planned(blobs((40, 40)), {"normals": ["z"], "method.trials": 4})


@pytest.mark.parametrize(
    ("images", "normals", "message"),
    [
        ([blobs((80, 80), (0.3, 0.3)), blobs((80, 80))], "zy", "image 2 has none of phase 2"),
        ([blobs((40, 40)), 255 * blobs((40, 40))], "zy", "same value in every image"),
        ([recon.Microstructure(blobs((40, 40)), size) for size in (1.0, 2.0)], "zy", "Along x.*Resample"),
        ([blobs((40, 40))] * 3, "zy", "one axis for each"),
        ([blobs((40, 40))], "zy", "one axis for each"),
        ([field_of((40, 40), 7)], "z", r"too small for its features.*at least \d+×\d+"),
    ],
)
def test_bad_slices_are_refused(images, normals, message):
    with pytest.raises(recon.ReconError, match=message):
        recon.fit(images, normals=list(normals))


def test_slices_give_the_voxel_size_of_all_three_axes():
    slices = [recon.Microstructure(blobs((40, 40)), size) for size in ((1, 2), (5, 2), (5, 1))]
    model = recon.fit(slices, normals=["z", "y", "x"], **tiny("patterns"))
    assert [model.sample(1, shape)[0].voxel_size for shape in (8, (8, 8))] == [(5, 1, 2), (1, 2)]


def test_the_error_of_a_fraction_is_that_of_independent_pieces():
    material = field_of((1500, 1500), 2.5) == 1
    pieces = list(material.reshape(15, 100, 15, 100).swapaxes(1, 2).reshape(-1, 100, 100))
    errors = representativity.fraction_errors(pieces)
    assert errors[0] == pytest.approx(np.std([piece.mean() for piece in pieces]), rel=0.15)


def test_doubts_are_raised_when_they_should_be_and_seldom_otherwise():
    def doubts(*images, normals=None):
        return " ".join(slice_limits.doubts([recon.Microstructure(image) for image in images], 1, normals))

    material = field_of((2400, 4800), 1.5)
    triples = material.reshape(12, 200, 24, 200).swapaxes(1, 2).reshape(-1, 3, 200, 200)
    assert sum(bool(doubts(*triple)) for triple in triples) <= 4  # Of 96, at a level of 1 %.
    assert "too few features" in doubts(field_of((100, 100), 4))
    assert "more than chance" in doubts(material[:200, :200], field_of((200, 200), 1.5, 1, 0.45))
    layered = field_of((300, 300), (1, 2))
    assert "normals=" in doubts(layered)
    assert not doubts(layered, layered, normals=["y", "x"])


def test_all_slices_are_compared_so_an_exact_fraction_has_no_error():
    image = field_of((64, 64), 2, fraction=0.25)
    volume = np.zeros((64, 40, 32), np.uint8)
    volume[1::4] = 1  # Evenly spread slices would miss these layers, or meet too many.
    assert recon.compare(image, volume, properties=[]).errors["fraction"] == pytest.approx(0, abs=1e-9)


def test_the_report_says_what_slices_cannot_tell(cli, tmp_path, blank_plots):
    volume = field_of((48, 48, 48), 1.5, fraction=0.5)
    recon.write("volume.tif", volume)
    recon.write("slice.tif", volume[0])
    words = ["slice.tif", "shape=[24,24,24]", "n=2", "phase=1", "truth=volume.tif", "out=o"]
    status, said = cli("run", *words, *tiny_words("patterns")[1:])
    assert status == 0
    assert "The method is patterns" in said
    assert said.count("warning: The slices hold too few features") == 1
    metrics, page = (
        json.loads((tmp_path / "o/metrics.json").read_text()),
        (tmp_path / "o/report.html").read_text("utf-8"),
    )
    samples = [recon.read(f"o/samples/sample_00{k}.tif").mask(1) for k in range(2)]
    each = [transport.tortuosity(mask, "y")["y"] for mask in samples]
    along_y = metrics["transport"]["tortuosity"]["y"]
    assert along_y["std"]["samples"] == pytest.approx(np.std(each, ddof=1), rel=1e-2)
    assert along_y["each"]["reference"][0] == pytest.approx(
        transport.tortuosity(volume[:24, :24, :24], "y")["y"], 1e-3
    )
    euler = np.mean([descriptors.minkowski(mask)["euler"] for mask in samples])
    assert metrics["truth"]["topology"]["euler"]["samples"] == pytest.approx(euler)
    for text in ("What slices cannot tell", "too few features", "<td>berea</td>", "Against the true volume"):
        assert text in page


def test_a_truth_that_cannot_be_used_is_refused_before_the_fit(cli, tmp_path):
    recon.write("slice.tif", blobs((40, 40)))
    status, said = cli("run", "slice.tif", "shape=[8,8,8]", "truth=slice.tif", "out=o")
    assert (status, "truth= takes a volume" in said) == (2, True)
    assert not (tmp_path / "o/model.safetensors").exists()


def test_a_grey_truth_is_cut_as_the_slices_are(rng):
    volume = blobs((24, 24, 24))
    scan = 50 + 100.0 * volume + rng.normal(0, 5, volume.shape)
    found = recon.compare(scan[0], volume, truth=scan, properties=[], read={"threshold": 100})
    assert found.truth.errors["s2"] == 0
