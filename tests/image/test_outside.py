"""Voxels that are no part of the specimen: finding them, and leaving them out of every figure."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage

import recon
from recon import descriptors, transport
from recon.data.training_set import OUTSIDE
from recon.image.boxes import largest_box
from recon.image.outside import without_surroundings
from recon.image.resampling import block_means
from recon.methods import registry
from recon.methods.pyramid.training.levels import PyramidLevels
from tests.methods.tiny import tiny
from tests.shapes import ball, blobs, cylinder, distances, particles

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")


def read(tmp_path, array, **keys):
    return recon.read(recon.write(tmp_path / "image.tif", array), **keys)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("fill", [0, 1, 7])
def test_a_round_core_is_found_whatever_surrounds_it(axis, fill, tmp_path):
    rock, inside = blobs((50, 50, 50)), cylinder((50, 50, 50), 22, axis)
    image = read(tmp_path, np.where(inside, rock, np.uint8(fill)))
    # Where the solid has the outside's value, the pores alone show the outline.
    assert np.mean(image.inside != inside) <= 0.001 * (fill == 1)
    assert image.fractions[0] == pytest.approx(np.mean(rock[image.inside] == 0))
    assert read(tmp_path, np.asarray(image), outside="none").inside is None


def test_a_round_section_and_a_circle_that_the_border_cuts(tmp_path):
    rock = blobs((200, 200))
    for radius in (90, 112):
        inside = cylinder(rock.shape, radius)
        assert np.mean(read(tmp_path, rock * inside).inside != inside) < 0.003


def test_the_air_beside_a_tilted_core_is_no_pore(tmp_path):
    z, y, x = np.indices((60, 70, 70))
    inside = (y - 30 - z / 8) ** 2 + (x - 35) ** 2 < 26**2
    image = read(tmp_path, blobs(inside.shape) * inside)
    assert image.fractions[0] == pytest.approx(0.3, abs=0.015)


Z, Y, X = distances((48, 72, 72))
OUTLINES = {
    "bar": (abs(Y) < 26) & (abs(X) < 22),
    "turned bar": (abs(0.8 * Y + 0.6 * X) < 24) & (abs(0.6 * Y - 0.8 * X) < 24),
    "cube": (abs(Y) < 25) & (abs(X) < 25) & (abs(Z) < 18),
    "ellipse": np.hypot(Y / 32, X / 20) < 1,
    "triangle": (Y > -24) & (abs(X) < 0.55 * (30 - Y)),
    "short core": (np.hypot(Y, X) < 30) & (abs(Z) < 17),
    "ball": np.sqrt(Z**2 + Y**2 + X**2) < 23,
    "slab": abs(Z) < 17,
    "under air": Z < 10,
    "in a corner": (Y < 20) & (X < 20),
}


@pytest.mark.parametrize("noise", [0, 10])
@pytest.mark.parametrize("porosity", [0.01, 0.05, 0.25])
@pytest.mark.parametrize("outline", OUTLINES)
def test_a_specimen_of_any_convex_outline_is_found_in_air(outline, porosity, noise, rng):
    rock, inside = blobs(Z.shape, (porosity,)), OUTLINES[outline]
    scan = (60 + 120 * rock * inside + rng.normal(0, noise, rock.shape)).astype(np.uint8)
    found = recon.describe(scan, descriptors="chords")
    assert found.phases[found.phase]["fraction"] == pytest.approx(
        np.mean(rock[inside] == 0), rel=0.1, abs=0.002
    )
    assert 0.6 * inside.sum() < found.image.inside.sum() < 1.03 * inside.sum()


@pytest.mark.parametrize("noise", [0, 8])
@pytest.mark.parametrize("shells", [(110, 240), (40, 240), (110, 40, 240)])
def test_a_core_in_a_sleeve_and_a_holder(shells, noise, rng):
    rock = blobs((16, 128, 128), (0.2,), 2)
    radii, scan = np.hypot(*distances(rock.shape)[1:]), 40 + 140 * rock
    for k, level in enumerate([*shells, 40]):
        scan[radii > 36 + 7 * k] = level
    found = recon.describe(scan + rng.normal(0, noise, rock.shape), descriptors="chords")
    assert found.phases[found.phase]["fraction"] == pytest.approx(np.mean(rock[radii < 36] == 0), abs=0.015)


def test_a_core_that_leans_on_its_tube(rng):
    rock, (_, y, x) = blobs((16, 110, 110), (0.2,), 2), distances((16, 110, 110))
    core, tube = np.hypot(y - 4, x) < 35, abs(np.hypot(y, x) - 42) < 3
    found = recon.describe(
        30 + 150.0 * rock * core + 90 * tube + rng.normal(0, 5, x.shape), descriptors="chords"
    )
    assert found.phases[0]["fraction"] == pytest.approx(np.mean(rock[core] == 0), abs=0.015)


@pytest.mark.parametrize(("noise", "suffix"), [(0, "png"), (9, "png"), (9, "jpg")])
@pytest.mark.parametrize(("ink", "ground"), [(0, None), (255, None), (0, 255), (255, 0)])
def test_a_scale_bar_is_no_phase(ink, ground, noise, suffix, tmp_path, rng):
    rock = blobs((256, 320), (0.1,), 3)
    picture = Image.fromarray((70 + 110.0 * rock + rng.normal(0, noise, rock.shape)).astype(np.uint8))
    clean, pen = np.array(picture), ImageDraw.Draw(picture)
    if ground is not None:
        pen.rectangle((200, 215, 310, 250), ground)
    pen.rectangle((210, 236, 300, 243), ink)
    pen.text((238, 222), "100 um", ink)
    picture.save(tmp_path / f"a.{suffix}", quality=95)
    found = recon.describe(tmp_path / f"a.{suffix}", descriptors="chords")
    assert (len(found.phases), found.image.inside[clean != picture].any()) == (2, False)
    assert found.phases[found.phase]["fraction"] == pytest.approx(
        np.mean(rock[found.image.inside] == 0), abs=0.002
    )
    assert found.image.inside.mean() > 0.85


def test_a_grey_core_in_noisy_air_in_a_padded_circle(tmp_path, rng):
    rock, core, circle = blobs((40, 80, 80), length=2), cylinder((40, 80, 80), 28), cylinder((40, 80, 80), 39)
    scan = (rng.normal(3000, 300, rock.shape) + 4000.0 * rock * core) * circle
    found = recon.describe(read(tmp_path, scan.astype(np.uint16)), descriptors="chords")
    assert found.phases[0]["fraction"] == pytest.approx(np.mean(rock[core] == 0), abs=0.01)


@pytest.mark.parametrize(
    "image",
    [
        ball((40, 40, 40), 18),
        ~cylinder((30, 40, 40), 18),
        cylinder((30, 40, 40), 18) & ~cylinder((30, 40, 40), 9),
        particles((200, 200)),
        ball((32, 32, 32), 17),
        np.pad(1 - blobs((30, 40, 40)), ((0, 8), (0, 0), (0, 0))),
        np.abs(np.indices((32, 32, 32))[1] - 15.5) > 4,
        blobs((40, 40, 40)) * (np.indices((40, 40, 40))[2] % 25 > 3),
        blobs((40, 40, 40)) * ~ball((80, 80, 80), 22)[40:, 40:, 40:],
        *(blobs(shape, (0.93,), 2, seed) for shape in ((48, 48), (24, 24, 24)) for seed in range(10)),
    ],
)
def test_objects_cracks_large_pores_and_dilute_materials_have_no_outside(image, tmp_path):
    assert read(tmp_path, image).inside is None


def test_the_outside_can_be_named(tmp_path):
    rock, inside = blobs((20, 30, 30)), np.ones((20, 30, 30), bool)
    inside[:, :9, :9] = False
    for keys, image in (
        ({"outside": 9}, np.where(inside, rock, np.uint8(9))),
        ({}, np.where(inside, rock, np.float32(np.nan))),
        ({"outside": recon.write(tmp_path / "rest.tif", ~inside)}, rock),
        ({"outside": recon.write(tmp_path / "specimen.png", inside[0])}, rock),
    ):
        np.save(tmp_path / "image.npy", image)
        assert np.array_equal(recon.read(tmp_path / "image.npy", **keys).inside, inside)
        part = recon.read(tmp_path / "image.npy", region=[[2, 9], [5, 30], [0, 20]], **keys)
        assert np.array_equal(part.mask(1), (inside & (rock == 1))[2:9, 5:, :20])
    assert np.array_equal(read(tmp_path, rock, outside="cylinder").inside, cylinder(rock.shape, 15))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"outside": "cylindre"}, "is no file"),
        ({"region": [[0, 50], [0, 9]]}, "within that"),
        ({"region": [[0, 5]]}, "each axis"),
    ],
)
def test_a_wrong_outside_or_region_is_refused(keys, cause, tmp_path):
    with pytest.raises(recon.ReconError, match=cause):
        read(tmp_path, blobs((20, 20)), **keys)


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize(("ground", "is_on_top"), [("black", False), ("white", False), ("black", True)])
def test_a_data_bar_is_cut_off(ground, is_on_top, suffix, tmp_path, rng):
    scan = (70 + 110.0 * blobs((160, 240), length=3) + rng.normal(0, 9, (160, 240))).astype(np.uint8)
    bar = Image.new("RGB", (240, 24), ground)
    ImageDraw.Draw(bar).text((5, 6), "HV 5.00 kV  WD 4.1 mm  ---- 10 um", "lime")
    parts = [np.dstack([scan] * 3), np.asarray(bar)]
    Image.fromarray(np.vstack(parts[::-1] if is_on_top else parts)).save(tmp_path / f"a.{suffix}", quality=95)
    assert recon.read(tmp_path / f"a.{suffix}").shape == scan.shape
    assert recon.read(tmp_path / f"a.{suffix}", outside="none", channel=0).shape == (184, 240)


@given(st.integers(0, 10**6), st.sampled_from([(7, 9), (4, 5, 6)]))
def test_the_largest_box_equals_brute_force(seed, shape):
    mask = np.random.default_rng(seed).random(shape) < 0.88
    ranges = ([slice(*ends) for ends in itertools.combinations(range(side + 1), 2)] for side in shape)
    box = mask[largest_box(mask)]
    assert box.all()
    assert box.size == max(mask[own].size for own in itertools.product(*ranges) if mask[own].all())


@pytest.mark.parametrize("shape", [(14, 16, 18), (30, 34)])
def test_a_box_in_an_outside_has_the_descriptors_of_the_box_alone(shape, rng):
    rock = blobs(shape, (0.3, 0.3))
    inside = np.pad(np.ones(shape, bool), (3, 5))
    padded = np.where(inside, np.pad(rock, (3, 5)), rng.integers(3, size=inside.shape, dtype=np.uint8))
    found, wanted = (
        dict(recon.config.flatten(recon.describe(image, descriptors="all", max_lag=6).to_dict()))
        for image in (recon.Microstructure(padded, inside=inside), rock)
    )
    for name, value in wanted.items():
        if name.startswith(("phases", "cross")):
            own = np.array(found[name], float)
            if ".chords." in name:
                own = own[: len(value)]
            np.testing.assert_allclose(own, np.array(value, float), 1e-5, 1e-9, err_msg=name)


def test_pairs_and_chords_around_a_hole_equal_brute_force():
    rock, inside = blobs((30, 40)), ~cylinder((30, 40), 7)
    found = recon.describe(np.where(inside, rock, np.nan), max_lag=9).phases[1]
    both = inside[:, 9:] & inside[:, :-9]
    assert found["s2"]["x"][9] == pytest.approx(np.mean((rock[:, 9:] & rock[:, :-9])[both]))
    rows = ["".join(row) for row in np.where(inside, rock.astype(str), "|")]
    chords = [len(run) for row in rows for part in row.split("|") for run in part.split("0")[1:-1] if run]
    assert found["mean_chord"]["x"] == pytest.approx(np.mean(chords))


def test_a_core_conducts_as_its_inside_does(cli, tmp_path):
    pores, inside = blobs((30, 44, 44), (0.45,)) == 0, cylinder((30, 44, 44), 20)
    recon.write("core.tif", (~pores & inside) * np.uint8(255))
    assert cli("transport", "core.tif", "phase=0", "properties=[tortuosity,permeability]", "out=o")[0] == 0
    found = json.loads((tmp_path / "o/transport.json").read_text())
    alone = transport.diffuse(pores & inside, "z")
    assert found["fraction"] == pytest.approx(pores[inside].mean())
    assert found["tortuosity"]["z"] == pytest.approx(alone.tortuosity)
    assert found["formation_factor"]["z"] == pytest.approx(alone.formation_factor * inside.mean())
    assert found["permeability"]["z"] == pytest.approx(
        transport.flow(pores & inside, "z").permeability / inside.mean()
    )
    assert found["tortuosity"]["x"] == pytest.approx(
        transport.diffuse(pores[:, 8:36, 8:36], "x").tortuosity, rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", registry.names())
def test_no_method_learns_from_the_outside(method):
    rock, inside = particles((120, 120)), cylinder((120, 120), 58)
    models = [
        recon.fit(recon.Microstructure(np.where(inside, rock, fill), inside=inside), method, **tiny(method))
        for fill in (0, 1 - rock)
    ]
    assert models[0].material.fractions[1] == pytest.approx(rock[inside].mean(), rel=0.2)
    for name, array in models[0].arrays.items():
        np.testing.assert_array_equal(array, models[1].arrays[name], name)
    assert set(models[0].sample(1, (24, 24, 24) if method == "slicegan" else 48)[0].values) <= {0, 1}


def test_the_pyramid_learns_from_all_of_the_inside():
    rock, inside = blobs((128, 128), length=2), cylinder((128, 128), 62)
    whole, core = (
        PyramidLevels(recon.Microstructure(rock, inside=own), levels=2, thinning=False)
        for own in (None, inside)
    )
    assert np.array_equal(core.training_set.images[0] != OUTSIDE, inside)
    for all_of_it, round_part in zip(whole, core, strict=True):
        share = len(round_part.events.addresses) / len(all_of_it.events.addresses)
        assert share == pytest.approx(inside.mean(), abs=0.08)


@pytest.mark.slow
def test_a_run_on_a_core_gives_full_samples_of_the_material(cli, blank_plots, tmp_path):
    rock, inside = blobs((40, 56, 56)), cylinder((40, 56, 56), 26)
    recon.write("core.tif", np.where(inside, rock, np.uint8(2)))
    assert (
        cli(
            "run",
            "core.tif",
            "read.outside=2",
            "method=patterns",
            "method.search_side=8",
            "method.sweeps=20",
            "n=1",
            "shape=40",
            "out=o",
        )[0]
        == 0
    )
    sample = recon.read("o/samples/sample_000.tif")
    assert sample.values.tolist() == [0, 1]
    assert descriptors.s2(sample.mask(0), 8)["x"] == pytest.approx(
        descriptors.s2(rock == 0, 8)["x"], abs=0.012
    )
    assert json.loads((tmp_path / "o/metrics.json").read_text())["errors"]["lineal_path"] < 3


def test_an_upscaled_core_keeps_its_outside():
    rock, inside = blobs((96, 96), length=3), cylinder((48, 48), 22)
    scan = recon.Microstructure(np.where(inside, rock[::2, ::2], np.uint8(9)), inside=inside)
    fine = recon.upscale(scan, rock, method="mps", factor=2)
    assert np.array_equal(
        np.asarray(fine) == 9, ndimage.zoom(~inside, 2, order=0, grid_mode=True, mode="nearest")
    )


@pytest.mark.parametrize("grey", [0, 40])
def test_scattered_voxels_that_are_nan_can_be_measured_but_not_learnt_around(grey, rng):
    rock, inside = blobs((44, 44, 44), length=3), rng.random((44, 44, 44)) > 0.2
    scan = np.where(inside, 400.0 * rock + rng.normal(0, grey, rock.shape), np.nan)
    found = recon.describe(scan).phases[0]
    assert found["fraction"] == pytest.approx(np.mean(rock[inside] == 0), abs=0.002)
    assert found["s2"]["x"] == pytest.approx(descriptors.s2(rock == 0)["x"], abs=0.005)
    with pytest.raises(recon.ReconError, match="scattered"):
        recon.fit(scan, "grf")


def test_a_training_pair_of_a_core_is_learnt_from_within():
    rock, inside = blobs((200, 200), length=3), cylinder((200, 200), 96)
    models = [
        recon.fit_upscaler(core, block_means(core, 2), method="mps")
        for core in (np.where(inside, rock, np.uint8(fill)) for fill in (7, 9))
    ]
    assert models[0].material.values.tolist() == [0, 1]
    for name, array in models[0].arrays.items():
        np.testing.assert_array_equal(array, models[1].arrays[name], name)


@pytest.mark.parametrize("count", [25, 50, 100])
def test_the_empty_corners_of_scattered_particles_are_no_air(count):
    def scattered(seed, side):
        rng, image = np.random.default_rng(seed), np.zeros((side, side), bool)
        image.flat[rng.integers(image.size, size=count * side**2 // 200**2)] = True
        image = ndimage.distance_transform_edt(~image) < 4
        image.flat[rng.integers(image.size, size=2 * count)] = True
        return image.astype(np.uint8)

    assert all(
        without_surroundings(recon.Microstructure(scattered(seed, 200))).inside is None for seed in range(40)
    )
    core = scattered(0, 600) * (np.hypot(*np.indices((600, 600)) - 299.5) < 295)
    assert without_surroundings(recon.Microstructure(core)).inside.mean() == pytest.approx(0.73, abs=0.06)
