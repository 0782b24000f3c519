"""On a GPU, batches are gathered there, and training does not wait for it between validations."""

import copy

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from recon import config
from recon.data import PairDataModule, PatchDataModule
from recon.data.device import DevicePatches, DeviceRandom
from recon.data.symmetry import all_symmetries, transformed
from recon.modules import (
    DCGANModule,
    FlowModule,
    FlowStages,
    LSSRModule,
    PyramidLevelModule,
    PyramidLevels,
    SliceGANModule,
    SSAELevels,
    SSAEModule,
)
from recon.training.context import FitContext
from recon.training.graphs import Replayed
from recon.training.trainer import fit_module
from tests.meta_device import count_training
from tests.shapes import blobs

IMAGE, CPU = blobs((48, 40), length=2), torch.device("cpu")
GAN = {"width": 4, "critic_width": 4, "latent": 4, "validation_side": 32}
FIELDS = {
    "split": lambda: next(iter(PyramidLevels(IMAGE, levels=2, batch=64))),
    "sweep": lambda: next(data for data in PyramidLevels(IMAGE, levels=2, batch=64) if "settle" in data.name),
    "ssae": lambda: next(iter(SSAELevels(IMAGE, radius=2, batch=64))),
}
STAGES = {
    "split": (FIELDS["split"], PyramidLevelModule, {"width": 8}),
    "sweep": (FIELDS["sweep"], PyramidLevelModule, {"width": 8}),
    "ssae": (FIELDS["ssae"], SSAEModule, {"hidden": [4]}),
    "dcgan": (lambda: PatchDataModule(IMAGE, 16, 2), DCGANModule, GAN),
    "grains": (lambda: PatchDataModule(blobs((24, 24, 24), (0.4,)), 16, 2), DCGANModule, GAN),
    "slicegan": (lambda: PatchDataModule(IMAGE, 16, 1, slices=True), SliceGANModule, GAN),
    "field": (lambda: FlowStages(IMAGE, width=4, batch=2)[0], FlowModule, {}),
    "voxels": (lambda: FlowStages(IMAGE, width=4, batch=2)[-1], FlowModule, {}),
    "lssr": (lambda: PairDataModule(IMAGE, factor=2), LSSRModule, {"atoms": 16, "pairs": 200, "rounds": 1}),
}


@pytest.mark.parametrize("stage", STAGES)
def test_nothing_crosses_between_host_and_device_between_validations(stage):
    make_data, kind, keys = STAGES[stage]
    data = make_data()
    counts = count_training(kind(data, **keys), data, steps=1)
    assert (counts.uploads, counts.downloads) == (0, 0)
    assert counts.launches > 20


@pytest.mark.parametrize("stage", ["split", "sweep", "field", "voxels"])
def test_a_replayed_fit_ends_with_the_weights_of_a_plain_one(stage, gpu, monkeypatch):
    make_data, kind, keys = STAGES[stage]
    data, context = make_data(), FitContext.of(config.compose({"device": gpu}))
    first = kind(data, **keys)
    replayed, plain, calls = copy.deepcopy(first), copy.deepcopy(first), []
    network = getattr(replayed, "denoiser", replayed).network
    network.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    fit_module(replayed, data, context, steps=8)
    monkeypatch.setattr(Replayed, "__call__", lambda self, *tensors: self.function(*tensors))
    plain.has_custom_parts = True
    fit_module(plain, data, context, steps=8)

    start, found, wanted = (
        parameters_to_vector(map(torch.Tensor.contiguous, own.parameters()))
        for own in (first, replayed, plain)
    )
    assert sum(calls) == 2
    assert (found - wanted).norm() < 0.02 * (wanted - start).norm()


def test_the_count_sees_batches_that_come_from_the_host(monkeypatch):
    monkeypatch.setattr("recon.data.device.draws_batches", lambda device: False)
    data = FIELDS["ssae"]()
    assert count_training(SSAEModule(data, hidden=[4]), data, steps=1).uploads == 3


@pytest.mark.parametrize("stage", FIELDS)
def test_events_gathered_in_torch_are_those_of_the_compiled_loops(stage):
    class AsArrays(DeviceRandom):
        def integers(self, high, size):
            return super().integers(high, size).numpy()

        def random(self, shape):
            return super().random(shape).numpy()

    data = FIELDS[stage]()
    wanted = data.events.batch(data.events.training, 64, AsArrays(np.random.default_rng(3), CPU))
    for found, own in zip(data.on(CPU).training_batch(np.random.default_rng(3)), wanted, strict=True):
        torch.testing.assert_close(found, torch.from_numpy(own))


@pytest.mark.parametrize("shapes", [[(9, 7), (5, 30)], [(6, 7, 8)]], ids=str)
def test_patches_on_the_device_are_turned_crops_from_everywhere(shapes, rng):
    images, symmetries = [rng.random(shape) for shape in shapes], all_symmetries(len(shapes[0]))
    patches = DevicePatches(images, symmetries, 4, CPU)
    choice = patches.choose(2000, DeviceRandom(rng, CPU))
    for found, image, corner, view in zip(patches.cut(*choice)[:200], *choice, strict=False):
        crop = images[image][tuple(slice(at, at + 4) for at in corner)]
        assert np.array_equal(found, transformed(crop, symmetries[view]))
    is_first = choice[0] == 0
    assert is_first.float().mean() == pytest.approx(images[0].size / sum(map(np.size, images)), abs=0.04)
    assert choice[1][is_first].amax(0).tolist() == [side - 4 for side in shapes[0]]


def test_pairs_on_the_device_show_the_same_region(rng):
    coarse, fine = PairDataModule(IMAGE, factor=2).on(CPU).training_batch(rng)
    torch.testing.assert_close(coarse, torch.nn.functional.avg_pool2d(fine, 2), atol=0.02, rtol=0)
