"""Relative permeability, against bundles of tubes and single pores."""

import numpy as np
import pandas as pd
import pytest

import recon
from recon.transport import relative_permeability
from tests.shapes import ball, blobs, cylinder

RADII = np.array([13, 9, 6, 4.0])


def bundle(offset):
    y, x = np.indices((30, 94)) - offset
    tubes = [np.hypot(y - 14, x - at) <= radius for at, radius in zip((78, 48, 25, 8), RADII, strict=True)]
    return np.broadcast_to(np.any(tubes, axis=0), (8, 30, 94))


@pytest.mark.parametrize("offset", [0, 0.3, 0.5])
def test_tubes_fill_one_by_one_and_trap_nothing(offset):
    found = relative_permeability(bundle(offset), "z")
    areas, flows = (np.append(0, np.cumsum(RADII**power)) / np.sum(RADII**power) for power in (2, 4))
    for states, order in zip(found, (slice(None), slice(None, None, -1)), strict=True):
        assert states.saturation[order] == pytest.approx(1 - areas, rel=0.05)
        assert states.nonwetting[order] == pytest.approx(flows, rel=0.05)
        assert states.wetting[order] == pytest.approx(1 - flows, rel=0.05, abs=0.004)
        assert 1 / states.resistivity_index[order] == pytest.approx(1 - areas, rel=0.05)
    assert (found.residual_saturation, found.saturation_exponent) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.parametrize(("throat", "is_trapped"), [(3, True), (7, False)])
def test_a_pore_is_trapped_if_its_throats_snap_off_before_it_fills(throat, is_trapped):
    shape = (51, 27, 27)
    pore, pores = ball(shape, 11), ball(shape, 11) | cylinder(shape, throat)
    found = relative_permeability(pores, "z", 2).residual_saturation
    assert found == pytest.approx(is_trapped * pore.sum() / pores.sum(), abs=0.08)


def test_a_rock_has_the_curves_of_its_fluids_in_a_file(cli, blank_plots):
    recon.write("rock.tif", rock := blobs((28, 28, 28), (0.4,)))
    words = "properties=[relative_permeability,drainage] phase=0 axes=z saturations=6 read.voxel_size=2 out=o"
    assert cli("properties", "rock.tif", *words.split())[0] == 0
    curves, pressures = pd.read_csv("o/relative_permeability.csv"), pd.read_csv("o/drainage.csv")
    drained, imbibed = (curves[curves.process == name] for name in ("drainage", "imbibition"))
    assert len(drained) == 7
    for states, sense in ((drained, -1), (imbibed, 1)):
        changes = sense * np.diff(states[["wetting_saturation", "kr_wetting", "kr_nonwetting"]], axis=0)
        assert (changes * [1, 1, -1] > -1e-4).all()
    assert (curves.kr_wetting + curves.kr_nonwetting).max() < 1.001
    filled = np.interp(
        drained.capillary_pressure_pa, pressures.capillary_pressure_pa, pressures.nonwetting_saturation
    )
    assert filled[1:] == pytest.approx(1 - drained.wetting_saturation[1:], abs=1e-4)
    assert 0 < 1 - imbibed.wetting_saturation.iloc[-1] < 0.7
    shut = relative_permeability(np.pad(rock == 0, [(0, 1), (0, 0), (0, 0)]), "z")
    assert np.isnan(shut.drainage.wetting).all() and shut.crossover_saturation is None
