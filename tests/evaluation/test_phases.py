"""Which phase a result is about."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import recon
from recon import ReconError, transport
from tests.shapes import blobs

pytestmark = [
    pytest.mark.filterwarnings("ignore::recon.ReconWarning"),
    pytest.mark.usefixtures("blank_plots"),
]

POROUS = 255 * blobs((24, 24, 24), (0.6,))
CATHODE = np.array([10, 20, 30], np.uint8)[blobs((24, 24, 24), (0.45, 0.15))]


def struts(side=48, cell=16, width=3):
    is_near = np.indices((side,) * 3) % cell < width
    return is_near.sum(axis=0) >= 2


@pytest.mark.parametrize(
    ("image", "phase"),
    [
        (blobs((32, 32, 32), (0.2,)), 0),
        (1 - blobs((32, 32, 32), (0.2,)), 1),
        (blobs((64, 64), (0.34,)), 0),
        (blobs((64, 64), (0.36,)), None),
        (POROUS, None),
        (CATHODE, None),
        (struts(), None),
        (~struts(), None),
    ],
)
def test_a_phase_is_chosen_only_if_it_stands_out(image, phase):
    assert recon.describe(image, descriptors="chords").phase == phase


def test_the_pores_of_a_grey_image_are_dark_however_many_they_are(rng):
    found = recon.properties(80 + 0.4 * POROUS + rng.normal(0, 5, POROUS.shape), axes="z")
    assert (found.phase, found["fraction"]) == (0, pytest.approx(0.6, abs=0.005))


def test_each_phase_is_solved_and_none_stands_at_the_top(cli):
    recon.write("a.tif", CATHODE)
    status, said = cli("properties", "a.tif", "properties=[tortuosity,drainage]", "axes=[z]", "out=o")
    found = json.loads(Path("o/properties.json").read_text())
    assert (status, found["phase"], list(found["phases"])) == (0, None, ["10", "20", "30"])
    assert not {"fraction", "tortuosity", "percolates", "drainage"} & found.keys()
    for value, own in found["phases"].items():
        mask = int(value) == CATHODE
        assert own["fraction"] == pytest.approx(mask.mean())
        assert own["tortuosity"]["z"] == pytest.approx(transport.diffuse(mask, "z").tortuosity)
        assert own["drainage"]["z"]["critical_radius"] == transport.drainage(mask, "z").critical_radius
        assert f"tortuosity of phase {value}" in said


def test_with_conductivities_nothing_is_about_one_phase(cli):
    layers = np.repeat(np.array([1, 1, 2, 3, 3, 3], np.uint8), 16).reshape(6, 4, 4)
    recon.write("a.npy", layers)
    status, said = cli("properties", "a.npy", "conductivities=[1,2,4]", "out=o")
    found = json.loads(Path("o/properties.json").read_text())
    assert (status, "phase" in said, "tortuosity" in json.dumps(found)) == (0, False, False)
    assert found["conductivity"] == pytest.approx({"z": 6 / (2 + 1 / 2 + 3 / 4), "y": 16 / 6, "x": 16 / 6})


def test_each_phase_is_judged_and_the_worst_counts():
    wrong = np.where(CATHODE == 10, 10, np.where(blobs(CATHODE.shape, (0.27,), 0.5, 1) == 0, 20, 30))
    found = recon.compare(CATHODE, [wrong] * 4, properties="tortuosity", axes="z")
    content = found.to_dict()
    errors = {value: own["errors"]["surface"] for value, own in content["phases"].items()}
    assert (errors["10"], found.errors["surface"]) == (0, max(errors.values()))
    assert content["phases"]["10"]["verdict"]["surface"]["verdict"] != "differs"
    assert (found.verdict["surface"]["verdict"], found.verdict["surface"]["phase"] != 10) == ("differs", True)
    assert content["phases"]["10"]["transport"]["tortuosity"]["z"]["error"] == pytest.approx(0)
    assert "transport" not in content


@pytest.mark.parametrize(
    "key", ["fraction=0.7", "target.tortuosity=2", "profile={z:[0.5,0.7]}", "format=stl"]
)
def test_a_key_that_acts_on_one_phase_needs_to_be_told_which(key, cli):
    recon.write("a.tif", POROUS)
    recon.fit(POROUS, "grf").save("model.safetensors")
    for words in (["run", "a.tif"], ["sample", "model.safetensors"], *[["export", "a.tif"]] * ("stl" in key)):
        status, said = cli(*words, key, "out=o")
        assert (status, "phase=0 (0.600), phase=255 (0.400)" in said) == (2, True), said
    assert not Path("o/model.safetensors").exists()


def test_the_fraction_is_that_of_the_named_phase():
    for model, keys in ((recon.fit(POROUS, "grf"), {"phase": 0}), (recon.fit(POROUS, "grf", phase=0), {})):
        assert model.sample(1, fraction=0.7, **keys)[0].mask(0).mean() == pytest.approx(0.7, abs=1e-3)


def test_touching_particles_keep_their_numbers():
    numbers = np.random.default_rng(0).permutation(27).reshape(3, 3, 3) + 1
    image = np.pad(np.kron(numbers, np.ones((8, 8, 8), int)), 8)
    found = recon.describe(image, descriptors="particles").particles
    assert (found["label"].tolist(), {*found["volume"]}) == ([*range(1, 28)], {512})
    assert found["surface"] == pytest.approx(6 * 64)
    assert found["neighbours"][numbers[1, 1, 1] - 1] == 6


def test_the_particles_of_each_phase_are_listed():
    image = np.kron([[0, 1, 0, 2, 0, 2]], np.ones((9, 9), int))
    assert recon.describe(image, descriptors="particles").particles["phase"].tolist() == [0, 0, 0, 1, 2, 2]


def test_each_grey_image_has_its_own_threshold_in_every_command(rng):
    rocks = [blobs((128, 128), (0.34,), 3, seed) for seed in range(3)]
    scans = [
        gain * (60 + 100 * ndimage.gaussian_filter(1.0 * rock, 0.7) + rng.normal(0, 12, rock.shape))
        for gain, rock in zip((1, 0.5, 2), rocks, strict=True)
    ]
    described = [recon.describe(scan, descriptors="chords").phases[0]["fraction"] for scan in scans]
    assert described == pytest.approx([0.34] * 3, abs=0.01)
    compared = recon.compare(scans[0], scans[1:])
    assert compared.original.fractions[0] == described[0]
    assert compared.to_dict()["topology"]["fraction"]["samples"] == pytest.approx(np.mean(described[1:]))
    assert recon.fit(scans, "grf").material.fractions[0] == pytest.approx(np.mean(described))


def test_phases_that_are_stored_in_another_order_are_not_paired_off():
    rock = blobs((40, 40))
    assert recon.compare(255 * rock, rock).errors["fraction"] == 0
    with pytest.raises(ReconError, match="same value in both"):
        recon.compare(255 * rock, 1 - rock)
