import itertools

import numpy as np
import pytest

import recon
from recon.errors import ConvergenceError, ReconError
from recon.mechanics import axes, elasticity
from recon.mechanics.grid import VOIGT
from tests.shapes import ball, blobs

DRY_QUARTZ = [[0, 0], [37, 44]]
both_boundaries = pytest.mark.parametrize("periodic", [False, True])


def laminate(moduli, shares):
    """Backus's tensor, for layers that are normal to z."""
    bulk, shear = np.transpose(moduli)
    lame, stretch = bulk - 2 * shear / 3, bulk + 4 * shear / 3
    across = 1 / (shares @ (1 / stretch))
    coupling = across * (shares @ (lame / stretch))
    along = shares @ (stretch - lame**2 / stretch) + coupling**2 / across
    sliding, in_plane = 1 / (shares @ (1 / shear)), shares @ shear
    tensor = np.diag([across, along, along, in_plane, sliding, sliding])
    tensor[0, 1:3] = tensor[1:3, 0] = coupling
    tensor[1, 2] = tensor[2, 1] = along - 2 * in_plane
    return tensor


def rotated(voigt, rotation):
    places = np.zeros((3, 3), int)
    for place, (i, j) in enumerate(VOIGT):
        places[i, j] = places[j, i] = place
    full = np.einsum(
        "ai,bj,ck,dl,ijkl", *[rotation] * 4, voigt[places[:, :, None, None], places], optimize=True
    )
    return np.array([[full[(*row, *column)] for column in VOIGT] for row in VOIGT])


@both_boundaries
@pytest.mark.parametrize("shape", [(10, 12, 9), (16, 13)])
@pytest.mark.parametrize("bulks", [(2, 40, 150), (0.1, 1e4, 5)])
def test_equal_shear_moduli_give_hills_bulk_modulus_in_any_geometry(periodic, shape, bulks, rng):
    image = rng.integers(3, size=shape)
    found = elasticity(
        image, [[bulk, 10] for bulk in bulks], periodic=periodic, voxel_size=[3, 1, 2][-len(shape) :]
    )
    assert 1 / (found.bulk_modulus + 40 / 3) == pytest.approx(
        np.mean(1 / (np.take(bulks, image) + 40 / 3)), 1e-3
    )
    assert found.shear_modulus == pytest.approx(10, 1e-3)


@both_boundaries
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("moduli", [[[2, 1], [37, 44]], [[1, 1e-3], [1e2, 80]], [[2e9, 1e9], [4e10, 3e10]]])
def test_a_laminate_is_exact(periodic, axis, moduli):
    layers = np.broadcast_to(np.array([0, 1, 1, 0, 0, 1, 1, 1, 1])[:, None, None], (9, 4, 5))
    found = elasticity(layers.swapaxes(0, axis), moduli, periodic=periodic).stiffness
    swap = np.eye(3)[[axis if own == 0 else 0 if own == axis else own for own in range(3)]]
    wanted = rotated(laminate(moduli, np.array([1 / 3, 2 / 3])), swap)
    scales = np.outer(*[wanted.diagonal() ** 0.5] * 2)
    np.testing.assert_allclose(found / scales, wanted / scales, rtol=1e-3, atol=1e-3)


