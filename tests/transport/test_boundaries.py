"""Periodic sides, narrow throats, and the phase that is solved for."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import recon
from recon import transport
from tests.shapes import blobs

both_solvers = pytest.mark.parametrize("solver", ["stokes", "lbm"])


def direct_conductivity(mask):
    """Along the first axis, with periodic sides. A faint leak holds the pores that are closed."""
    index = np.arange(mask.size).reshape(mask.shape)
    ends = [(index[:-1], index[1:]), *((index, np.roll(index, 1, axis)) for axis in range(1, mask.ndim))]
    a, b = (np.concatenate([pair[k].ravel() for pair in ends]) for k in (0, 1))
    links = sparse.coo_array((1.0 * (mask.flat[a] & mask.flat[b]), (a, b)), (mask.size,) * 2)
    inflow, outflow = np.zeros((2, *mask.shape))
    inflow[0], outflow[-1] = 2 * mask[0], 2 * mask[-1]
    matrix = sparse.csgraph.laplacian(links + links.T) + sparse.diags_array(
        (inflow + outflow).ravel() + 1e-12
    )
    return spsolve(matrix.tocsc(), inflow.ravel()) @ outflow.ravel() * len(mask) / mask[0].size


@pytest.mark.parametrize("shape", [(16, 18, 20), (17, 15, 21), (12, 2, 30), (12, 1, 30), (60, 75)])
def test_periodic_diffusion_equals_a_direct_solve(shape):
    mask = blobs(shape, (0.62,), 1) == 0
    wanted, axes = direct_conductivity(mask), "zyx"[-len(shape) :]
    assert transport.diffuse(mask, axes[0], periodic=True).conductivity == pytest.approx(wanted, 1e-4, 1e-8)
    assert transport.diffuse(mask.T, "x", periodic=True).conductivity == pytest.approx(wanted, 1e-4, 1e-8)


@both_solvers
@pytest.mark.parametrize("shape", [(14, 13, 16), (30, 25)])
def test_periodic_flow_does_not_depend_on_where_the_sides_are(shape, solver):
    mask, axis = blobs(shape, (0.7,), 2) == 0, "zyx"[-len(shape)]
    found = transport.flow(mask, axis, solver, periodic=True).permeability
    for shift, across in itertools.product((3, 8), range(1, mask.ndim)):
        moved = transport.flow(np.roll(mask, shift, across), axis, solver, periodic=True)
        assert moved.permeability == pytest.approx(found, rel=5e-3)
    # An image beside its mirror image has the same flow with either kind of side.
    mirrored = np.pad(mask, [(0, 0), *((0, side) for side in shape[1:])], "symmetric")
    closed = transport.flow(mask, axis, solver).permeability
    assert transport.flow(mirrored, axis, solver, periodic=True).permeability == pytest.approx(
        closed, rel=5e-3
    )
    assert closed != pytest.approx(found, rel=0.01)


def test_a_slanted_channel_crosses_only_with_periodic_sides(cli):
    y, x = np.indices((48, 16))
    recon.write("slant.tif", ((x + y) % 16 < 5).astype(np.uint8))
    words = ["transport", "slant.tif", "phase=1", "axes=y", "properties=[tortuosity,permeability]"]
    assert "No path" in cli(*words, "out=closed")[1]
    assert "No path" not in cli(*words, "periodic=true", "out=joined")[1]


@both_solvers
@pytest.mark.parametrize(("width", "tolerance"), [(2, 0.05), (3, 0.02), (4, 0.01), (9, 0.002)])
def test_a_narrow_slit_follows_the_cubic_law(width, tolerance, solver):
    mask = np.pad(np.ones((8, width, 3), bool), [(0, 0), (1, 1), (0, 0)])
    assert transport.flow(mask, "z", solver).permeability / mask.mean() == pytest.approx(
        width**2 / 12, tolerance
    )


def test_a_narrow_duct():
    mask = np.pad(np.ones((8, 4, 4), bool), [(0, 0), (1, 1), (1, 1)])
    assert transport.flow(mask, "z").permeability / mask.mean() == pytest.approx(0.035144 * 16, 0.05)


@both_solvers
def test_throats_that_are_too_narrow_are_warned_of(solver, cli):
    for width, is_warned in ((1, True), (5, False)):
        mask = np.pad(np.ones((30, 10), np.uint8), [(0, 0), (1, 1)])
        mask[10:20, 1 + width :] = 0
        recon.write("throat.tif", mask)
        words = ["phase=1", "axes=y", "properties=permeability", f"solver={solver}", f"out={width}"]
        assert ("less than three voxels" in cli("transport", "throat.tif", *words)[1]) == is_warned
