import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon import transport
from recon.errors import ConvergenceError
from recon.kernels import cuda
from recon.transport.network import Network, Nodes
from tests.shapes import blobs, masks


def dense_conductivity(sigma, axis, spacing):
    """Kirchhoff's equations, written out and solved directly."""
    sigma, spacing = np.moveaxis(sigma, axis, 0), [spacing[axis], *np.delete(spacing, axis)]
    index = np.arange(sigma.size).reshape(sigma.shape)
    matrix, flat = 1e-13 * np.eye(sigma.size), sigma.ravel()
    for k, h in enumerate(spacing):
        lines = np.moveaxis(index, k, 0)
        for i, j in zip(lines[:-1].ravel(), lines[1:].ravel(), strict=True):
            link = 2 * flat[i] * flat[j] / (flat[i] + flat[j] + 1e-300) / h**2
            matrix[[i, j, i, j], [i, j, j, i]] += link, link, -link, -link
    inlet, outlet = (2 * flat * np.isin(index, index[end]).ravel() / spacing[0] ** 2 for end in (0, -1))
    potential = np.linalg.solve(matrix + np.diag(inlet + outlet), inlet)
    return outlet @ potential * len(sigma) * spacing[0] ** 2 / sigma[0].size


@given(masks(7), st.integers(0, 1), st.sampled_from([(1, 1, 1), (2, 0.7, 1)]))
def test_a_mask_conducts_as_kirchhoffs_laws_say(mask, axis, spacing):
    spacing = spacing[: mask.ndim]
    found = transport.diffuse(mask, "zyx"[-mask.ndim :][axis], voxel_size=spacing)
    assert found.conductivity == pytest.approx(dense_conductivity(1.0 * mask, axis, spacing), 1e-4, 1e-9)


@pytest.mark.parametrize("table", [(1, 2, 0), (1e-3, 1, 1e3), (1, 0, 1e6)])
def test_three_phases_conduct_as_kirchhoffs_laws_say(table):
    labels = blobs((12, 13, 14), (0.5, 0.3), 0.8)
    wanted = dense_conductivity(np.array(table)[labels], 1, (1, 1, 1))
    assert transport.conductivity(labels, table, "y")["y"] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("contrast", [10, 1e3, 1e6])
@pytest.mark.parametrize("shape", [(33, 20, 24), (90, 80)])
def test_layers_give_the_harmonic_and_arithmetic_means(shape, contrast):
    labels = (np.indices(shape)[0] % 7 < 3).astype(np.uint8)
    sigma = np.array([1, contrast])[labels]
    series, *parallel = transport.conductivity(labels, [1, contrast]).values()
    assert series == pytest.approx(1 / np.mean(1 / sigma), rel=1e-4)
    assert parallel == pytest.approx([sigma.mean()] * len(parallel), rel=1e-4)


@pytest.mark.parametrize("shape", [(6, 11, 6), (30, 31, 32), (5, 9), (1, 4, 4)])
def test_an_open_box_has_a_tortuosity_of_exactly_one(shape):
    assert set(transport.tortuosity(np.ones(shape), voxel_size=(3, 1, 2)[: len(shape)]).values()) == {1}


def test_a_dead_end_makes_a_straight_channel_more_tortuous():
    mask = np.zeros((20, 9, 9), bool)
    mask[:, 4, 4] = True
    assert transport.tortuosity(mask, "z") == {"z": 1}
    mask[10, 4, 5:8] = True
    assert transport.tortuosity(mask, "z")["z"] == pytest.approx(23 / 20)


def test_a_winding_path_has_its_series_resistance():
    mask = np.zeros((64, 64, 64), bool)
    mask[0, 30, 0] = mask[-1, 30, 0] = True
    path = [(0, 30, 0)]
    for z in range(1, 63):
        x = path[-1][2]
        path += [(z, 30, k) for k in (range(64) if x == 0 else range(63, -1, -1))] if z % 2 else [(z, 30, x)]
    mask[:] = False
    mask[tuple(np.transpose([*path, (63, 30, path[-1][2])]))] = True
    assert transport.diffuse(mask, "z").conductivity == pytest.approx(64 / 64**2 / mask.sum(), rel=1e-5)


def test_channels_along_z_conduct_along_z_alone():
    mask = np.zeros((20, 30, 40), bool)
    mask[:, ::3, ::4] = True
    assert transport.tortuosity(mask) == {"z": 1, "y": None, "x": None}
    assert transport.formation_factor(mask) == {"z": pytest.approx(12), "y": None, "x": None}


def test_the_flux_through_every_plane_is_the_same():
    found = transport.diffuse(blobs((20, 24, 28)) == 1, "x", fields=True, tolerance=1e-6)
    assert found.flux.mean(axis=(0, 1)) == pytest.approx(1, rel=1e-3)
    assert found.potential[:, :, 0].max() > 0.95 > 0.1 > found.potential[:, :, -1].max()


@pytest.mark.filterwarnings("error::recon.ReconWarning")
@pytest.mark.parametrize(
    ("shape", "table", "periodic"),
    [
        ((24, 25, 26), None, False),
        ((24, 25, 26), (1, 1e4), False),
        ((21, 22, 23), None, True),
        ((90, 80), (2, 3), True),
    ],
)
def test_a_gpu_takes_the_same_steps(shape, table, periodic, gpu):
    options = {"voxel_size": (1, 2, 1.5)[: len(shape)], "periodic": periodic, "fields": True}
    wanted, found = (
        transport.diffuse(blobs(shape), "y", table, device=own, **options) for own in ("cpu", gpu)
    )
    assert found.conductivity == pytest.approx(wanted.conductivity, rel=1e-8)
    assert found.iterations == wanted.iterations > 2
    assert found.potential == pytest.approx(wanted.potential, abs=1e-5)
    assert found.flux == pytest.approx(wanted.flux, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("wrapped_axes", [(), (1, 2)])
def test_a_gpu_builds_and_coarsens_the_same_networks(wrapped_axes, device, rng):
    mask = rng.random((17, 18, 19)) < 0.5
    count = np.count_nonzero(mask)
    values = rng.random((count, 1)), rng.random(count), rng.integers(2, size=count, dtype=np.uint8)

    def levels(move):
        own, ground, kinds = map(move, values)
        network = Network.on(Nodes.of(move(mask), wrapped_axes), own, (1, 2, 3), ground, kinds)
        for level in range(4):
            network, pieces = network.coarsened(across_kinds=level == 2)
            yield from map(cuda.to_host, (pieces, *network.links, network.diagonal, network.places))

    for wanted, found in zip(levels(np.asarray), levels(device), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12, strict=True)


def test_a_solve_that_does_not_converge_gives_no_number():
    with pytest.raises(ConvergenceError, match="did not converge"):
        transport.diffuse(blobs((30, 30, 30)), "z", max_iterations=1)


@pytest.mark.parametrize(("table", "hint"), [([1, -1], "from 0 up"), ([1], "one for each")])
def test_bad_conductivities_are_refused(table, hint):
    with pytest.raises(recon.ReconError, match=hint):
        transport.conductivity(blobs((8, 8)), table)


def test_berea_has_its_published_tortuosity(real_images):
    mask = recon.read(real_images / "berea.tif", crop=128).mask(0)
    assert transport.tortuosity(mask, "z")["z"] == pytest.approx(5.1176, rel=1e-3)
