"""Maps of numbered grains, against counts and the tables of ASTM E112."""

import numpy as np
import pandas as pd
import pytest
from scipy import spatial
from skimage.segmentation import find_boundaries

import recon
from recon.descriptors.grains import aspect_ratios, grain_size

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")


def voronoi(shape, count, seed=0):
    seeds = np.random.default_rng(seed).random((count, len(shape))) * shape
    return spatial.KDTree(seeds).query(np.moveaxis(np.indices(shape), 0, -1))[1].astype(np.uint16)


@pytest.mark.parametrize(("first", "step"), [(0, 1), (1, 1), (100, 7)])
def test_every_number_is_one_grain_with_its_exact_volume(first, step, cli, blank_plots):
    recon.write("map.tif", grains := first + step * voronoi((40, 40, 40), 60))
    assert cli("describe", "map.tif", "descriptors=[particles]", "read.voxel_size=2", "out=o")[0] == 0
    numbers, counts = np.unique(grains, return_counts=True)
    pairs = {
        (a, b) for axis in range(3) for lines in [np.moveaxis(grains, axis, 0)]
        for a, b in zip(lines[1:].ravel(), lines[:-1].ravel(), strict=True) if a != b
    }  # fmt: skip
    pairs |= {pair[::-1] for pair in pairs}
    for table in map(pd.read_csv, ("o/grains.csv", "o/particles.csv")):
        assert (table.label.tolist(), table.volume.tolist()) == (numbers.tolist(), (8 * counts).tolist())
        assert table.neighbours.tolist() == [sum(a == number for a, _ in pairs) for number in numbers]
    results = pd.read_csv("o/results.csv")
    assert results[results.window.isna()].set_index("quantity").value["number_of_grains"] == 60


def test_the_grain_size_number_is_that_of_the_standards_table():
    """G = 5 has 248 grains in a mm², and a mean intercept of 56.6 µm."""
    squares = np.arange(1, 122).reshape(11, 11).repeat(20, 0).repeat(20, 1)[10:-10, 10:-10]
    assert grain_size(squares, 1000 / 248**0.5 / 20).planimetric_number == pytest.approx(5, abs=0.01)
    assert grain_size(squares, 56.6 / 20).intercept_number == pytest.approx(5, abs=0.02)
    boxes = np.arange(1, 9).reshape(2, 2, 2).repeat(4, 0).repeat(6, 1).repeat(5, 2)
    assert aspect_ratios(boxes, (1, 2, 1)) == pytest.approx([3] * 8)


def test_a_section_has_six_neighbours_and_an_etched_one_the_same_grains():
    grains = voronoi((600, 600), 700)[50:-50, 50:-50]
    keys = {"descriptors": "grains", "read": {"voxel_size": 1}, "windows": 0}
    numbered, etched = (
        recon.describe(each, **keys).to_dict()["grains"] for each in (grains, find_boundaries(grains))
    )
    assert numbered["grain_neighbours"] == pytest.approx(6, abs=0.15)
    assert numbered["grain_diameter"] == pytest.approx((4 * 600**2 / 700 / np.pi) ** 0.5, rel=0.03)
    assert etched["astm_grain_size"] == pytest.approx(numbered["astm_grain_size"], abs=0.1)


def test_samples_with_finer_grains_differ():
    found = recon.compare(voronoi((256, 256), 150), [voronoi((256, 256), 400, seed) for seed in (1, 2, 3)])
    assert found.verdict["grains"]["verdict"] == "differs"
