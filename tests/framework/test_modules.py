"""The public LightningModules under a Trainer that the user made."""

import inspect
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import recon
from recon import config, modules
from recon.data import PairDataModule, PatchDataModule
from recon.modules import (
    BaseGenerator,
    DCGANModule,
    LSSRModule,
    PyramidLevelModule,
    PyramidLevels,
    SliceGANModule,
    SSAELevels,
    SSAEModule,
    to_model,
)
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore")
IMAGE = blobs((64, 64)) * 255
GAN = {"width": 4, "critic_width": 4, "latent": 4, "validation_side": 32}
CASES = {
    SSAEModule: (partial(SSAELevels, IMAGE, radius=2, batch=64, calibration_rounds=1), {"hidden": [8, 4]}),
    PyramidLevelModule: (
        partial(PyramidLevels, IMAGE, levels=1, batch=64, calibration_rounds=1),
        {"width": 8},
    ),
    DCGANModule: (partial(PatchDataModule, IMAGE, 16, 2), GAN),
    SliceGANModule: (partial(PatchDataModule, IMAGE, 16, 1, slices=True), GAN),
    LSSRModule: (
        partial(PairDataModule, IMAGE, factor=2),
        {"atoms": 12, "pairs": 200, "rounds": 1, "residual": False},
    ),
}
every_module = pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def trainer(steps=20, **options):
    return lightning.Trainer(max_steps=steps, accelerator="cpu", enable_progress_bar=False, **options)


def datamodules(data):
    return list(data) if isinstance(data, SSAELevels | PyramidLevels) else [data]


def model_of(trained, data):
    return to_model(trained if isinstance(data, SSAELevels | PyramidLevels) else trained[0], data)


def drawn(model):
    return np.asarray(
        model.upscale(IMAGE[::2, ::2]) if isinstance(model, recon.Upscaler) else model.sample(1, 24)[0]
    )


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


