"""An electrode's figures, against transmission lines, known spheres, and the programs that read them."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import recon
from recon.descriptors import particle_radii
from recon.transport import electrode_tortuosity
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
KEYS = ["properties=[electrode]", "electrode.pore=0", "electrode.active=1"]


def spheres(side, radii, seed=0):
    """Apart from each other, and through the faces. Gives the radii of those whose centres are inside too."""
    rng, mask, placed = np.random.default_rng(seed), np.zeros((side,) * 3, bool), np.zeros((0, 4))
    grid = np.indices(mask.shape, sparse=True)
    for radius in np.sort(radii)[::-1]:
        for centre in rng.uniform(-12, side + 12, (200, 3)):
            if (np.linalg.norm(placed[:, :3] - centre, axis=1) > placed[:, 3] + radius + 1).all():
                placed = np.vstack([placed, [*centre, radius]])
                mask |= sum((at + 0.5 - c) ** 2 for at, c in zip(grid, centre, strict=True)) <= radius**2
                break
    return mask, placed[(np.abs(placed[:, :3] - side / 2) < side / 2).all(axis=1), 3]


@pytest.mark.parametrize(("depth", "taufactors", "exact"), [(100, 0.986, 1), (75, 0.594, 0.6)])
def test_a_straight_pore_is_a_transmission_line(depth, taufactors, exact):
    pores = np.zeros((100, 100), bool)
    pores[:depth, 45:55] = True
    found = electrode_tortuosity(pores, "y")
    assert found == pytest.approx(taufactors, rel=0.02)
    assert found == pytest.approx(exact, rel=0.004)
    assert electrode_tortuosity(np.stack([pores.T] * 3), "x") == pytest.approx(found, rel=1e-4)
    keys = {"pore": 1, "axis": "y", "separator": "last"}
    flipped = recon.properties(pores[::-1], "electrode", electrode=keys, windows=0)
    assert flipped["electrode"]["electrode_tortuosity"] == pytest.approx(found, rel=1e-4)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 2, 3)])
def test_it_is_the_limit_of_the_complex_impedance(sizes):
    pores = blobs((12, 9, 10), (0.6,)) == 0
    index, count = np.cumsum(pores).reshape(pores.shape) - 1, pores.sum()
    matrix, omega, volume = sparse.lil_array((count, count), dtype=complex), 1e-7, np.prod(sizes)
    for place in map(tuple, np.argwhere(pores)):
        for axis, step in np.ndindex(3, 2):
            other = tuple(np.add(place, np.eye(3, dtype=int)[axis] * (2 * step - 1)))
            if 0 <= other[axis] < pores.shape[axis] and pores[other]:
                matrix[index[place], index[place]] += volume / sizes[axis] ** 2
                matrix[index[place], index[other]] -= volume / sizes[axis] ** 2
            elif 0 <= other[axis] < pores.shape[axis]:
                matrix[index[place], index[place]] += 1j * omega * volume / sizes[axis]
    inlet = 2 * volume / sizes[0] ** 2 * (np.argwhere(pores)[:, 0] == 0)
    potential = sparse.linalg.spsolve((matrix + sparse.diags_array(inlet)).tocsc(), inlet)
    resistance = 3 * (1 / (inlet @ (1 - potential))).real
    wanted = resistance * pores.sum() * volume / (12 * sizes[0]) ** 2
    assert electrode_tortuosity(pores, "z", sizes) == pytest.approx(wanted, rel=2e-3)


def test_pores_that_the_separator_does_not_reach_have_no_impedance():
    assert electrode_tortuosity(np.pad(np.ones((3, 3)), 1), "y") is None
    assert electrode_tortuosity(np.ones((4, 4)), "y") is None


@pytest.mark.parametrize("seed", range(2))
def test_spheres_that_the_border_cuts_keep_their_radii(seed):
    mask, true = spheres(80, np.random.default_rng(seed).uniform(4, 11, 140), seed)
    found = particle_radii(mask, 2.0) / 2
    assert recon.descriptors.particles(mask)["touches_border"].mean() > 0.5
    assert found.mean() == pytest.approx(true.mean(), rel=0.03)
    assert np.average(found, weights=found**3) == pytest.approx(np.average(true, weights=true**3), rel=0.03)


@pytest.mark.parametrize("depth", [-3, 0, 0.7, 2, 6])
def test_an_oblique_ellipsoid_is_completed_wherever_its_centre_is(depth):
    z, y, x = np.indices((30, 40, 30)) - np.reshape([depth, 20, 15], (3, 1, 1, 1))
    mask = ((z + y) / 20) ** 2 + ((z - y) / 12) ** 2 + (x / 10) ** 2 < 1
    for cut in (mask, mask[::-1].T):
        assert [*particle_radii(cut)] == pytest.approx([1200 ** (1 / 3)] * (depth >= 0), rel=0.02)


def test_layers_along_the_axis_have_exact_figures():
    image = np.broadcast_to(np.repeat([0, 1, 2], [8, 10, 2]), (30, 12, 20))
    keys = {"electrode": {"pore": 0, "active": 1}, "read": {"voxel_size": 2}, "conductivities": [5, 1, 100]}
    found = recon.properties(image, "electrode", **keys)["electrode"]
    wanted = {
        "porosity": 0.4, "active_fraction": 0.5, "transport_efficiency": 0.4, "bruggeman_exponent": 1,
        "macmullin_number": 2.5, "solid_conductivity": 10.5, "active_surface": 2 / 40,
        "wetted_surface": 1 / 40,
    }  # fmt: skip
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=0.06)
    sheet = found["bpx"]
    assert sheet["Thickness [m]"] == pytest.approx(60e-6)
    assert sheet["Surface area per unit volume [m-1]"] * sheet["Particle radius [m]"] / 3 == pytest.approx(
        0.5
    )


def test_a_cell_gets_only_the_keys_that_it_has(cli):
    recon.write("e.tif", spheres(32, [6] * 20)[0].astype(np.uint8))
    own = {"Thickness [m]": 1e-4, "Particle radius [m]": 1e-6, "OCP [V]": "4 - x"}
    cell = {"Header": {"Title": "Zelle é"}, "Parameterisation": {"Negative electrode": own}}
    Path("cell.json").write_text(text := json.dumps(cell), "utf-16")
    words = ["properties", "e.tif", *KEYS, "read.voxel_size=1", "electrode.bpx=cell.json"]
    status, said = cli(*words, "electrode.side=negative", "out=o")
    assert (status, "times as much active material" in said) == (0, True), said
    sheet, merged = (json.loads(Path("o", name).read_text()) for name in ("electrode.json", "bpx.json"))
    assert sheet["Particle radius [m]"] == pytest.approx(6e-6, rel=0.05)
    assert "Conductivity [S.m-1]" not in sheet
    own |= {key: sheet[key] for key in own if key in sheet}
    assert (merged, Path("cell.json").read_text("utf-16")) == (cell, text)
    for more, cause in (
        ([], "electrode.side=positive or negative"),
        (["electrode.side=positive"], "no Parameterisation with a Positive electrode"),
        (["electrode.side=negative", "electrode.bpx=e.tif"], "as JSON"),
    ):
        status, said = cli(*words, *more, "out=p")
        assert (status, cause in said) == (2, True), said


def test_three_phases_need_their_roles_and_samples_are_judged():
    image = blobs((48, 48), (0.6, 0.3))
    with pytest.raises(recon.ReconError, match=r"electrode\.pore and electrode\.active"):
        recon.properties(image, "electrode")
    keys = {"properties": "electrode", "electrode": {"pore": 0, "active": 1}}
    other = [blobs((48, 48), (0.85, 0.1), seed=seed) for seed in range(1, 5)]
    assert recon.compare(image, other, **keys).verdict["electrode"]["verdict"] == "differs"


DISCHARGE = """
import json, sys, bpx, pybamm
bpx.parse_bpx_file(sys.argv[1])
values = pybamm.ParameterValues.create_from_bpx(sys.argv[1])
steps = pybamm.Experiment(["Discharge at C/2 until 3 V"])
solved = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, experiment=steps).solve()
active = values["Positive electrode active material volume fraction"]
print(json.dumps([active, solved["Voltage [V]"].entries[-1], solved["Discharge capacity [A.h]"].entries[-1]]))
"""


@pytest.mark.slow
def test_pybamm_discharges_a_public_cell_with_nmcs_sheet(cli, real_images, monkeypatch):
    def run(*command):
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    run(sys.executable, "-m", "venv", "--without-pip", "peers")
    run(*pip, "--python", "peers/bin/python", "install", "--no-compile", "bpx==1.1.1", "pybamm==26.12.1.0")
    run(*pip, "download", "--no-deps", "--no-binary=bpx", "bpx==1.1.1")
    with tarfile.open("bpx-1.1.1.tar.gz") as source:
        Path("cell.json").write_bytes(source.extractfile("bpx-1.1.1/examples/nmc_pouch_cell_BPX.json").read())
    words = (
        "read.crop=128 read.voxel_size=0.398 conductivities=[0,0.01,100] electrode.bpx=cell.json windows=0"
    )
    status, said = cli(
        "properties", real_images / "nmc.tif", *KEYS, *words.split(), "electrode.side=positive", "out=o"
    )
    assert status == 0, said
    active, voltage, charge = json.loads(run("peers/bin/python", "-c", DISCHARGE, "o/bpx.json"))
    assert active == pytest.approx(recon.read(real_images / "nmc.tif", crop=128).mask(1).mean())
    assert voltage == pytest.approx(3, abs=0.01) and 6 < charge < 13  # The cell had 12.5 A h, with more NMC.
