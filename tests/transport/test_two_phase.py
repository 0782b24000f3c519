"""Relative permeability, against bundles of tubes and single pores."""

import numpy as np
import pandas as pd
import pytest

import recon
from recon.transport import relative_permeability
from tests.shapes import ball, blobs, cylinder

RADII = np.array([22, 17, 13, 10.0])


def bundle(offset):
    y, x = np.indices((48, 136)) - offset
    tubes = [np.hypot(y - 23, x - at) <= radius for at, radius in zip((111, 69, 37, 11), RADII, strict=True)]
    return np.broadcast_to(np.any(tubes, axis=0), (8, 48, 136))


@pytest.mark.parametrize("offset", [0, 0.3, 0.5])
def test_tubes_fill_one_by_one_and_trap_nothing(offset):
    found = relative_permeability(bundle(offset), "z")
    areas, flows = (np.append(0, np.cumsum(RADII**power)) / np.sum(RADII**power) for power in (2, 4))
    for states, order in zip(found, (slice(None), slice(None, None, -1)), strict=True):
        assert states.saturation[order] == pytest.approx(1 - areas, rel=0.05)
        assert states.nonwetting[order] == pytest.approx(flows, rel=0.05)
        assert states.wetting[order] == pytest.approx(1 - flows, rel=0.05)
        assert 1 / states.resistivity_index[order] == pytest.approx(1 - areas, rel=0.05)
    assert (found.residual_saturation, found.saturation_exponent) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.parametrize("has_bypass", [True, False])
def test_a_pore_is_trapped_if_the_wetting_fluid_can_go_around_it(has_bypass):
    shape = (81, 19, 33)
    pore, bypass = ball(shape, 8), np.zeros(shape, bool)
    bypass[3:6, 8:11, 1:16] = bypass[-6:-3, 8:11, 1:16] = bypass[3:-3, 8:11, 1:4] = has_bypass
    pores = pore | (throat := cylinder(shape, 1.5)) | bypass
    found = relative_permeability(pores, "z", 2)
    trapped = round(found.residual_saturation * pores.sum())
    assert pore.sum() <= trapped < (pore | throat).sum() if has_bypass else trapped == 0
    assert found.imbibition.wetting[-1] > 0.2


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
