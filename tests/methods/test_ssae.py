import numpy as np
import pytest
import torch
from scipy import ndimage

import recon
from recon.data.symmetry import all_symmetries
from recon.methods import registry
from recon.methods.core.arrays import under
from recon.methods.mrf.engine import Engine, TorchEngine
from recon.methods.mrf.lattice import Lattice
from recon.methods.ssae import classifiers
from recon.methods.ssae.calibration import bias_features, fit_biases
from recon.methods.ssae.events import Events, Layer, gaussian_pyramid
from recon.methods.ssae.levels import SSAELevels
from recon.methods.ssae.module import SSAEModule
from recon.methods.ssae.networks import StackedAutoencoder
from recon.methods.ssae.scanning import Scanner
from recon.methods.ssae.template import Template
from tests.methods.tiny import logged, paper_keys, tiny
from tests.shapes import blobs


@pytest.mark.parametrize(
    ("ndim", "block", "radius", "is_partial", "count"),
    [
        (2, 1, 10, False, 220), (2, 2, 10, False, 240), (2, 3, 10, False, 260), (2, 1, 12, True, 312),
        (2, 2, 12, True, 336), (3, 1, 7, False, 1687), (3, 1, 7, True, 315), (3, 1, 11, True, 759),
        (3, 1, 13, True, 1053), (3, 2, 10, True, 1320), (3, 2, 12, True, 1872),
    ],
)  # fmt: skip
def test_templates_have_the_papers_sizes(ndim, block, radius, is_partial, count):
    assert len(Template(ndim, 2, block, radius, is_partial).neighbours) == count


