import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist

import recon
from recon import descriptors as d
from recon.descriptors.entropic import TRIPLET
from recon.kernels.clusters import growth, packing
from recon.methods.clusters import growing, placing
from recon.methods.clusters.library import Cluster, clusters_of
from tests.shapes import ball, blobs, particles


def volumes(mask):
    return sorted(np.bincount(ndimage.label(mask)[0].ravel())[1:])


def interface(mask):
    return sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(mask.ndim))


@pytest.mark.parametrize("shape", [(90, 120), (26, 28, 30)])
def test_a_sample_has_the_same_inclusions_in_other_shapes(shape):
    image = particles(shape).astype(bool)
    model = recon.fit(image, "clusters", attempts=300, tolerance=2e-3)
    sample = np.asarray(model.sample(1)[0])
    assert volumes(sample) == volumes(image)
    assert interface(sample) == pytest.approx(interface(image), rel=0.01)
    for real, grown in zip(sorted(clusters_of(image), key=lambda c: -c.volume), model.library, strict=True):
        assert ndimage.label(grown.mask)[1] == 1
        assert real.volume <= 30 or not np.array_equal(real.mask, grown.mask)
    found, wanted = (np.array([d.entropic(mask)[name] for name in TRIPLET]) for mask in (sample, image))
    assert np.mean(((found - wanted) / wanted.max(axis=1, keepdims=True)) ** 2) <= 2e-3


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_edge_histogram_follows_the_swaps(ndim, rng):
    real = max(clusters_of(particles((24,) * ndim)), key=lambda cluster: cluster.volume)
    shape, whole = np.add(real.mask.shape, 8), (0,) * ndim
    model = growing.cluster_state(real.mask, whole, shape)
    piece = growing.cluster_state(growing.seed_shape(Cluster(real.mask, whole), rng), whole, shape)
    excess = growth.measure_edge(piece) - (wanted := growth.measure_edge(model))
    excess = growth.swap_edge_voxels(piece, excess, model.histogram, 20_000, rng)
    mask = (piece.cells & 1).astype(bool).reshape(shape + 2)
    edge = np.argwhere(mask & ~ndimage.binary_erosion(mask))
    counts = np.bincount(pdist(edge).astype(int), minlength=len(piece.histogram))
    assert piece.histogram.tolist() == [len(edge), *counts[1:]]
    assert (interface(mask), mask.sum()) == (wanted + excess, real.volume)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(40, 50), (18, 20, 22)])
def test_the_cell_counts_after_many_moves_equal_a_fresh_measurement(shape, periodic, rng):
    clusters = [c for c in clusters_of(particles(shape)) if max(c.mask.shape) < 15]
    placed, sides = (
        placing.place(placing.empty_packing(clusters, shape, periodic), rng),
        np.arange(2, min(shape) + 1, 3),
    )
    squares, wanted = np.outer(sides, [1] * len(shape)), np.ones((3, len(sides)))
    cells = placing.cells_of(
        placing.painted(placed, len(shape)), squares, wanted, wanted / wanted.size, periodic
    )
    energy, accepted = packing.anneal(placed, cells, 300, 0.1 * packing.energy(cells), 0, rng)
    mask = placing.painted(placed, len(shape))
    assert accepted > 20
    assert np.array_equal(
        cells.counts, placing.cells_of(mask, squares, wanted, wanted / wanted.size, periodic).counts
    )
    curves = d.entropic(mask, sides.tolist(), periodic)
    assert energy == pytest.approx(np.mean((np.array([curves[name] for name in TRIPLET]) - 1) ** 2))
    assert d.label_clusters(mask, periodic).max() == len(clusters)


@pytest.mark.parametrize("periodic", [False, True])
def test_another_size_keeps_the_fraction(periodic):
    sample = recon.fit(particles((90, 90)), "clusters", attempts=10, tolerance=1).sample(
        1, (70, 200), periodic=periodic
    )[0]
    assert sample.fractions[1] == pytest.approx(0.2, abs=1e-3)


def test_a_packing_too_dense_for_random_placement_is_shaken_apart(rng):
    discs = [Cluster(ball((9, 9), 4.5), (0, 0))] * 56  # Random addition jams at about 50.
    mask = placing.painted(placing.place(placing.empty_packing(discs, (80, 80), True), rng), 2)
    assert d.label_clusters(mask, True).max() == 56


def test_clusters_that_cannot_be_placed_say_so(rng):
    with pytest.raises(recon.ReconError, match="cannot be placed"):
        placing.place(
            placing.empty_packing([Cluster(np.ones((6, 6), bool), (0, 0))] * 10, (20, 20), False), rng
        )


def test_a_network_is_no_set_of_inclusions():
    with pytest.raises(recon.ReconError, match=r"connected network.*method=pyramid"):
        recon.fit(blobs((24, 24, 24), (0.45,)), "clusters")


def test_the_report_shows_the_clusters(cli):
    recon.write("a.tif", particles((60, 60)))
    assert (
        cli("run", "a.tif", "method=clusters", "method.attempts=10", "method.tolerance=1", "n=1", "out=o")[0]
        == 0
    )
    with open("o/report.html", encoding="utf-8") as page:
        assert "synthetic twin" in page.read()
