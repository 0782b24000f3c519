"""`method=flow`: its parts against exact answers, and the whole on materials that the tests make."""

import lightning
import numpy as np
import pytest
import torch
from scipy import ndimage

import recon
from recon.data import TrainingSet
from recon.data.symmetry import all_symmetries, fabric_of, transformed
from recon.methods import SampleSpec
from recon.methods.flow import fields
from recon.methods.flow.controls import Controls
from recon.methods.flow.fractions import Scatter
from recon.methods.flow.networks import Block, UNet, fold, unfold
from recon.methods.flow.outputs import FieldOutput, PhaseOutput
from recon.modules import AdamsBashforth, Ancestral, FlowModule, FlowStages, LinearPath, to_model
from tests.evaluation.test_evidence import field
from tests.methods.tiny import logged, tiny
from tests.shapes import ball, blobs, cylinder

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda: torch.randn(shape, generator=generator)


def test_folding_puts_each_block_into_the_channels():
    x = normal(2, 3, 4, 6, 8)()
    torch.testing.assert_close(fold(x)[1, :, 1, 2, 3], x[1, :, 2:4, 4:6, 6:8].movedim(0, -1).flatten())
    torch.testing.assert_close(unfold(fold(x)), x)


def test_a_network_gives_the_same_when_it_works_in_place():
    network, x = UNet(2, 2, 3, (4, 4, 4)).double().requires_grad_(False), normal(1, 2, 80, 96)().double()
    for seed, parameter in enumerate(network.parameters()):
        parameter.copy_(0.2 * normal(*parameter.shape, seed=seed)())
    whole = network(x, x.new_ones(1))
    with torch.no_grad():
        torch.testing.assert_close(network(x, x.new_ones(1)), whole)


@pytest.mark.parametrize("side", [4, 8, 12, 16])
def test_the_gradients_in_bfloat16_are_those_in_float32(side):
    network, x, gradients = UNet(3, 8, 2, [16, 32, 64]), normal(2, 8, side, side, side)(), []
    for seed, parameter in enumerate(network.state_dict().values()):
        parameter.copy_(0.3 * normal(*parameter.shape, seed=seed)() / parameter[0].numel() ** 0.5)
    for is_cast in (False, True):
        with torch.autocast("cpu", torch.bfloat16, is_cast):
            loss = network(x, x.new_full((2,), 0.3)).float().square().mean()
        gradients.append(torch.autograd.grad(loss, [*network.parameters()]))
    assert all((low - exact).norm() <= 0.1 * exact.norm() for exact, low in zip(*gradients, strict=True))


@pytest.mark.parametrize("deviation", [0.5, 1, 10])
def test_the_flow_of_a_gaussian_ends_with_its_deviation(deviation):
    def exact(x, t):
        variance = (t * deviation) ** 2 + (1 - t) ** 2
        return x * t * deviation**2 / variance, x * (1 - t) / variance

    found = AdamsBashforth(16, skew=2)(exact, LinearPath(), lambda: torch.ones(1))
    assert float(found) == pytest.approx(deviation, rel=0.05)


@pytest.mark.parametrize("sampler", [AdamsBashforth, Ancestral])
def test_a_late_start_is_on_the_path_of_data_that_are_zero(sampler):
    found = sampler(2, 0.6, start=0.2)(lambda x, t: (0 * x, x / (1 - t)), LinearPath(), normal(10**4))
    assert float(found.std()) == pytest.approx(0.4, rel=0.03)


def test_the_target_of_a_field_gives_back_its_data_and_noise():
    output, data, noise = FieldOutput(1), normal(9)(), normal(9, seed=1)()
    found = output.estimates(output.target(data, noise, 0.3, 0.7), 0.3 * data + 0.7 * noise, 0.3, 0.7)
    torch.testing.assert_close(found, (data, noise))


@pytest.mark.parametrize("odds", [(0.2, 0.8), (0.5, 0.1, 0.4)])
def test_with_the_exact_prior_the_phases_are_drawn_in_their_shares(odds):
    output, path, odds = PhaseOutput(len(odds), 2), LinearPath(), torch.tensor(odds)
    prior = (torch.linalg.pinv(output.corners) @ odds.log()).repeat(4).view(1, -1, 1, 1) / 2

    def predict(x, t):
        return output.prediction(prior, x, *path.scales(t))

    def denoise(x, t):
        return output.estimates(predict(x, t), x, *path.scales(t))

    noisy = Ancestral(100, 0.85)(denoise, path, normal(1, output.channels, 60, 60))
    labels = output.logits(predict(noisy, 0.85)).argmax(0)
    torch.testing.assert_close(labels.flatten().bincount() / labels.numel(), odds, atol=0.015, rtol=0)


