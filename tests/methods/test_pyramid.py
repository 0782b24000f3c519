from dataclasses import replace

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon import descriptors as d
from recon.data.symmetry import all_symmetries, symmetries_of, transformed
from recon.methods.mrf import fronts
from recon.methods.mrf.engine import Engine, TorchEngine
from recon.methods.mrf.lattice import box
from recon.methods.pyramid.codebook import cell_counts, encode, learn_codebook
from recon.methods.pyramid.level import Level
from recon.methods.pyramid.sampling.randomness import CounterRandom
from recon.methods.pyramid.sampling.splitting import Views
from recon.methods.pyramid.sampling.state import SamplingState
from recon.methods.pyramid.training.events import SplitEvents
from recon.methods.pyramid.training.levels import PyramidLevels, choose_depth
from recon.methods.pyramid.training.losses import negative_log_likelihood
from recon.methods.pyramid.training.networks import LevelNetwork
from recon.resources import cores
from tests.methods.tiny import logged, planned, tiny
from tests.shapes import blobs


@pytest.fixture(scope="module", params=[((64, 70), (0.3,)), ((32, 34, 36), (0.2, 0.3))], ids=["2D", "3D"])
def model(request):
    return recon.fit(blobs(*request.param, 2), "pyramid", **tiny("pyramid"), levels=3)


@pytest.fixture(scope="module")
def trained():
    return recon.fit(blobs((400, 400), length=2.5), steps=250, width=48, batch=512, calibration_rounds=6)


