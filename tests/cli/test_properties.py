"""`recon properties` and `recon export`, and their properties and formats in the other commands."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import trimesh

import recon
from tests.shapes import blobs

MODULI = "moduli=[[0,0],[37,44]]"


@pytest.fixture
def rock(cli):
    image = recon.Microstructure(blobs((16, 18, 20)) * 255, 2)
    recon.write("rock.tif", image)
    return image


def content(path):
    return json.loads(Path(path).read_text())


def test_properties_has_the_keys_of_transport_and_the_new_ones(cli, rock):
    words = [
        "properties=[tortuosity,elasticity,drainage]",
        MODULI,
        "saturation_field=true",
        "contact_angle=180",
    ]
    assert cli("properties", "rock.tif", *words, "axes=z", "out=a")[0] == 0
    assert cli("transport", "rock.tif", "axes=z", "out=b")[0] == 0
    found = content("a/properties.json")
    assert content("b/transport.json").items() <= found.items()
    stiffness = recon.mechanics.elasticity(rock, [[0, 0], [37, 44]]).stiffness
    np.testing.assert_allclose(found["elasticity"]["stiffness"], stiffness, atol=1e-3)
    curve = found["drainage"]["z"]
    np.testing.assert_allclose(curve["pressure"], 2 * 0.485 / (2e-6 * np.array(curve["radius"])))
    field = np.asarray(recon.read("a/saturation_z.tif"))
    assert np.count_nonzero(field) / rock.mask().sum() == pytest.approx(curve["saturation"][-1])
    assert Path("a/report.html").read_text().count("<img") >= 8


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("properties rock.tif properties=elasticity", "needs the phases' bulk and shear moduli"),
        ("properties rock.tif moduli=[[0,0],[-1,2]]", "cannot be negative"),
        ("properties grain.tif " + MODULI, "does not hold together"),
        ("properties rock.tif properties=drainage contact_angle=90", "contact_angle"),
        ("transport rock.tif properties=drainage", "recon properties"),
        ("run rock.tif properties=elasticity", "needs the phases' bulk and shear moduli"),
        ("run grain.tif " + MODULI, "does not hold together"),
        ("run rock.tif format=inp shape=1100", "more nodes than Abaqus"),
        ("export rock.tif format=obj", "Unknown format"),
    ],
)
def test_a_mistake_leaves_nothing(cli, rock, words, said, monkeypatch):
    monkeypatch.setattr("recon.resources.limits.memory", lambda: 1 << 50)
    recon.write("grain.tif", np.pad(np.ones((20, 20), np.uint8), 10))
    status, output = cli(*words.split(), "read.outside=none", "out=a")
    assert (status, said in output, Path("a").exists()) == (2, True, False), output


def test_describe_writes_interfaces_and_particles(cli, rock):
    image = blobs((16, 18, 20)) * (1 + blobs((16, 18, 20), (0.5,), seed=1))
    recon.write("three.tif", image)
    assert cli("describe", "three.tif", "descriptors=[interfaces,particles]", "phase=2", "out=a")[0] == 0
    found = content("a/descriptors.json")["interfaces"]
    surface = sum(found["areas"][pair]["area"] for pair in ("0,1", "0,2"))
    assert surface == pytest.approx(recon.descriptors.surface_area(image == 0))
    line = found["triple_phase_boundaries"]["0,1,2"]
    assert 0 < line["active_density"]["z"] <= line["density"]
    rows = list(csv.DictReader(Path("a/particles.csv").read_text().splitlines()))
    assert sum(float(row["volume"]) for row in rows) == (image == 2).sum()

    status, said = cli("describe", "rock.tif", "descriptors=[interfaces]", "out=b")
    assert (status, "warning: There is no triple-phase boundary" in said) == (0, True)
    assert content("b/descriptors.json")["interfaces"]["triple_phase_boundaries"] is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_verdict_tells_a_softer_material_from_the_same_one():
    def material(shape, seed, length):
        return blobs(shape, (0.25,), length, seed)

    keys = {
        "properties": ["elasticity", "drainage"],
        "moduli": [[0, 0], [37, 44]],
        "descriptors": "particles",
    }
    original = material((36, 36, 36), 0, 1.5)
    same, cracked = (
        recon.compare(
            original, [material((12, 12, 12), seed, length) for seed in range(1, 7)], axes="z", **keys
        )
        for length in (1.5, (0.3, 2, 2))
    )
    for name in ("elasticity", "drainage", "particles"):
        assert [own.verdict[name]["verdict"] == "differs" for own in (same, cracked)] == [False, True], name


def test_a_sample_that_falls_apart_is_a_finding(rock):
    broken = np.array(rock)
    broken[8] = 0
    with pytest.warns(recon.ReconWarning, match="does not hold together"):
        found = recon.compare(
            rock, [rock, broken], properties="elasticity", moduli=[[0, 0], [37, 44]]
        ).to_dict()
    assert found["elasticity"]["summary"]["bulk modulus (GPa)"]["each"]["samples"][1] is None


def test_run_and_sample_write_meshes_and_solve_their_samples(cli, blank_plots, rock):
    words = ["n=1", "shape=12", "format=stl", "properties=[elasticity,drainage]", MODULI]
    assert cli("run", "rock.tif", "method=grf", *words, "out=a")[0] == 0
    assert cli("sample", "a/model.safetensors", *words, "out=b")[0] == 0
    pores = recon.read("a/samples/sample_000.tif").mask(0)
    assert trimesh.load_mesh("a/samples/sample_000.stl").volume == pytest.approx(8 * pores.sum(), 0.01)
    for name in ("elasticity", "drainage"):
        assert (
            content("a/metrics.json")[name]["each"]["samples"]
            == content("b/metrics.json")[name]["each"]["samples"]
        )
        assert f"<h2>{name.capitalize()}" in Path("a/report.html").read_text()


@pytest.mark.parametrize(
    ("kind", "file"), [("stl", "stl"), ("inp", "inp"), ("damask", "vti"), ("nrrd", "nrrd")]
)
def test_export_writes_one_file(cli, rock, kind, file):
    assert cli("export", "rock.tif", f"format={kind}", "out=a")[0] == 0
    assert {path.name for path in Path("a").iterdir()} == {f"rock.{file}", "run.json", "config.yaml"}
    status, said = cli("export", "rock.tif", "out=.")
    assert (status, "is an input" in said) == (2, True)


def test_fields_are_those_of_a_slit(cli):
    recon.write("slit.tif", recon.Microstructure(np.pad(np.ones((20, 8), np.uint8), [(2, 2), (0, 0)]), 3))
    assert (
        cli(
            "properties",
            "slit.tif",
            "properties=[tortuosity,permeability]",
            "phase=1",
            "fields=true",
            "out=a",
        )[0]
        == 0
    )
    concentration, speed = (
        recon.read(f"a/{name}_x.tif", outside="none") for name in ("concentration", "speed")
    )
    across = np.arange(20) + 0.5
    np.testing.assert_allclose(np.asarray(concentration)[5], 1 - (np.arange(8) + 0.5) / 8, atol=1e-3)
    np.testing.assert_allclose(np.asarray(speed)[2:-2, 4], across * (20 - across) / 2, atol=0.3)
    assert (speed.voxel_size, Path("a/speed_y.tif").exists()) == ((3, 3), False)