def test_a_2d_image_is_in_plane_strain():
    moduli = [[2, 1], [37, 44]]
    found = elasticity(np.indices((6, 5))[0] // 3, moduli).stiffness
    np.testing.assert_allclose(
        found, rotated(laminate(moduli, np.full(2, 0.5)), np.eye(3)[[1, 0, 2]]), 1e-3, 1e-3
    )


@both_boundaries
def test_tilted_layers_couple_stretch_and_shear(periodic):
    """Also between mirrors, and with the tilt that the voxels' sides give them."""
    moduli, (y, x) = [[10, 5], [40, 30]], np.indices((144, 144))
    found = elasticity((x + y) // 6 % 2, moduli, periodic=periodic, voxel_size=(2, 1)).stiffness
    a, b = np.array([1, 2]) / 5**0.5
    wanted = rotated(laminate(moduli, np.full(2, 0.5)), np.array([[0, 0, 1], [a, -b, 0], [b, a, 0]]))
    assert abs(wanted[1, 3]) > 3
    np.testing.assert_allclose(found, wanted, atol=0.03 * wanted.max())
    assert found[1, 3] == pytest.approx(wanted[1, 3], rel=0.2)


def test_mirrors_give_what_the_periodic_solver_gives_for_the_mirrored_image():
    image = blobs((9, 10, 8), (0.25,))
    doubled = np.pad(image, [(0, side) for side in image.shape], "symmetric")
    wanted = elasticity(doubled, DRY_QUARTZ, periodic=True, tolerance=1e-4).stiffness
    # The mean strains are the loads if the image is symmetric itself.
    found = elasticity(doubled, DRY_QUARTZ, tolerance=1e-4).stiffness
    np.testing.assert_allclose(found[:3, :3], wanted[:3, :3], 1e-3)


def test_long_axes_are_transformed_by_fft_with_the_same_result(monkeypatch):
    image = blobs((9, 10, 8), (0.25,))
    wanted = elasticity(image, DRY_QUARTZ)
    monkeypatch.setattr(axes, "LONGEST_BY_MATRIX", 0)
    np.testing.assert_allclose(elasticity(image, DRY_QUARTZ).stiffness, wanted.stiffness, atol=0.01)


@both_boundaries
def test_dilute_empty_pores_are_just_inside_hashin_and_shtrikmans_bound(periodic):
    solid = ~ball((28,) * 3, 7)
    found, share = elasticity(solid, DRY_QUARTZ, periodic=periodic), solid.mean()
    bound = share * 37 / (1 + (1 - share) * 37 / (4 / 3 * 44))
    assert 0.985 * bound < found.bulk_modulus < bound
    assert found.residual <= 5e-3


def test_the_default_tolerance_is_enough_and_the_axes_are_interchangeable():
    image = blobs((14, 12, 16), (0.3,))
    wanted = elasticity(image, DRY_QUARTZ, periodic=True, tolerance=1e-8)
    assert wanted.residual < 1e-8  # Single precision alone cannot reach that.
    for order in itertools.islice(itertools.permutations(range(3)), 1, 4):
        found = elasticity(image.transpose(order), DRY_QUARTZ, periodic=True).stiffness
        np.testing.assert_allclose(found, rotated(wanted.stiffness, np.eye(3)[list(order)]), atol=0.02)


def test_fluid_in_the_pores_stiffens_as_gassmann_says():
    solid = ~ball((16,) * 3, 6)
    dry, wet = (elasticity(solid, [[fluid, 0], [37, 44]], periodic=True) for fluid in (0, 10))
    porosity, k = 1 - solid.mean(), dry.bulk_modulus
    gain = (1 - k / 37) ** 2 / (porosity / 10 + (1 - porosity) / 37 - k / 37**2)
    assert wet.bulk_modulus == pytest.approx(k + gain, 0.005)


def test_the_stress_of_a_uniform_solid_and_of_a_core():
    found = elasticity(np.zeros((4, 5, 6)), [[37, 44]], fields=True)
    np.testing.assert_allclose(found.von_mises, np.full((4, 5, 6), 88), 1e-5)
    inside = np.pad(np.ones((6, 6), bool), 2)
    core = recon.Microstructure(inside * 7, inside=inside)
    assert elasticity(core, [[37, 44]]).bulk_modulus == pytest.approx(37, 1e-5)


@pytest.mark.parametrize(
    ("moduli", "words"),
    [
        (None, "needs the phases' bulk"),
        ([[37, 44]], "not 2 pair"),
        ([37, 44], "not 2 pair"),
        ([[0, 0], [37, -1]], "negative"),
        ([[0, 0], [np.nan, 1]], "finite"),
        ([[1, 0], [2, 0]], "no solid"),
        ([[0, 0], [0, 2]], "needs a bulk modulus"),
    ],
)
def test_bad_moduli_are_refused(moduli, words):
    with pytest.raises(ReconError, match=words):
        elasticity(np.eye(4), moduli)


def two_rods():
    """Each crosses the image, and nothing holds one to the other."""
    image = np.zeros((8, 8, 8))
    image[:, :2, :2] = image[3:5, :, 3:5] = image[6:, 5:7, :] = 1
    return image


@both_boundaries
@pytest.mark.parametrize("solid", [ball((9,) * 3, 3), np.indices((8, 8)).sum(axis=0) % 2, two_rods()])
def test_a_solid_that_does_not_hold_together_has_no_moduli(periodic, solid):
    with pytest.raises(ReconError, match="does not hold together"):
        elasticity(solid, DRY_QUARTZ, periodic=periodic)


def test_a_solve_that_does_not_converge_gives_no_number():
    with pytest.raises(ConvergenceError, match="did not converge"):
        elasticity(blobs((12, 12, 12)), DRY_QUARTZ, max_iterations=2)


@both_boundaries
def test_no_tensor_of_an_iteration_is_left_on_the_host(periodic):
    import torch

    from recon.mechanics.grid import StaggeredGrid

    modulus = torch.ones(4, 5, 6, device="meta")
    grid = StaggeredGrid(modulus, modulus, [1, 1, 1], periodic, 4)
    moved = grid.green(grid.forces(grid.zeros()))
    assert {own.device.type for own in (moved, grid.means(grid.stresses(moved)), grid.von_mises(moved))} == {
        "meta"
    }