def draw(model, engine, periodic=False, seed=1):
    shape = (22, 27, 20)[: model.material.ndim]
    state = SamplingState(shape, np.random.default_rng(seed), engine, periodic, model.material.fractions)
    return model.cascade.finish(model.cascade.draw_top(state), state)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("where", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_the_torch_path_draws_the_same_sample(model, periodic, where):
    """A tie that rounding breaks the other way spreads over the sample. A fault shows with both seeds."""
    assert any(
        np.mean(draw(model, TorchEngine(where), periodic, seed) == draw(model, Engine(), periodic, seed))
        > 0.995
        for seed in (2, 1)
    )


def test_beyond_a_face_every_network_sees_the_mean_fractions(model):
    """The halo is zero, so zero must be the average cell. Anything else gives samples a skin."""
    fractions, cascade = model.material.fractions, model.cascade
    tables = [splitter.level.unsplit for splitter in cascade.splitters]
    for rows in tables + [sampler.neighbourhood.rows for sampler in cascade.gibbs_samplers]:
        pure = rows[: len(fractions), : len(fractions) - 1]
        assert np.abs(fractions @ pure).max() <= 0.5  # Rounding to bytes.


@pytest.mark.slow
def test_the_torch_path_leaves_no_tensor_on_the_cpu(model):
    class Meta(TorchEngine):
        def fetch(self, array):
            assert array.is_meta
            return np.zeros(array.shape, np.uint8)

    assert draw(model, Meta("meta"), True).shape == (22, 27, 20)[: model.material.ndim]


def test_samples_do_not_depend_on_the_number_of_cores(model, monkeypatch):
    wanted = model.sample(1, 64)[0]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(model.sample(1, 64)[0], wanted)


def test_the_sampler_draws_from_the_distribution_that_was_trained(model, rng):
    splitter = model.cascade.splitters[0]
    level, ndim = splitter.level, model.material.ndim
    events = SplitEvents(
        level, 0, [blobs((16,) * ndim, model.material.fractions[:-1])], all_symmetries(ndim)[:1], rng
    )
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = LevelNetwork(events.sizes, events.codes, 16, 2, 8)
        network.readout.data *= 25
    features, parents, views, _ = (
        np.repeat(part, 20_000, axis=0) for part in events.batch(events.training, 1, rng)
    )
    logit_bias = np.zeros((1, level.children, level.phases), np.float32)
    drawn = network.export().draw(
        features, parents, logit_bias, rng.random((20_000, level.children), np.float32)
    )
    patterns, counts = np.unique(drawn, axis=0, return_counts=True)
    for k in np.argsort(-counts)[:4]:
        batch = list(map(torch.from_numpy, (features[:1], parents[:1], views[:1], patterns[[k]].astype(int))))
        expected = 20_000 * torch.exp(-negative_log_likelihood(network(*batch), batch[-1])).item()
        assert abs(counts[k] - expected) < 5 * expected**0.5


def test_a_symmetric_view_is_the_view_of_the_turned_image(model):
    level, ndim = model.cascade.splitters[0].level, model.material.ndim
    image, symmetry = blobs((10,) * ndim, model.material.fractions[:-1]), all_symmetries(ndim)[-3]

    class Unshifted:
        permutation = staticmethod(lambda count: np.zeros(1, int))
        integers = staticmethod(np.zeros_like)

    def seen(image, symmetry):
        events = SplitEvents(level, 0, [image], symmetry[None], Unshifted)
        rows = events.lattice.read(events.addresses, events.offsets[0])
        return sorted(np.hstack([rows, events.children[:, events.child_orders[0]]]).tolist())

    assert seen(image, symmetry) == seen(transformed(image, symmetry.T).copy(), np.eye(ndim, dtype=int))


@pytest.mark.parametrize("periodic", [False, True])
def test_drawing_through_a_symmetry_draws_the_turned_grid(model, periodic, rng, monkeypatch):
    splitter, ndim = model.cascade.splitters[0], model.material.ndim
    symmetry, shifts = all_symmetries(ndim)[-3], splitter.views.shifts[:1]
    parents = rng.integers(len(splitter.level.parent_codes), size=(5, 6, 7)[:ndim], dtype=np.uint8)

    def same_for_every_cell(_, cells, count):
        return np.tile(np.linspace(0.2, 0.8, count, dtype=np.float32), (len(cells[0]), 1))

    monkeypatch.setattr(CounterRandom, "uniforms", same_for_every_cell)

    def drawn(parents, symmetry):
        state = SamplingState(tuple(2 * np.array(parents.shape)), rng, periodic=periodic)
        return replace(splitter, views=Views(symmetry[None], shifts)).split(parents, state)

    turned = drawn(transformed(parents, symmetry.T).copy(), np.eye(ndim, dtype=int))
    assert np.array_equal(transformed(drawn(parents, symmetry), symmetry.T), turned)


def test_leaving_out_the_neighbours_that_split_later_changes_no_sample(model, monkeypatch):
    lean = draw(model, Engine())
    inputs_in_turn = Level.inputs_in_turn
    monkeypatch.setattr(Level, "inputs_in_turn", lambda *arguments: inputs_in_turn(*arguments) | True)
    assert np.mean(lean == draw(model, Engine())) > 0.995


def test_only_true_symmetries_are_used():
    assert len(symmetries_of([blobs((300, 300))])) == 8
    assert len(symmetries_of([blobs((300, 300), length=(1, 3))])) == 4
    assert len(symmetries_of([np.indices((60, 60)).sum(axis=0) // 5 % 2])) == 4


@given(st.integers(2, 8), st.integers(1, 3))
def test_a_mixed_cell_never_becomes_pure_and_fractions_are_kept(phases, depth):
    image = blobs((96, 96), [1 / phases] * (phases - 1), 4)
    counts = cell_counts(image, phases, depth).reshape(-1, phases)
    codebook = learn_codebook(counts, 20, np.random.default_rng(0))
    codes = encode(counts, codebook)
    assert np.array_equal(codes < phases, counts.max(axis=1) == 4**depth)
    assert codebook[codes].mean(axis=0) == pytest.approx(1 / phases, abs=0.01)


@given(st.lists(st.integers(5, 9), min_size=2, max_size=3), st.integers(1, 2))
def test_cells_of_one_front_do_not_see_each_other_even_around_a_torus(shape, reach):
    cells = tuple(np.indices(shape))
    times = fronts.colour_times(cells, reach + 1, shape)
    for step in box(reach, len(shape)):
        assert not step.any() or (times != np.roll(times, step, range(len(shape)))).all()


def test_a_slab_gets_levels_for_its_features_though_it_is_thin():
    assert choose_depth(planned(blobs((40, 200, 200), length=6), {}).data) == 3


@pytest.mark.parametrize("axis", [0, 1])
def test_no_cell_holds_both_a_sheet_and_its_gap(axis):
    """Sheets and gaps of 9 voxels. Cells of 8 keep most of the variance, and cells of 16 lose the sheets."""
    sheets = np.indices((400, 400))[axis] // 9 % 2
    assert 2 ** choose_depth(planned(sheets, {}).data) == 8


def fractions(samples):
    return np.array([sample.mask(0).mean() for sample in samples])


@pytest.mark.slow
def test_natural_samples_are_independent_and_paired_ones_mirror_each_other(trained):
    natural, paired = (fractions(trained.sample(120, 64, fraction=kind)) for kind in ("natural", "paired"))
    real = (blobs((400, 400), length=2.5) == 0)[:384, :384].reshape(6, 64, 6, 64).mean(axis=(1, 3))
    assert abs(np.corrcoef(natural[::2], natural[1::2])[0, 1]) < 0.35
    assert np.corrcoef(paired[::2], paired[1::2])[0, 1] < -0.9
    assert natural.mean() == pytest.approx(0.3, abs=0.012)
    assert natural.std() == pytest.approx(real.std(), rel=0.3)


def test_a_method_that_cannot_pair_its_samples_says_which_can():
    with pytest.raises(recon.ReconError, match=r"mirror the fractions.*method=pyramid"):
        recon.fit(blobs((40, 40)), "tree", **tiny("tree")).sample(2, fraction="paired")


@pytest.mark.slow
def test_the_faces_are_like_the_inside(trained):
    masks = np.array(trained.sample(200, 48)) == 0
    is_rim = np.pad(np.zeros((44, 44), bool), 2, constant_values=True)
    assert masks[:, is_rim].mean() == pytest.approx(masks[:, ~is_rim].mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(17, 40), (1, 33), (64, 3)])
def test_margins_are_cut_off_and_exact_fractions_are_of_the_rest(trained, shape):
    (sample,) = trained.sample(1, shape, fraction=0.25)
    assert sample.shape == shape
    assert np.count_nonzero(np.asarray(sample) == 0) == round(0.25 * sample.size)


def test_only_a_sparse_connected_phase_of_a_plane_is_a_thin_network():
    grid = (np.indices((96, 96)) % 16 < 2).any(axis=0)
    network, usual = PyramidLevels(grid, levels=3), PyramidLevels(blobs((96, 96)), levels=3)
    assert min(network.sweeps) > max(usual.sweeps)
    assert set(network.names) - set(usual.names) == {"settle_2"}
    assert PyramidLevels(grid, levels=3, sweeps=[1]).names == usual.names
    model = recon.fit(grid, **tiny("pyramid"))
    assert (model.sample(1, 40)[0].shape, model.fitted()) == ((40, 40), {"fraction", "specks"})


@pytest.mark.slow
def test_networks_trained_side_by_side_are_those_trained_in_turn(monkeypatch):
    if cores() < 2:
        pytest.skip("needs two cores")
    keys = {"method": {"name": "pyramid", **tiny("pyramid")}}
    model, history = logged(blobs((64, 64)), keys)
    monkeypatch.setattr("recon.methods.pyramid.training.fitting.WORTH_WORKERS", 0)
    monkeypatch.setattr("recon.training.trainer._trainer", None)  # So this process cannot train.
    beside, own_history = logged(blobs((64, 64)), keys)
    assert list(own_history) == list(history)
    for name in ("split_0/entry", "settle_0/readout"):
        assert beside.arrays[name] == pytest.approx(model.arrays[name], abs=1e-4)
    assert not [child for child in psutil.Process().children() if "popen_loky" in " ".join(child.cmdline())]


def test_eight_phases():
    image = blobs((64, 64), [1 / 8] * 7, 4)
    assert len(recon.fit(image, **tiny("pyramid")).sample(1)[0].values) == 8


def test_a_far_fraction_gets_a_warning(model):
    with pytest.warns(recon.ReconWarning, match="far from the image's"):
        model.sample(1, 16, fraction=0.02, phase=0)


@pytest.mark.slow
def test_samples_have_the_statistics_of_the_image(trained):
    image = blobs((400, 400), length=2.5)
    result = recon.compare(image, trained.sample(8))
    assert max(result.errors[name] for name in ("fraction", "s2", "lineal_path", "surface")) < 5
    euler = np.mean([d.minkowski(sample.mask(0))["euler"] for sample in trained.sample(8)])
    assert euler == pytest.approx(d.minkowski(image == 0)["euler"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 96), (61, 75)])
def test_a_periodic_sample_has_no_seam(trained, shape):
    def seam_over_inside(periodic):
        samples = np.array(trained.sample(40, shape, periodic=periodic))
        changes = [(samples != np.roll(samples, 1, axis)).mean(axis=(0, 3 - axis)) for axis in (1, 2)]
        return np.mean([rates[0] / rates[1:].mean() for rates in changes])

    assert seam_over_inside(True) == pytest.approx(1, abs=0.25)
    assert seam_over_inside(False) > 3


@pytest.mark.slow
def test_new_voxels_join_known_ones_without_a_seam(trained):
    known = blobs((400, 400), length=2.5, seed=5)
    known[101:203] = known[251:] = 9
    samples = np.array(trained.sample(4, known=known))
    changes = (samples[:, 1:] != samples[:, :-1]).mean(axis=(0, 2))
    assert changes[[100, 202, 250]].mean() < 1.4 * changes[:100].mean()
    assert d.fraction(samples[0, 251:] == 0) == pytest.approx(0.3, abs=0.06)


def test_the_sampler_forbids_classes_that_contradict_known_voxels():
    known = np.array([[0, 255, 1, 1], [255, 255, 1, 1]], np.uint8)
    state = replace(SamplingState((2, 4), None), known=known)
    codes = np.array([[1, 0], [0, 1], [0.5, 0.5]])
    logit_biases = state.logit_biases(1, (np.array([0, 0]), np.array([0, 1])), codes, np.zeros(2), False)[
        :, 0
    ]
    assert (logit_biases > -100).tolist() == [[True, False, True], [False, True, False]]
