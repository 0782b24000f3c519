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
from tests.methods.tiny import paper_keys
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


def test_the_square_start_is_filled_column_by_column():
    start = growing.square_shape(Cluster(np.ones((1, 11), bool), (0, 0)))
    assert start.astype(int).tolist() == [[1, 1, 1], [1, 1, 1], [1, 1, 1], [1, 1, 0]]
    assert growing.square_shape(Cluster(np.ones((3, 1, 9), bool), (0, 0, 0))).shape == (3, 3, 3)


@pytest.mark.parametrize("shape", [(60, 70), (20, 22, 24)])
def test_the_papers_preset_never_looks_at_a_lineal_path(shape, monkeypatch):
    image, keys = particles(shape).astype(bool), paper_keys("clusters")
    libraries = []
    for misfit in (growing._misfit, lambda *_: -np.random.default_rng().random()):
        monkeypatch.setattr(growing, "_misfit", misfit)
        model = recon.fit(image, "clusters", **keys, attempts=100, tolerance=1)
        libraries.append(model.arrays["library/bits"].tolist())
    assert libraries[0] == libraries[1]
    assert "lineal_path" not in model.fitted()
    assert volumes(np.asarray(model.sample(1)[0])) == volumes(image)


def test_copies_are_counted_though_they_are_turned():
    image = np.zeros((40, 40), bool)
    image[2, 2] = image[5, 5:7] = image[10:12, 2] = True  # These have no other shape.
    image[15:34, 15:34] = ball((19, 19), 9.5) & ~np.eye(19, dtype=bool) | ball((19, 19), 4)
    model = recon.fit(image, "clusters", start="square", attempts=10)
    assert model.arrays["copies"].tolist() == [False, True, True, True]
    assert "3 of the 4 twins are copies" in model.illustrate([recon.Microstructure(image)])[0].note


def test_an_exact_fraction_in_another_shape():
    image = np.kron(np.indices((6, 6)).prod(axis=0) % 2, np.pad(np.ones((5, 5), int), 2))
    sample = recon.fit(image, "clusters", attempts=10, tolerance=1).sample(1, (50, 70), fraction="exact")[0]
    assert sample.counts[1] == round(image.mean() * 3500)
