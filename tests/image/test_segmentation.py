"""Grey and colour pictures whose true phases are known."""

import json
import warnings

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage.filters import threshold_multiotsu

import recon
from recon import config
from recon.evaluation.trends import trends
from recon.image.modes import multi_otsu
from recon.image.segmentation import as_phases
from tests.shapes import blobs, cylinder, distances


def phases(image, **keys):
    """The phases, and all warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        options = config.compose({"read": keys}).read
        found = as_phases(recon.image.as_image(image, options), options)
    return found, " ".join(str(warning.message) for warning in said)


def scan_of(labels, noise, seed=1, blur=0.7):
    grey = 70 + 110 * ndimage.gaussian_filter(labels.astype(float), blur)
    return grey + np.random.default_rng(seed).normal(0, noise, labels.shape)


@pytest.mark.parametrize("shape", [(300, 300), (50, 60, 70)])
@pytest.mark.parametrize("fraction", [0.005, 0.03, 0.25, 0.5, 0.98])
@pytest.mark.parametrize("noise", [5, 25])
def test_the_fraction_survives_noise_and_rarity(shape, fraction, noise):
    labels = blobs(shape, (fraction,), 4)
    found, _ = phases(scan_of(labels, noise))
    assert found.fractions[0] == pytest.approx(fraction, abs=min(0.01, 0.4 * min(fraction, 1 - fraction)))


@pytest.mark.parametrize("light", ["ramp", "vignette", "glare"])
def test_uneven_light_is_corrected(light):
    labels, (y, x) = blobs((256, 320), (0.25,), 3), distances((256, 320)) / 160
    scan = scan_of(labels, 6)
    lit = {
        "ramp": scan * (0.8 + 0.45 * x),
        "vignette": scan * (1 - 0.4 * (x**2 + y**2)),
        "glare": scan + 70 * (x + y),
    }[light]
    found, said = phases(lit)
    assert (np.mean(np.asarray(found) == labels) > 0.98, said) == (True, "")
    assert np.mean(np.asarray(phases(lit, threshold="otsu")[0]) == labels) < 0.95


@pytest.mark.parametrize("count", [3, 4])
def test_otsus_thresholds_are_scikit_images(count, rng):
    counts, levels = rng.integers(1, 1000, 40), np.arange(40.0)
    assert (
        multi_otsu(counts, levels, count)
        == threshold_multiotsu(classes=count, hist=(counts, levels)).tolist()
    )


def test_beam_hardening_is_corrected():
    labels, inside = blobs((30, 90, 90), (0.2,), 2.5), cylinder((30, 90, 90), 43)
    cupping = 0.6 + 0.6 * ((distances(labels.shape)[1:] ** 2).sum(axis=0) / 43**2) ** 2
    found, _ = phases(scan_of(labels, 5) * cupping * inside)
    assert np.mean((np.asarray(found) == labels)[inside]) > 0.98


def test_a_real_trend_is_not_taken_for_light():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 3)
    labels = field / field.std() > np.linspace(-1.2, 1.2, 256)
    assert np.mean(np.asarray(phases(scan_of(labels, 8))[0]) == labels) > 0.98


def test_a_large_scan_is_cut_slab_by_slab_as_a_whole(monkeypatch):
    labels = blobs((70, 30, 30), length=3)
    scan = scan_of(labels, 25)
    whole = phases(scan, threshold=125, denoise=1.2)[0]
    monkeypatch.setattr("recon.image.grey.SAMPLED_VOXELS", 15_000)
    assert np.array_equal(phases(scan, threshold=125, denoise=1.2)[0], whole)
    assert np.array_equal(whole, ndimage.gaussian_filter(scan.astype("f4"), 1.2, mode="nearest") > 125)
    assert np.mean(np.asarray(phases(scan)[0]) == labels) > 0.95


def test_otsu_stays_the_plain_cut():
    from skimage.filters import threshold_otsu

    scan = scan_of(blobs((90, 90)), 20).clip(0, 255).astype(np.uint8)
    assert np.array_equal(phases(scan, threshold="otsu")[0], scan > threshold_otsu(scan))


def test_a_histogram_that_does_not_fit_the_phases_is_warned_of(rng):
    assert "no two modes" in phases(ndimage.gaussian_filter(rng.normal(size=(200, 200)), 2))[1]
    assert "read.phases=3" in phases(scan_of(blobs((200, 200), (0.3, 0.3), 5), 6, blur=0), phases=2)[1]


@pytest.mark.parametrize("fractions", [(0.1, 0.4), (0.3, 0.3), (0.2, 0.2, 0.3)])
def test_each_large_mode_is_a_phase(fractions):
    found = recon.describe(scan_of(blobs((200, 200), fractions, 5), 4, blur=0), descriptors="chords")
    assert found.image.fractions[:-1] == pytest.approx(fractions, abs=0.01)
    assert found.phase == 0


@pytest.mark.parametrize(("stain", "keys"), [((40, 130, 215), {}), ((200, 40, 90), {"colour": "#d02060"})])
def test_a_stain_is_segmented(stain, keys, tmp_path, rng):
    pores = blobs((200, 240), (0.12,), 4) == 0
    grains = np.array([(225, 220, 210), (150, 120, 80), (90, 85, 80)])[blobs(pores.shape, (0.5, 0.3), 6, 1)]
    picture = np.where(pores[..., None], stain, grains) + rng.normal(0, 8, (*pores.shape, 3))
    Image.fromarray(picture.clip(0, 255).astype(np.uint8)).save(tmp_path / "section.jpg", quality=92)
    assert np.mean(recon.read(tmp_path / "section.jpg", **keys).mask(0) == pores) > 0.99
    if keys:
        with pytest.raises(recon.ReconError, match=r"read\.colour"):
            recon.read(tmp_path / "section.jpg")


@pytest.mark.parametrize("first", [0, 1])
def test_a_map_of_grains_is_never_cut_at_a_number(first, rng):
    seeds = np.ones((100, 100), bool)
    seeds.flat[rng.choice(seeds.size, 60, replace=False)] = False
    nearest = ndimage.distance_transform_edt(seeds, return_indices=True)[1]
    grains = np.unique(nearest[0] * 100 + nearest[1], return_inverse=True)[1].reshape(seeds.shape) + first
    found, said = phases(grains)
    assert "map of 60 grains" in said
    assert np.asarray(found)[:, 1:][np.diff(grains) != 0].all()
    with pytest.raises(recon.ReconError, match="no grey levels"):
        phases(grains, threshold="otsu")


@pytest.mark.parametrize("words", [["describe"], ["run", "method=grf", "n=1"], ["compare", "scan.png"]])
def test_every_report_of_a_grey_image_shows_its_segmentation(words, cli, tmp_path):
    recon.write("scan.png", scan_of(blobs((80, 80), length=3), 8).astype(np.uint8))
    assert cli(words[0], "scan.png", *words[1:], "out=o")[0] == 0
    page = (tmp_path / "o/report.html").read_text("utf-8")
    assert ("the outline of the phases" in page, "fraction below it" in page) == (True, True)


def test_several_values_are_one_phase_in_every_command(cli, tmp_path, blank_plots):
    rock = blobs((24, 24, 24), (0.3, 0.3))
    recon.write("rock.tif", rock)
    recon.write("joined.tif", np.minimum(rock, 1))
    for command, file, *more in (
        ("describe", "descriptors.json"),
        ("transport", "transport.json"),
        ("run", "metrics.json", "method=grf", "n=1"),
    ):
        results = []
        for image, phase in (("rock.tif", "[1,2]"), ("joined.tif", 1)):
            assert cli(command, image, f"phase={phase}", *more, "out=o", "overwrite=true")[0] == 0
            results.append(json.loads((tmp_path / "o" / file).read_text()) | {"name": "", "reference": ""})
        assert results[0] == results[1]
    assert recon.compare(rock, rock, phase=[1, 2]).original.values.tolist() == [0, 1]
    sample = recon.fit(rock, "grf").sample(1, 20, phase=[2, 0], fraction=0.5)[0]
    assert (sample.values.tolist(), sample.fractions.tolist()) == ([1, 2], [0.5, 0.5])
    assert "Unknown phase '5'" in cli("describe", "rock.tif", "phase=[1,5]")[1]


def graded(shape, axis, profile):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    levels = np.expand_dims(profile(np.linspace(-1, 1, shape[axis])), tuple(set(range(len(shape))) - {axis}))
    return (field / field.std() > levels).astype(np.uint8)


@pytest.mark.parametrize(("shape", "axis"), [((48, 48, 48), 0), ((40, 40, 64), 2), ((200, 200), 0)])
@pytest.mark.parametrize("profile", [lambda t: 0.5 + 0.5 * t, lambda t: t**2])
def test_a_trend_is_found_on_its_axis(shape, axis, profile):
    found = trends(recon.Microstructure(graded(shape, axis, profile)), None)
    assert [trend.axis for trend in found] == ["zyx"[-len(shape) :][axis]]


def test_even_materials_seldom_have_a_trend():
    sizes = [((40, 40, 40), 1.5), ((48, 48, 48), 4), ((128, 128), 2), ((200, 200), 8)]
    images = (blobs(shape, length=length, seed=seed) for shape, length in sizes for seed in range(40))
    assert sum(bool(trends(recon.Microstructure(image), None)) for image in images) <= 4  # Of 160.


def test_every_command_tells_of_a_trend(cli, blank_plots):
    recon.write("rock.tif", graded((40, 40, 40), 0, lambda t: 0.5 + 0.5 * t))
    for number, words in enumerate(
        (
            ["fit", "rock.tif", "method=grf"],
            ["sample", "0/model.safetensors", "n=1"],
            ["run", "rock.tif", "method=grf", "n=1"],
            ["describe", "rock.tif"],
            ["transport", "rock.tif"],
            ["compare", "rock.tif", "rock.tif"],
        )
    ):
        assert cli(*words, f"out={number}")[1].count("along z, which is more than chance") == 1, words


@pytest.mark.filterwarnings("ignore::recon.ReconWarning")
def test_the_originals_threshold_is_not_applied_to_a_samples_labels():
    labels = blobs((80, 80), length=3)
    assert recon.compare(scan_of(labels, 4, blur=0), labels + 1, read={"threshold": 125}).errors["s2"] == 0