class CompareRanks(lightning.Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        first = batch.patches[0] if hasattr(batch, "patches") else batch[0]
        assert torch.equal(*module.all_gather(weights(module)))
        assert not torch.equal(*module.all_gather(first))


@every_module
@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_it_trains_reloads_and_becomes_a_model(kind, devices):
    make_data, keys = CASES[kind]
    data, trained = make_data(), []
    spread = {"devices": 2, "strategy": "ddp_spawn", "callbacks": CompareRanks()} if devices > 1 else {}
    for each in datamodules(data):
        module, own = kind(each, **keys), trainer(**{} if trained else spread)  # Each start imports torch.
        start = weights(module)
        own.fit(module, each)
        assert own.callback_metrics[module.monitor].isfinite()
        assert own.checkpoint_callback.best_model_path.endswith("step=20.ckpt")
        trained.append(kind.load_from_checkpoint(own.checkpoint_callback.best_model_path))
        assert torch.equal(weights(trained[-1]), weights(module))
        assert not torch.equal(weights(module), start)
        assert trainer().validate(trained[-1], each, verbose=False)[0][module.monitor] >= 0
    model = model_of(trained, data)
    model.save("model.safetensors")
    assert np.array_equal(drawn(recon.load_model("model.safetensors")), drawn(model))
    assert set(np.unique(drawn(model))) == {0, 255}


@every_module
def test_a_users_trainer_resumes_where_an_unbroken_one_goes(kind):
    make_data, keys = CASES[kind]
    data = datamodules(make_data())[0]
    data.steps_per_epoch = 5
    saver = lightning.pytorch.callbacks.ModelCheckpoint(
        "saved", "{step}", every_n_train_steps=7, save_top_k=-1
    )
    trainer(12, callbacks=saver).fit(whole := kind(data, **keys), data)
    trainer(12).fit(resumed := kind(data, **keys), data, ckpt_path="saved/step=7.ckpt")
    assert torch.equal(weights(resumed), weights(whole))


@every_module
def test_the_loss_and_the_optimiser_are_the_ones_given(kind):
    """With a loss that is always zero, plain gradient descent must leave every weight alone."""
    make_data, keys = CASES[kind]
    data = datamodules(make_data())[0]
    names = [
        name
        for name in ("loss", "generator_loss", "discriminator_loss")
        if name in inspect.signature(kind).parameters
    ]
    keys = keys | dict.fromkeys(names, lambda *tensors: 0 * tensors[0].sum())
    keys |= {"covariance_weight": 0} if "generator_loss" in names else {}
    module, own = kind(data, optimizer=partial(torch.optim.SGD, lr=1), **keys), trainer(3)
    start = weights(module)
    own.fit(module, data)
    assert {type(optimiser) for optimiser in own.optimizers} == {torch.optim.SGD}
    torch.testing.assert_close(weights(module), start)


class Classifier(nn.Linear):
    def forward(self, features, views):
        return super().forward(features)


class Autoregressive(nn.Module):
    def __init__(self, sizes):
        super().__init__()
        self.heads = nn.ModuleList(
            nn.Linear(sizes["inputs"] + k, sizes["classes"]) for k in range(sizes["children"])
        )

    def forward(self, features, parents, views, children):
        return torch.stack(
            [head(torch.cat([features, children[:, :k]], 1)) for k, head in enumerate(self.heads)], 2
        )


class SmallGenerator(BaseGenerator):
    def __init__(self):
        super().__init__(ndim=2, latent=3, stride=2, overlap=4)
        self.layers = nn.Sequential(nn.ConvTranspose2d(3, 4, 4, 2, 2), nn.BatchNorm2d(4), nn.Conv2d(4, 2, 3))

    def forward(self, field):
        return self.layers(field)


class SubPixel(nn.Conv2d):
    def forward(self, low):
        return functional.pixel_shuffle(super().forward(low[:, None]), 2)[:, 0]


OWN_NETWORKS = {
    SSAEModule: lambda data: {
        "network": Classifier(data.events.sizes["inputs"], data.events.sizes["patterns"])
    },
    PyramidLevelModule: lambda data: {"network": Autoregressive(data.events.sizes)},
    DCGANModule: lambda data: {
        "generator": SmallGenerator(),
        "discriminators": [nn.Sequential(nn.Flatten(), nn.Linear(2 * 16 * 16, 1), nn.Flatten(0))],
    },
    LSSRModule: lambda data: {"network": SubPixel(1, 4, 3, padding=1)},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OWN_NETWORKS, ids=lambda kind: kind.__name__)
def test_a_network_of_ones_own_trains_samples_and_saves(kind):
    make_data, keys = CASES[kind]
    data, trained, blank = make_data(), [], {}
    for each in datamodules(data):
        module, own = (
            kind(each, **OWN_NETWORKS[kind](each), **keys | {"learning_rate": 0.05}),
            trainer(150 if kind is not DCGANModule else 5),
        )
        own.fit(module, each)
        trained.append(
            kind.load_from_checkpoint(own.checkpoint_callback.best_model_path, **OWN_NETWORKS[kind](each))
        )
        name, network = next(iter(OWN_NETWORKS[kind](each).items()))
        blank[name if each is data else each.name] = network
    model = model_of(trained, data)
    model.save("model.safetensors")
    assert np.array_equal(drawn(recon.load_model("model.safetensors", blank)), drawn(model))
    with pytest.raises(recon.ReconError, match=f"networks=.*'{next(iter(blank))}'"):
        recon.load_model("model.safetensors")
    if kind is not DCGANModule:  # Noise of this fraction changes phase at 42 % of its steps.
        assert 0 < np.mean(np.diff(drawn(model)) != 0) < 0.25


@pytest.mark.parametrize("kind", [SSAEModule, PyramidLevelModule])
def test_the_default_network_draws_alike_as_ones_own(kind):
    """A subclass is sampled through its `forward`, and the class itself by the compiled kernels."""
    make_data, keys = CASES[kind]
    trained = []
    for each in make_data():
        trained.append(kind(each, **keys))
        trainer(60).fit(trained[-1], each)
    wanted = drawn(to_model(trained, make_data(calibration_rounds=0)))
    for module in trained:
        module.network.__class__ = type("Own", (type(module.network),), {})
    model = to_model(trained, make_data(calibration_rounds=0))
    assert len(model.networks) == len(trained)
    assert np.mean(drawn(model) == wanted) > 0.99


def test_pretraining_goes_layer_by_layer():
    (data,), network = CASES[SSAEModule][0](), None
    for depth, stage in enumerate(["autoencoder_0", "autoencoder_1", "softmax"]):
        module = SSAEModule(data, network, stage=stage, hidden=[6, 4])
        before, network = [weights(layer) for layer in module.network.layers], module.network
        trainer(3).fit(module, data)
        moved = [
            not torch.equal(weights(layer), old) for layer, old in zip(network.layers, before, strict=True)
        ]
        assert moved == [k == depth for k in range(3)]


def test_modules_that_do_not_suit_the_data_are_refused():
    levels = PyramidLevels(IMAGE, levels=2)
    trained = [PyramidLevelModule(data, width=4) for data in levels]
    for words, wrong in {
        "one for each": lambda: to_model(trained[1:], levels),
        "other levels": lambda: to_model(trained, PyramidLevels(blobs((64, 64), (0.2, 0.2)), levels=2)),
        "It got list and NoneType": lambda: to_model(trained),
        "slices=True": lambda: SliceGANModule(PatchDataModule(IMAGE)),
        "no curves": lambda: to_model(DCGANModule(PatchDataModule(IMAGE), **GAN)).sample(refine="anneal"),
    }.items():
        with pytest.raises(recon.ReconError, match=words):
            wrong()


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("SSAEModule", "ssae"),
        ("PyramidLevelModule", "pyramid"),
        ("GANModule", "dcgan"),
        ("LSSRModule", "lssr"),
    ],
)
def test_the_visible_defaults_are_the_configs(kind, method):
    keys, arguments = config.preset("method", method), inspect.signature(getattr(modules, kind)).parameters
    shared = keys.keys() & arguments.keys()
    assert len(shared) > 4
    np.testing.assert_equal(
        {key: arguments[key].default for key in shared}, {key: keys[key] for key in shared}
    )


@every_module
def test_a_batch_depends_on_the_seed_and_the_step_but_not_on_the_workers(kind):
    def batches(steps, epochs, **options):
        data = datamodules(CASES[kind][0](**options))[0]
        data.steps_per_epoch, loader = steps, data.train_dataloader()
        assert isinstance(loader, torch.utils.data.DataLoader)
        firsts = (batch[0] for _ in range(epochs) for batch in loader)
        return [(first[0] if isinstance(first, list) else first).numpy().tobytes() for first in firsts]

    assert batches(6, 1) == batches(3, 2, num_workers=2)
    assert len({*batches(6, 1), *batches(6, 1, seed=1)}) == 12