@pytest.mark.parametrize(
    "template",
    [
        Template(2, 2, 1, 3),
        Template(2, 3, 2, 3),
        Template(2, 2, 3, 4),
        Template(3, 2, 1, 2),
        Template(3, 2, 2, 3, True),
    ],
    ids=str,
)
def test_wavefronts_give_exactly_the_raster_scan(template, rng):
    size, shape, r = template.phases - 1, (12, 18, 6)[: template.ndim], template.radius
    mixer = rng.integers(1, 1000, len(template.neighbours) * size)

    def draw(features, uniforms):  # Any wrong neighbour changes the outcome.
        return ((features.round() @ mixer + 1000 * uniforms) % 1009 % len(template.patterns)).astype(int)

    labels = rng.integers(template.phases, size=np.add(shape, 2 * r))
    lattice = Lattice(shape, size, r)
    lattice.values[...] = template.one_hot[labels]
    Scanner(template, draw, Engine()).scan(lattice, np.random.default_rng(5))

    corners = np.argwhere(np.ones(np.array(shape) // template.block)) * template.block + r
    for corner, uniform in zip(
        corners, np.random.default_rng(5).random(len(corners), np.float32), strict=True
    ):
        seen = np.eye(template.phases)[labels[tuple((corner + template.neighbours).T)], 1:].ravel()
        labels[tuple((corner + template.centre).T)] = template.patterns[draw(seen, uniform)]
    assert np.array_equal(lattice.values, template.one_hot[labels])


def test_the_autoencoders_loss_is_the_papers(rng):
    x = rng.integers(2, size=(30, 7)).astype(np.float32)
    stack = StackedAutoencoder([7, 4, 2], torch.full((7,), 0.4))
    weights = stack.export()
    w, b = weights["weight_0"], weights["bias_0"]
    h = 1 / (1 + np.exp(-(x @ w.T + b)))
    rho = h.mean(axis=0)
    wanted = ((1 / (1 + np.exp(-h @ w)) - x) ** 2).sum(axis=1).mean()
    wanted += 3 * (0.1 * np.log(0.1 / rho) + 0.9 * np.log(0.9 / (1 - rho))).sum() + 0.5 * (w**2).sum()
    sizes, penalties = (
        {"name": "", "sizes": {}},
        {"sparsity": 0.1, "sparsity_weight": 3, "autoencoder_decay": 0.5},
    )
    module = SSAEModule(sizes, stack, stage="autoencoder_0", **penalties)
    found = module.evaluate([torch.from_numpy(x), torch.zeros(30, dtype=int), None])["loss"]
    assert found.item() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("engine", [Engine(), TorchEngine("cpu")])
def test_patterns_are_drawn_from_the_softmax(engine):
    stack, x = StackedAutoencoder([5, 6, 4, 3], torch.zeros(5)), torch.ones(1, 5)
    for layer in stack.layers:
        layer.weight.data *= 4
    wanted = stack(x, torch.tensor([0])).softmax(1)[0].tolist()
    draw = classifiers.network_draw(stack.export(), np.zeros(3), engine)
    drawn = draw(
        engine.put(np.ones((5000, 5), np.float32)), engine.put(np.arange(5000, dtype=np.float32) / 5000)
    )
    assert np.bincount(engine.fetch(drawn), minlength=3) / 5000 == pytest.approx(wanted, abs=1e-3)


def test_the_stored_tree_is_scikit_learns(rng, monkeypatch):
    from sklearn.tree import DecisionTreeClassifier

    fitted, fit = [], DecisionTreeClassifier.fit
    monkeypatch.setattr(DecisionTreeClassifier, "fit", lambda *a: fitted.append(fit(*a)) or fitted[0])
    model = recon.fit(blobs((60, 60)), "tree", **tiny("tree"), radius=2)
    features, uniforms = (rng.integers(2, size=(500, 12)).astype(np.float32), rng.random(500, np.float32))
    drawn = classifiers.tree_draw(under("level_0/", model.arrays), np.zeros(2), Engine())(features, uniforms)
    assert np.array_equal(drawn, uniforms >= fitted[0].predict_proba(features)[:, 0])


def test_events_are_the_same_in_every_symmetry_of_a_symmetric_image(rng):
    image = np.indices((20, 20)).sum(axis=0).astype(np.uint8) % 2
    features, _, patterns = Events(Template(2, 2, 2, 2), [Layer(image, 0)], all_symmetries(2), rng).batch(
        np.arange(100), 200, rng
    )
    assert set(patterns) == {0b0110, 0b1001}
    assert np.array_equal(features[:, 0], patterns == 0b1001)


def test_every_level_of_the_gaussian_pyramid_keeps_the_fractions():
    for layers in gaussian_pyramid([blobs((128, 128), (0.1, 0.5), 3)], np.array([0.1, 0.5, 0.4]), 3):
        assert np.bincount(np.ravel([layer.labels for layer in layers])) / 128**2 == pytest.approx(
            [0.1, 0.5, 0.4], abs=0.02
        )


@pytest.mark.parametrize("pretrain", [True, False])
def test_each_stage_logs_its_losses_and_accuracy(pretrain):
    _, history = logged(blobs((40, 40)), {"method": "ssae", **tiny("ssae"), "pretrain": pretrain})
    stages = {name.split("/")[0].removeprefix("level_0_") for name in history}
    assert stages == {"fine_tuning"} | ({"autoencoder_0", "autoencoder_1", "softmax"} if pretrain else set())
    assert 0 <= history["level_0_fine_tuning/held_out_accuracy"][-1][1] <= 1


def test_calibration_removes_the_drift_of_a_bad_fit():
    image = blobs((128, 128), (0.2,))
    found = [
        recon.fit(image, "ssae", **tiny("ssae") | {"calibration_rounds": n}).sample(1, 300)[0]
        for n in (0, 12)
    ]
    assert abs(found[1].fractions[0] - 0.2) < 0.01 < abs(found[0].fractions[0] - 0.2)


def test_calibration_finds_the_biases_behind_noisy_metrics():
    slopes, truth = np.array([[-0.5, 2.0, 0.7], [0.3, -1.0, 1.5]]), np.array([0.3, -0.4])
    logit_bias = np.zeros(3)

    def measure(seed):
        return logit_bias[1:] @ slopes + np.random.default_rng(seed).normal(0, 0.02, 3)

    fit_biases(logit_bias, measure, truth @ slopes, 40, np.random.default_rng(0))
    assert logit_bias == pytest.approx([0, *truth], abs=0.015)


def test_the_bias_features_of_a_block_count_its_phases_and_its_unlike_neighbours():
    template = Template(ndim=2, phases=2, block=2, radius=1)
    found = dict(zip(map(tuple, template.patterns.tolist()), bias_features(template).tolist(), strict=True))
    assert (found[0, 0, 0, 0], found[1, 1, 0, 0], found[1, 0, 0, 1]) == ([4, 0, 0], [2, 2, 2], [2, 2, 4])


@pytest.mark.parametrize("boundary", ["periodic", "reflected"])
def test_the_torch_path_draws_the_same_sample(boundary, monkeypatch):
    model = recon.fit(blobs((64, 64)), "ssae_pyramid", **tiny("ssae"), boundary=boundary, parents="causal")
    wanted = model.sample(1, 30)[0]
    monkeypatch.setattr(registry.model_class("ssae"), "_engine", lambda *_: TorchEngine("cpu"))
    assert np.mean(np.asarray(model.sample(1, 30)[0]) == wanted) > 0.99


def test_the_largest_radius_and_block_are_named_and_work():
    with pytest.raises(recon.ReconError, match="largest that works is 12"):
        recon.fit(blobs((30, 40)), "ssae", radius=13)
    assert recon.fit(blobs((30, 40)), "ssae", **tiny("ssae"), radius=12).sample(1)[0].shape == (30, 40)
    with pytest.raises(recon.ReconError, match=r"largest that works is method\.block=2"):
        recon.fit(blobs((30, 40), (0.3, 0.3)), "ssae", block=3)


def test_calibration_copes_where_a_tiny_bias_doubles_the_fraction():
    """The slopes and the scatter are those of a single level on cast iron."""
    logit_bias, wanted = np.zeros(3), np.log([0.114, 0.886, 0.0104])

    def measure(seed, scatter=1):
        noise = scatter * np.random.default_rng(seed).normal(0, (0.2, 0.08))
        logit = -1 + logit_bias @ (0, -22, 11) + noise[0]
        fraction = 1 / (1 + np.exp(-logit))
        surface = 0.094 * np.exp(-0.35 * (logit + 1) + 0.8 * logit_bias[2] + noise[1])
        return np.log([fraction, 1 - fraction, fraction * surface])

    for seed in range(5):
        logit_bias[:] = 0
        fit_biases(logit_bias, measure, wanted, 24, np.random.default_rng(seed))
        assert measure(0, 0) == pytest.approx(wanted, abs=0.12)


@pytest.mark.parametrize(
    ("shape", "radii", "inputs"),
    [
        ((200, 200), [14, 8, 4], [448 + 160 + 4, 160 + 40 + 1, 40]),
        ((136,) * 3, [6, 7, 7], [504 + 672 + 8, 672 + 315 + 1, 315]),
    ],
)
def test_the_papers_preset_has_its_levels_and_its_templates(shape, radii, inputs):
    """Each level sees its own neighbours, and the template and the centre of the level above."""
    keys = paper_keys("ssae_pyramid")
    levels = SSAELevels(blobs(shape, (0.3,), 6), "ssae_pyramid", **keys)
    assert [(t.block, t.radius) for t in levels.templates] == list(zip((2, 2, 1), radii, strict=True))
    assert [len(t.neighbours) + len(t.parents) for t in levels.templates] == inputs
    assert len(levels.symmetries) == len(levels.pyramid[-1]) == 1


def test_widened_levels_keep_channels_that_are_thinner_than_their_cells():
    rows, columns = np.indices((200, 200))
    image = ((rows + 12 * np.sin(columns / 14)) % 25 < 5.5).astype(np.uint8)

    def pieces(widening):
        top = SSAELevels(image, "ssae_pyramid", widening=widening).pyramid[-1][0].labels
        return ndimage.label(top)[1]

    assert pieces(1.3) < pieces(1.0) / 2
