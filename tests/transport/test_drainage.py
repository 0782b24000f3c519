import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage

from recon import Microstructure, ReconError
from recon.transport import drainage
from tests.shapes import ball, blobs, cylinder, masks


def filled_by_brute_force(pores, axis, radius, spacing):
    """Balls that fit and are joined to the inlet, and all that they cover."""
    clusters, _ = ndimage.label(ndimage.distance_transform_edt(pores, spacing) >= radius * (1 - 1e-6))
    centres = np.isin(clusters, np.setdiff1d(clusters.take(0, axis), 0))
    covered = ndimage.distance_transform_edt(~centres, spacing) < radius * (1 - 1e-6)
    return covered & centres.any(), centres.take(-1, axis).any()


@given(masks(longest=8), st.integers(0, 1), st.booleans())
def test_against_brute_force(pores, axis, is_cubic):
    """In 2D a meniscus is its ball. In 3D its mean radius lies between the ball's and twice that."""
    assume(not pores.all())
    spacing = np.array([1, 1, 1] if is_cubic else [1.5, 1, 2.5])[-pores.ndim :]
    found = drainage(pores, "zyx"[-pores.ndim :][axis], voxel_size=3 * spacing, fields=True)
    assert bool(len(found.radius)) == pores.take(0, axis).any()
    filled = np.zeros_like(pores)
    if pores.ndim == 3:
        for radius, saturation in zip(found.radius, found.saturation, strict=True):
            least, crosses = filled_by_brute_force(pores, axis, radius, spacing)
            is_filled = (found.field > 0) & (found.field <= np.float32(saturation))
            assert is_filled[least].all()
            assert crosses == (radius <= (found.critical_radius or 0) * (1 + 1e-6))
        assert 1 - 1e-6 <= (found.breakthrough_radius or 1) / (found.critical_radius or 1) <= 2 + 1e-6
        return
    for radius, saturation in zip(found.radius, found.saturation, strict=True):
        covered, crosses = filled_by_brute_force(pores, axis, radius, spacing)
        filled |= covered
        assert saturation == pytest.approx(filled.sum() / pores.sum())
        np.testing.assert_array_equal((found.field > 0) & (found.field <= np.float32(saturation)), filled)
        assert crosses == (radius <= (found.critical_radius or 0) * (1 + 1e-6))


@pytest.mark.parametrize("radius", [3, 5.5, 12])
def test_a_cylinder_fills_at_washburns_pressure(radius):
    found = drainage(cylinder((10, 31, 31), radius), "z", voxel_size=2)
    washburn = 2 * 0.485 * np.cos(np.radians(40)) / 2e-6
    assert washburn / found.entry_pressure == pytest.approx(radius, abs=0.6)
    assert found.entry_pressure == pytest.approx(found.breakthrough_pressure)
    assert found.saturation_at([radius + 1, radius - 1]) == pytest.approx([0, 1], abs=0.02)


Z, Y, X = np.indices((40, 64, 64)) - np.array([19.7, 31.7, 31.7])[:, None, None, None]


@pytest.mark.parametrize(
    ("pores", "curvature", "tolerance"),
    [
        (abs(Y) < 4, 1 / 4, 1e-6),
        (abs(Y) < 0.5, 1, 1e-6),
        (abs(Y - 0.5 * X + 0.2 * Z) < 5 * 1.29**0.5, 1 / 5, 0.1),  # Half a voxel.
        (abs(Y - 3 * np.sin(X / 9)) < 4, 1 / 4, 0.05),
        ((abs(Y) < 4) & (abs(X) < 16), 1 / 4 + 1 / 16, 0.05),
        ((abs(Y) < 6) & (abs(X) < 6), 1.886 / 6, 0.07),  # By Mayer, Stowe and Princen.
        (np.hypot(Y, X + 31.7) < 8, 2 / 8, 0.05),
    ],
    ids=["slit", "thin slit", "oblique", "wavy", "duct", "square", "tube that the side cuts"],
)
def test_a_gap_fills_at_its_own_curvature(pores, curvature, tolerance):
    found = drainage(pores, "z", voxel_size=1, surface_tension=1e-6, contact_angle=180)
    assert [found.entry_pressure, found.breakthrough_pressure] == pytest.approx([curvature] * 2, tolerance)
    assert found.saturation_at(0.9 * found.breakthrough_radius) > 0.9


def test_an_ink_bottle_fills_at_its_necks_pressure():
    neck = cylinder((50, 31, 31), 4) & (np.arange(50) < 25)[:, None, None]
    found = drainage(neck | ball((50, 31, 31), 13), "z")
    assert found.radius[0] == pytest.approx(4, abs=0.5)
    assert found.saturation[0] > 0.98
    assert (found.critical_radius, found.pressure, found.entry_pressure) == (None, None, None)


def test_periodic_sides_are_as_the_middle_of_a_tiling():
    pores = blobs((14, 16, 15), (0.45,)) == 0
    found = drainage(pores, "y", periodic=True, fields=True)
    tiled = drainage(np.tile(pores, (7, 1, 7)), "y", fields=True)
    for radius, saturation in zip(found.radius, found.saturation, strict=True):
        middle = tiled.field[42:56, :, 45:60]
        wanted = (middle > 0) & (middle <= np.float32(tiled.saturation_at(radius)))
        assert saturation == pytest.approx(wanted.sum() / pores.sum())


def test_the_edge_of_a_core_is_a_wall():
    inside = cylinder((6, 21, 21), 5)
    assert drainage(Microstructure(np.ones(inside.shape), inside=inside), "z").critical_radius < 5.5


@pytest.mark.parametrize("options", [{"contact_angle": 90}, {"contact_angle": 200}, {"surface_tension": 0}])
def test_a_fluid_with_no_capillary_pressure_is_refused(options):
    with pytest.raises(ReconError, match=next(iter(options))):
        drainage(np.eye(3), "x", **options)
    with pytest.raises(ReconError, match="no solid"):
        drainage(np.ones((3, 3)), "x")
