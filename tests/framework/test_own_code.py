"""A method, or a part of a built-in one, from a file in the working folder."""

import csv
import json
import random
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import recon
from recon import config
from recon.data import PatchDataModule
from recon.image.resampling import block_means
from recon.training import FitContext, fit_module
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
EXAMPLE = Path(__file__).parents[2] / "examples/diffusion.py"
DIFFUSION = ["method=diffusion:Diffusion", "method.steps=40", "method.width=4"]
PARTS = """
import pathlib, torch
from recon.modules import BaseGenerator
pathlib.Path("imported").touch()

class flow(torch.nn.Conv2d):
    def __init__(self, inputs, outputs, side):
        super().__init__(inputs, outputs, side, padding="same")
    def forward(self, x, times):
        return super().forward(x)

class ssae(torch.nn.Linear):
    def __init__(self, inputs, patterns, side):
        super().__init__(inputs, patterns)
    def forward(self, features, views):
        return super().forward(features)

class pyramid(torch.nn.Linear):
    def __init__(self, inputs, classes, children, side):
        super().__init__(inputs, classes * children)
    def forward(self, features, parents, views, children):
        return super().forward(features).view(len(features), -1, children.shape[1])

class dcgan(BaseGenerator):
    def __init__(self, channels, side):
        super().__init__(ndim=2, latent=4, stride=2, overlap=2)
        self.layer = torch.nn.ConvTranspose2d(4, channels, kernel_size=4, stride=2, padding=2)
    def forward(self, field):
        return self.layer(field)

class lssr(torch.nn.ConvTranspose2d):
    def __init__(self, factor):
        super().__init__(1, 1, factor, factor)
    def forward(self, low):
        return super().forward(low[:, None])[:, 0]

def constant(prediction, target, value):
    return 0 * prediction.sum(1) + value
"""


@pytest.fixture
def own(cli, no_plugins, monkeypatch):
    """As `cli`, in a folder with the user's files. Each command forgets them, as a new process would."""
    shutil.copy(EXAMPLE, ".")
    Path("my_parts.py").write_text(PARTS)
    recon.write("rock.tif", blobs((64, 64), (0.5,)))
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def forget():
        recon.plugins.adopted.clear()
        Path("imported").unlink(missing_ok=True)
        for name in ("diffusion", "my_parts"):
            sys.modules.pop(name, None)

    yield lambda *words: forget() or cli(*words)
    forget()


def sample_in(folder, number=0):
    return Path(folder, f"samples/sample_{number:03}.tif").read_bytes()


def test_the_example_is_short():
    assert len(EXAMPLE.read_text().splitlines()) < 60


def test_the_same_seed_gives_the_same_bytes_and_leaves_the_callers_generators_alone(own):
    for out, seed in ("a", 1), ("b", 1), ("c", 2):
        torch.rand(1)
        before = torch.get_rng_state(), random.getstate()
        assert own("run", "rock.tif", *DIFFUSION, "n=2", f"seed={seed}", f"out={out}")[0] == 0
        assert torch.equal(before[0], torch.get_rng_state())
        assert before[1] == random.getstate()
    models = [Path(out, "model.safetensors").read_bytes() for out in "abc"]
    assert models[0] == models[1] != models[2]
    assert sample_in("a") == sample_in("b") != sample_in("a", 1)
    words = ("sample", "a/model.safetensors", DIFFUSION[0], "seed=1", "first=1", "n=1", "out=d")
    status, said = own(*words)
    assert (status, "no effect" in said) == (0, False)
    assert sample_in("d", 1) == sample_in("a", 1)
    with open("a/log.csv") as file:
        assert [row["name"] for row in csv.DictReader(file)].count("Denoiser/loss") == 40
    assert own("run", "a/config.yaml", "out=e")[0] == 0
    assert sample_in("e") == sample_in("a")


def test_a_model_file_imports_nothing(own):
    own("fit", "rock.tif", *DIFFUSION, "out=a")
    status, said = own("sample", "a/model.safetensors")
    assert (status, "method=diffusion:Diffusion" in said, "diffusion" in sys.modules) == (2, True, False)
    shutil.copy(EXAMPLE, "renamed.py")
    model = recon.load_model("a/model.safetensors", method="renamed:Diffusion")
    assert set(model.arrays) == set(sys.modules["renamed"].Denoiser(model.material, 4).state_dict())
    assert model.sample(1, 32, refine="anneal")[0].shape == (32, 32)
    assert type(recon.fit("rock.tif", type(model), steps=1)) is type(model)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["method=missing:Nothing"], "cannot be imported"),
        (["method=diffusion:Denoiser"], "subclass of recon.Model"),
        ([*DIFFUSION, "method.widht=2"], "method.width"),
        (["method=grf", "method.loss._target_=torch.nn.L1Loss"], "has no loss"),
        (["method.loss.reduction=none"], "_target_"),
        (["method.optimizer._target_=torch.optim.SGD", "method.optimizer.speed=1"], "speed"),
    ],
)
def test_mistakes_are_named(own, words, cause):
    status, said = own("fit", "rock.tif", *words)
    assert (status, cause in said) == (2, True), said


@pytest.mark.parametrize(
    "words", [DIFFUSION, ["method=flow", "method.steps=25", "method.width=4", "method.guidance=1"]]
)
def test_a_sweep_over_a_sampling_key_fits_once_and_gives_what_single_runs_do(own, words):
    words = ("run", "rock.tif", *words, "n=1", "shape=32")
    assert own(*words, "-m", "method.sampling_steps=2,5", "out=swept")[0] == 0
    fitted = ["train" in json.loads(Path(f"swept/{k}/run.json").read_text())["seconds"] for k in (0, 1)]
    assert fitted == [True, False]
    assert own(*words, "method.sampling_steps=5", "out=alone")[0] == 0
    assert sample_in("alone") == sample_in("swept/1") != sample_in("swept/0")
    assert not Path("swept/.launcher").exists()


