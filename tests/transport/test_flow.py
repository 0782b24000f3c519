import numpy as np
import pytest

import recon
from recon import transport
from recon.errors import ConvergenceError
from recon.transport.boltzmann import solve_boltzmann
from recon.transport.domain import Domain
from tests.shapes import ball, blobs

both_solvers = pytest.mark.parametrize("solver", ["stokes", "lbm"])


@both_solvers
@pytest.mark.parametrize("shape", [(6, 32), (4, 32, 3)])
def test_a_slit_follows_the_cubic_law(shape, solver):
    mask = np.pad(np.ones(shape, bool), [(0, 0), (1, 1), (0, 0)][: len(shape)])
    found = transport.flow(mask, "zyx"[-len(shape)], solver, fields=True)
    assert found.permeability / mask.mean() == pytest.approx(32**2 / 12, rel=0.005)
    y = np.arange(32) + 0.5
    assert found.velocity[0].reshape(len(mask), 34, -1)[2, 1:-1, 0] == pytest.approx(
        y * (32 - y) / 2, abs=0.2
    )


@both_solvers
def test_a_square_duct(solver):
    mask = np.pad(np.ones((32, 32, 4), bool), [(1, 1), (1, 1), (0, 0)])
    found = transport.permeability(mask, solver=solver)
    assert found == {"z": 0, "y": 0, "x": pytest.approx(0.035144 * 32**2 * mask.mean(), rel=0.01)}


@both_solvers
@pytest.mark.parametrize(("solids", "drag"), [(0.125, 4.292), (0.343, 15.4)])
def test_a_simple_cubic_array_of_spheres(solids, drag, solver):
    """The drags are Zick and Homsy's (1982), in units of Stokes's."""
    radius = 48 * (3 * solids / (4 * np.pi)) ** (1 / 3)
    quarter = ~ball((48,) * 3, radius)[:, :24, :24]  # The closed sides are mirrors.
    wanted = 48**3 / (6 * np.pi * radius * drag)
    assert transport.flow(quarter, "z", solver).permeability == pytest.approx(wanted, rel=0.03)


def test_stretched_voxels_give_the_same_duct():
    mask = np.pad(np.ones((4, 24, 48), bool), [(0, 0), (1, 1), (1, 1)])
    found = transport.flow(mask, "z", voxel_size=(5, 4, 2))
    assert found.permeability_m2 / mask.mean() == pytest.approx(0.035144 * 96e-6**2, rel=0.01)
    assert found.permeability_md == pytest.approx(found.permeability_m2 * 1.01325e15)
    with pytest.raises(recon.ReconError, match="cubic voxels"):
        transport.flow(mask, "z", "lbm", voxel_size=(5, 4, 2))


def test_stretched_voxels_give_the_same_array_of_cylinders():
    cubic = transport.flow(~ball((96, 96), 24), "y").permeability
    stretched = transport.flow(~ball((48, 96), 24, (2, 1)), "y", voxel_size=(2, 1)).permeability
    assert stretched == pytest.approx(cubic, rel=0.03)


@both_solvers
def test_voxels_that_touch_at_an_edge_or_corner_do_not_conduct(solver):
    for mask in (np.eye(8, dtype=bool), np.eye(8, dtype=bool)[:, :, None] & np.eye(8, dtype=bool)):
        assert set(transport.permeability(mask, solver=solver).values()) == {0}
        assert set(transport.tortuosity(mask).values()) == {None}


@both_solvers
def test_channels_that_touch_at_an_edge_do_not_leak(solver):
    apart, touching = np.zeros((2, 12, 9, 9), bool)
    for mask, start in ((apart, 5), (touching, 4)):
        mask[:, 1:4, 1:4] = mask[:, start : start + 3, start : start + 3] = True
        mask[2:5, 1:3, 1:4] = mask[7:10, start + 1 : start + 3, start : start + 3] = False
    found = [transport.flow(mask, "z", solver).permeability for mask in (apart, touching)]
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def test_lattice_boltzmann_does_not_depend_on_the_viscosity():
    domain = Domain.along("z", blobs((14, 14, 14)) == 1, None)
    thin, thick = (solve_boltzmann(domain, False, "", viscosity=v) for v in (0.03, 0.5))
    assert thin.permeability == pytest.approx(thick.permeability, rel=1e-3)


def test_the_solvers_agree_on_a_porous_medium():
    mask = blobs((32, 28, 30), (0.5,), 3) == 1
    stokes, lbm = (transport.flow(mask, "y", solver, fields=True) for solver in ("stokes", "lbm"))
    assert stokes.permeability == pytest.approx(lbm.permeability, rel=0.06)
    for axis in range(3):
        assert np.corrcoef(stokes.velocity[axis].ravel(), lbm.velocity[axis].ravel())[0, 1] > 0.99
    assert stokes.velocity[1].mean(axis=(0, 2)) == pytest.approx(stokes.permeability, rel=0.01)
    assert transport.compare_speeds(stokes.velocity, lbm.velocity).statistic < 0.05


def test_speeds_in_a_slit_are_those_of_a_parabola():
    velocity = transport.flow(np.pad(np.ones((2, 400), bool), [(0, 0), (1, 1)]), "y", fields=True).velocity
    histogram = transport.speed_histogram(velocity)
    assert histogram["speed"][histogram["density"].argmax()] == pytest.approx(1.5, rel=0.06)
    plug = np.ones((1, 20, 20))  # A share of √(1/3) of a parabola is faster than its mean.
    assert transport.compare_speeds(velocity, plug).statistic == pytest.approx(3**-0.5, abs=0.01)


@both_solvers
@pytest.mark.filterwarnings("error::recon.ReconWarning")
@pytest.mark.parametrize(
    ("shape", "periodic"), [((14, 15, 16), False), ((14, 15, 16), True), ((24, 90), True)]
)
def test_a_gpu_agrees(solver, shape, periodic, gpu):
    mask, axis = blobs(shape, (0.3,)) == 0, "zy"[3 - len(shape)]
    wanted, found = (
        transport.flow(mask, axis, solver, device=own, fields=True, periodic=periodic) for own in ("cpu", gpu)
    )
    assert found.permeability == pytest.approx(wanted.permeability, rel=1e-7)
    assert found.unresolved == pytest.approx(wanted.unresolved, rel=1e-4)
    assert found.velocity == pytest.approx(wanted.velocity, abs=1e-5)


@both_solvers
def test_a_solve_that_does_not_converge_gives_no_number(solver):
    with pytest.raises(ConvergenceError, match="did not converge"):
        transport.flow(blobs((20, 20, 20)), "z", solver, max_iterations=2)