@pytest.mark.parametrize("phases", [2, 5])
def test_the_voxels_loss_is_the_cross_entropy(phases):
    output, labels = PhaseOutput(phases, 3), torch.randint(phases, (1, 1, 4, 6, 2), dtype=torch.uint8)
    prediction = normal(1, output.channels, 2, 3, 1)()
    wanted = torch.nn.functional.cross_entropy(
        output.logits(prediction)[None], labels[:, 0].long(), reduction="sum"
    )
    torch.testing.assert_close(output.loss(prediction, output.embed(labels)).sum(), wanted)


def test_the_signed_distance_is_that_to_the_wall():
    labels = ball((20, 22, 24), 7).astype(np.uint8)
    inside, outside = (ndimage.distance_transform_edt(labels == own) for own in (1, 0))
    wanted = np.where(labels, inside - 0.5, 0.5 - outside)
    np.testing.assert_allclose(fields.signed_distance(labels, 1), wanted, atol=1e-5)


def test_the_coarse_scale_follows_the_features():
    images = [TrainingSet.read(blobs((768, 768), length=own)) for own in (0.4, 3, 9, 18)]
    assert [fields.resolving_cell(data) for data in images] == [2, 4, 8, 16]


@pytest.mark.parametrize(("side", "names"), [(120, ["cells_4"]), (128, ["cells_8", "cells_4"])])
def test_a_large_image_gets_a_coarser_field_which_the_next_sees_through_noise(side, names):
    *found, voxels = FlowStages(blobs((side,) * 3, length=3)).layouts
    assert [layout.name for layout in found] == names
    assert [layout.has_noisy_parent for layout in (*found, voxels)] == [
        False,
        *[True] * (len(names) - 1),
        False,
    ]


def test_a_field_is_drawn_under_noise_of_a_level_that_it_was_trained_with(rng):
    stages = FlowStages(blobs((64, 64), length=3), cell=8, width=4, batch=64, guidance=1)
    modules, seen = [FlowModule(data) for data in stages], []
    batch = stages[1].training_batch(rng)
    in_training = (modules[1]._with_noise(batch, 0.5)[-1] - batch.parent).flatten(1).std(1)
    drawing = to_model(modules, stages)._cascade("cpu")
    drawing.stages[0].sampler.forward = lambda denoise, path, noise: 0 * noise()
    finer = drawing.stages[1].condition_in
    drawing.stages[1].condition_in = lambda parent, *where: seen.append(parent) or finer(parent, *where)
    drawing.field(Controls((256, 256)), rng)
    assert in_training.quantile(0.1) < seen[0].std() < in_training.quantile(0.9)


def test_a_block_scales_and_shifts_its_convolution_by_each_crops_own_time():
    block, x, time = Block(2, 4).double(), normal(3, 4, 5, 6)().double(), normal(3, 64, seed=1)().double()
    for seed, parameter in enumerate(block.requires_grad_(False).parameters()):
        parameter.copy_(0.3 * normal(*parameter.shape, seed=seed)())
    scale, shift = block.time(time)[:, None, None].chunk(2, -1)
    gated = torch.nn.functional.glu(block.expand(block.spatial(x).movedim(1, -1) * (1 + scale) + shift))
    torch.testing.assert_close(block(x, time), x + block.contract(gated).movedim(-1, 1))


def test_the_fabric_turns_with_the_image(rng):
    image = ndimage.gaussian_filter(rng.normal(size=(40, 40, 40)), (1, 2, 3)) > 0
    image = np.stack([np.roll(plane, z, axis=1) for z, plane in enumerate(image)])  # Sheared.
    for matrix in all_symmetries(3)[::7]:
        wanted = matrix @ fabric_of([image]) @ matrix.T
        np.testing.assert_allclose(fabric_of([transformed(image, matrix)]), wanted, atol=1e-9)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_crops_field_is_that_of_its_voxels(is_large, rng, monkeypatch):
    monkeypatch.setattr(fields, "EVERY_SHIFT", 0 if is_large else 1 << 22)
    batch = FlowStages(blobs((37, 40, 45), length=3), cell=4, batch=6)[-1].training_batch(rng)
    roots = torch.nn.functional.avg_pool3d((batch.data == 0).float(), 4).sqrt()
    assert np.corrcoef(roots.flatten(), batch.parent[:, 1].flatten())[0, 1] > 0.9999


def test_the_outside_and_the_held_out_tiles_count_in_no_training_loss(rng):
    stages = FlowStages(
        recon.Microstructure(blobs((128, 128)), inside=cylinder((128, 128), 60)), cell=4, batch=1
    )
    data = stages[0]
    data.symmetries = data.symmetries[:1]
    training, held_out = data.training_batch(rng).weights[0], data.validation_batch().weights[0]
    assert (float((training * held_out).sum()), bool(held_out.any())) == (0, True)
    assert float((training + held_out).mean()) == pytest.approx(np.pi * 58**2 / 128**2, abs=0.03)