@pytest.mark.parametrize("method", ["flow", "ssae", "pyramid", "dcgan"])
def test_the_config_replaces_a_network(own, method):
    network = [f"method.network._target_=my_parts.{method}", "method.network.side=3"]
    status, said = own("run", "rock.tif", *tiny_words(method), *network, "n=1", "shape=32", "out=a")
    assert status == 0, said
    status, said = own("sample", "a/model.safetensors")
    assert (status, "method.network" in said, Path("imported").exists()) == (2, True, False)
    status, said = own("sample", "a/model.safetensors", *network, "n=1", "shape=32", "out=b")
    assert (status, "no effect" in said) == (0, False), said
    assert sample_in("a") == sample_in("b")


def test_the_config_replaces_an_upscalers_network(own):
    recon.write("coarse.tif", block_means(np.asarray(recon.read("rock.tif"), np.float32), 2))
    network = "method.network._target_=my_parts.lssr"
    status, said = own("upscale", "coarse.tif", "rock.tif", "factor=2", *tiny_words("lssr"), network, "out=a")
    assert status == 0, said
    assert own("upscale", "coarse.tif", "a/model.safetensors")[0] == 2
    status, said = own("upscale", "coarse.tif", "a/model.safetensors", network, "out=b")
    assert (status, "no effect" in said) == (0, False), said
    assert Path("a/upscaled.tif").read_bytes() == Path("b/upscaled.tif").read_bytes()


def test_the_config_replaces_a_loss_and_an_optimiser(own):
    keys = tiny("flow") | {"name": "flow", "guidance": 1}
    recon.fit("rock.tif", keys | {"loss": {"_target_": "my_parts.constant", "value": 7}}, out="a")
    with open("a/log.csv") as file:
        assert {float(row["value"]) for row in csv.DictReader(file)} == {7}
    still = recon.fit("rock.tif", keys | {"optimizer": {"_target_": "torch.optim.SGD", "lr": 0}})
    assert not still.arrays["voxels/network.exit.weight"].any()  # As it starts.
    assert recon.fit("rock.tif", keys).arrays["voxels/network.exit.weight"].any()


class Counting(lightning.LightningModule):
    def __init__(self, optimisers=1):
        super().__init__()
        self.weight, self.optimisers, self.noise = torch.nn.Parameter(torch.ones(1)), optimisers, []
        self.automatic_optimization = optimisers == 1

    def training_step(self, batch):
        self.noise.append(float(torch.rand(1)))
        self.log("loss", loss := self.weight.sum() ** 2, batch_size=1)
        for optimiser in self.optimizers() if self.optimisers > 1 else ():
            optimiser.step()
        return loss

    def configure_optimizers(self):
        return [torch.optim.SGD(self.parameters(), 0.25) for _ in range(self.optimisers)]


@pytest.mark.parametrize("optimisers", [1, 2])
@pytest.mark.parametrize("source", ["module", "argument", "patches"])
def test_an_own_module_gets_all_its_steps_and_each_is_recorded(source, optimisers):
    module, loader = Counting(optimisers), DataLoader(torch.zeros(2, 1))
    module.train_dataloader = lambda: loader
    data = {"module": None, "argument": loader, "patches": PatchDataModule(blobs((32, 32)))}[source]
    context = FitContext.of(config.compose({}))
    fit_module(module, data, context, steps=7)
    steps, losses = zip(*context.tracker.history["Counting/loss"], strict=True)
    assert steps == tuple(range(1, 8))
    assert losses == pytest.approx(0.25 ** np.arange(7) if optimisers == 1 else [1] * 7)
    assert len(set(module.noise)) == 7


def test_two_modules_of_one_class_are_both_trained(tmp_path):
    context, modules = (
        replace(FitContext.of(config.compose({})), checkpoints=tmp_path),
        [Counting(), Counting()],
    )
    for module in modules:
        fit_module(module, DataLoader(torch.zeros(2, 1)), context, steps=3)
    assert len({*modules[0].noise, *modules[1].noise}) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["trainer=ddp_cpu"],
        ["-m", "seed=0,1", "hydra/launcher=joblib"],
        ["-m", "seed=0,1", "hydra/launcher=submitit_local"],
    ],
    ids=["ddp", "joblib", "submitit"],
)
def test_other_processes_find_the_file(own, words):
    command = [Path(sys.executable).with_name("recon"), "run", "rock.tif", *DIFFUSION, "n=1", *words, "out=a"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len([*Path("a").rglob("sample_000.tif")]) == 1 + ("-m" in words)


@pytest.mark.slow
def test_the_example_draws_far_better_than_noise(own, rng):
    found = recon.run("example:section", "diffusion:Diffusion", steps=300, shape=192, max_lag=16)
    noise = rng.permuted(np.asarray(recon.read("example:section")))
    assert (
        found.comparison.errors["surface"] < recon.compare("example:section", [noise]).errors["surface"] / 5
    )


@pytest.mark.gpu
def test_an_own_method_draws_the_same_bytes_again_on_a_gpu(own):
    assert own("fit", "rock.tif", *DIFFUSION, "device=cuda", "out=m")[0] == 0
    for out in "ab":
        assert own("sample", "m/model.safetensors", DIFFUSION[0], "n=2", "device=cuda", f"out={out}")[0] == 0
    assert sample_in("a") == sample_in("b") != sample_in("a", 1)