def test_the_scatter_of_every_size_is_that_of_independent_voxels_in_white_noise(rng):
    """Their variance is φ (1 − φ) / V. Eight windows side by side would scatter by 0.53 of that."""
    ratios = []
    for _ in range(40):
        data = TrainingSet.read(rng.random((32, 32, 32)) < 0.3)
        scatter = Scatter.of(data, 2, [torch.zeros(2, 16, 16, 16)])
        ratios.append(scatter.covariances[:, 1, 1] * scatter.volumes / 0.21)
    assert scatter.volumes[-1] == 16**3
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.15)
    assert np.std(ratios, axis=0)[-1] < 0.42


def test_fractions_scatter_as_real_windows_do_and_their_mean_is_steady():
    stages = FlowStages(field((512, 512), 3), cell=4)
    scatter, mean = Scatter.of(stages.training_set, 4, stages.top_fields_in_boxes()), np.array([0.4, 0.6])
    real = np.std([field((160, 160), 3, seed).mean() for seed in range(200)])
    for seed in range(4):
        drawn = [scatter.fractions(mean, SampleSpec((160, 160), seed=seed), k)[0] for k in range(16)]
        assert np.std(drawn) == pytest.approx(real, rel=0.3)
        assert abs(np.mean(drawn) - 0.4) < 0.1 * real
    assert scatter.fractions(mean, SampleSpec((8, 8)), 0) is None


def test_eight_phases_a_cascade_of_three_and_samples_of_any_size():
    model = recon.fit(blobs((64, 64), (0.125,) * 7, 6), "flow", **tiny("flow"), cell=8)
    assert model.sample(1, 96)[0].values.tolist() == list(range(8))
    assert [model.sample(1, shape)[0].shape for shape in ((1, 1), (3, 201))] == [(1, 1), (3, 201)]


def test_ones_own_network_path_loss_and_sampler_train_sample_and_load(tmp_path):
    class Network(torch.nn.Conv2d):
        def forward(self, x, times):
            return super().forward(x)

    class Cosine(LinearPath):
        def scales(self, time):
            return (time * (2 - time)) ** 0.5, 1 - time

    def parts():
        return {
            "network": Network(*top.layout.channels, 3, padding=1),
            "path": Cosine(),
            "sampler": Ancestral(5),
        }

    top, last = stages = FlowStages(blobs((48, 48)), width=4, batch=2, cell=4, guidance=1.5)
    seen = []
    modules = [
        FlowModule(top, **parts(), loss=lambda a, b: seen.append(1) or (a - b).abs().mean(1)),
        FlowModule(last),
    ]
    for module, data in zip(modules, stages, strict=True):
        lightning.Trainer(max_steps=3, barebones=True, accelerator="cpu").fit(module, data)
    model = to_model(modules, stages)
    model.save(tmp_path / "m")
    with pytest.raises(recon.ReconError, match="cells_4_sampler"):
        recon.load_model(tmp_path / "m")
    own = {"cells_4" + f"_{name}" * (name != "network"): part for name, part in parts().items()}
    np.testing.assert_array_equal(
        recon.load_model(tmp_path / "m", own).sample(1, 32)[0], model.sample(1, 32)[0]
    )
    assert len(seen) >= 3


def discs(side, seed):
    """Of radius 7, and apart."""
    rng, image = np.random.default_rng(seed), np.zeros((side + 24, side + 24), np.uint8)
    for y, x in rng.integers(side + 4, size=(side**2 // 10, 2)):
        if not (image[y : y + 20, x : x + 20] & ball((20, 20), 10)).any():
            image[y : y + 20, x : x + 20] |= ball((20, 20), 7)
    return image[12:-12, 12:-12]


@pytest.mark.slow
def test_it_learns_that_discs_are_round_which_a_field_with_their_s2_does_not():
    def round_share(samples):
        found = [recon.descriptors.particles(sample.mask(1)) for sample in samples]
        sizes = np.concatenate([own["equivalent_diameter"][~own["touches_border"]] for own in found])
        return np.average(np.abs(sizes - 14) < 1.5, weights=sizes**2)

    image = discs(384, 0)
    samples = recon.fit(image, "flow", steps=700, width=16).sample(8, 160)
    assert round_share(samples) > 0.75 > 0.4 > round_share(recon.fit(image, "grf").sample(8, 160))
    assert np.mean([sample.mask(1).mean() for sample in samples]) == pytest.approx(image.mean(), rel=0.02)


@pytest.mark.slow
def test_a_small_image_is_not_learnt_by_heart():
    image = blobs((64, 64), length=2)
    model, history = logged(image, {"method": "flow", "steps": 950, "width": 16, "guidance": 1})
    assert history["cells_4/held_out_loss"][-1][0] < 950
    found = recon.compare(image, model.sample(6)).to_dict()
    assert found["copy_score"] < found["copy_floor"] + 0.1
