"""Several processes, interruptions, launchers, dashboards and experiment trees."""

import csv
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from recon.conf import choices

import recon
from recon import config
from recon.data import SeededDataModule
from recon.image.resampling import block_means
from recon.training import FitContext, fit_module
from recon.training.tracking import Tracker
from tests.methods.tiny import tiny_words
from tests.shapes import blobs, particles


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    recon.write(tmp_path / "rock.tif", particles((64, 64)))
    recon.write(tmp_path / "low.tif", block_means(particles((64, 64), 1), 4))


class Noise(SeededDataModule):
    def training_batch(self, rng):
        return torch.tensor(rng.normal(3, 1, 4))

    def validation_batch(self):
        return torch.zeros(4)


class Line(LightningModule):
    """Fits one number to noise, and notes what each rank saw."""

    def __init__(self, folder, stop_at=None):
        super().__init__()
        self.weight, self.folder, self.stop_at = (torch.nn.Parameter(torch.zeros(())), folder, stop_at)

    def training_step(self, batch):
        if self.global_step == self.stop_at:
            raise KeyboardInterrupt
        self.log("rank", float(self.global_rank), sync_dist=True)
        with open(self.folder / f"rank{self.global_rank}", "a") as file:
            print(self.global_step, batch[0].item(), self.weight.item(), file=file)
        return (batch - self.weight).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam([self.weight], 0.1)


def context(checkpoints=None, **keys):
    return FitContext(0, "cpu", config.compose(keys).trainer, Tracker(), checkpoints)


def train(line, context):
    fit_module(line, Noise("line"), context, 30, validate_every=1)


def test_a_resumed_stage_ends_exactly_where_an_unbroken_one_does(tmp_path):
    train(whole := Line(tmp_path), context())
    place = context(str(tmp_path / "c"), **{"trainer.checkpoint_seconds": 1e-6})
    (tmp_path / "rank0").unlink()
    with pytest.raises(KeyboardInterrupt):
        train(Line(tmp_path, stop_at=17), place)
    train(resumed := Line(tmp_path), place)
    assert resumed.weight.item() == whole.weight.item()
    assert np.loadtxt(tmp_path / "rank0")[:, 0].tolist() == list(range(30))


def test_nothing_in_a_checkpoint_is_executed(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "line.ckpt").write_bytes(pickle.dumps(Trap(), protocol=2))
    with pytest.raises(recon.ReconError, match="damaged"):
        train(Line(tmp_path), context(str(tmp_path)))
    assert not (tmp_path / "sprung").exists()


@pytest.mark.slow
def test_ranks_see_different_batches_and_end_with_equal_weights(tmp_path):
    train(stage := Line(tmp_path), place := context(trainer="ddp_cpu"))
    first, second = (np.loadtxt(tmp_path / f"rank{rank}") for rank in range(2))
    assert (first[:, 1] != second[:, 1]).all()
    assert (first[:, 2] == second[:, 2]).all()
    assert stage.weight.item() > 2
    assert [value for _, value in place.tracker.history["line/rank"]] == [0.5] * 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["fit", "rock.tif", *tiny_words("pyramid"), "method.levels=1"],
        ["fit", "rock.tif", *tiny_words("ssae"), "method.hidden=[8]"],
        ["fit", "rock.tif", *tiny_words("dcgan")],
        ["upscale", "low.tif", "rock.tif", *tiny_words("lssr")],
    ],
    ids=["pyramid", "ssae", "dcgan", "lssr"],
)
def test_every_trained_method_runs_on_two_processes_inside_a_sweep(cli, words):
    assert cli(*words, "trainer=ddp_cpu", "seed=3", "-m", "out=o")[0] == 0
    assert cli(*words, "seed=3", "out=single")[0] == 0
    assert sorted(path.name for path in Path("o").iterdir()) == [
        "0",
        "run.json",
        "summary.csv",
        "summary.html",
    ]
    two, one = (recon.load_model(f"{folder}/model.safetensors").arrays for folder in ("o/0", "single"))
    assert two.keys() == one.keys()
    assert any(not np.array_equal(two[name], one[name]) for name in one)


@pytest.mark.slow
def test_two_nodes_on_loopback_write_one_result(cli):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    words = ["run", "rock.tif", *tiny_words("pyramid"), "n=1"]
    spread = ["trainer=ddp_cpu", "trainer.num_nodes=2", "trainer.devices=1", "out=o"]
    nodes = [
        subprocess.Popen(
            [*launch, f"--master-port={port}", f"--node-rank={k}", "-m", "recon", *words, *spread]
        )
        for k in range(2)
    ]
    assert [node.wait(300) for node in nodes] == [0, 0]
    assert json.loads(Path("o/run.json").read_text())["status"] == "complete"
    assert not Path("o/checkpoints").exists()
    assert cli(*words, "out=single")[0] == 0
    two, one = (recon.load_model(f"{folder}/model.safetensors").arrays for folder in ("o", "single"))
    assert not np.array_equal(two["split_0/entry"], one["split_0/entry"])


@pytest.mark.parametrize("method", ["pyramid", "ssae", "dcgan"])
def test_mixed_precision(cli, method):
    assert cli("fit", "rock.tif", *tiny_words(method), "trainer.precision=bf16-mixed", "out=a")[0] == 0
    assert len(recon.load_model("a/model.safetensors").sample(1)[0].values) == 2


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT"])
@pytest.mark.skipif(os.name != "posix", reason="sends signals")
def test_a_fit_that_is_killed_resumes_to_the_same_model(cli, how):
    how = getattr(signal, how)
    words = ["fit", "rock.tif", *tiny_words("ssae"), "method.steps=800", "trainer.checkpoint_seconds=0.1"]
    job = subprocess.Popen(
        [sys.executable, "-m", "recon", *words, "out=a"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())},  # It orders the sums.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # Background shells ignore it.
    )
    while job.poll() is None and not list(Path().glob("a/checkpoints/*/*fine_tuning.ckpt")):
        time.sleep(0.02)
    job.send_signal(how)
    assert "Traceback" not in job.communicate()[1]
    assert job.returncode == (-9 if how == signal.SIGKILL else 130)
    assert "resume=true" in cli(*words, "out=a")[1]
    assert "Resuming level_0_fine_tuning from step" in cli(*words, "out=a", "resume=true")[1]
    assert not Path("a/checkpoints").exists()
    assert cli(*words, "out=b")[0] == 0
    resumed, whole = (recon.load_model(f"{folder}/model.safetensors").arrays for folder in "ab")
    np.testing.assert_equal(resumed, whole)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_an_ensemble_split_across_launched_jobs_is_the_same_ensemble(cli, launcher):
    assert (
        cli("fit", "rock.tif", "method=grf", "out=m")[0]
        == cli("sample", "m/model.safetensors", "out=whole")[0]
        == 0
    )
    assert (
        cli("sample", "m/model.safetensors", "-m", "first=0,2", "n=2", f"hydra/launcher={launcher}", "out=o")[
            0
        ]
        == 0
    )
    for k in range(4):
        assert (
            Path(f"o/{k // 2}/samples/sample_00{k}.tif").read_bytes()
            == Path(f"whole/samples/sample_00{k}.tif").read_bytes()
        )


@pytest.mark.slow
def test_a_launcher_that_a_preset_chooses_keeps_its_job_folders_in_the_output(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/ours.yaml").write_text(
        "# @package _global_\ndefaults: [override /hydra/launcher: submitit_local]\nhydra: {mode: MULTIRUN}"
    )
    assert cli("transport", "rock.tif", "--config-dir", "mine", "experiment=ours", "out=o")[0] == 0
    assert list(Path("o/.launcher").rglob("*_log.out"))
    assert Path("o/summary.csv").exists()


@pytest.mark.slow
def test_optuna_minimises_the_score(cli, blank_plots):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=0"]
    status, said = cli("run", "rock.tif", "-m", *search, "method=grf", "method.lags=range(2,30)", "out=o")
    with open("o/summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    best = min(rows, key=lambda row: float(row["score"]))
    assert (status, len(rows)) == (0, 4)
    assert f"Job {best['job']} has the least score" in said


@pytest.mark.slow
def test_wandb_logs_one_offline_run_for_each_job(cli, monkeypatch, tmp_path):
    for name in ("WANDB_API_KEY", "WANDB_MODE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "NETRC", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    status, said = cli(
        "run", "rock.tif", *tiny_words("anneal"), "n=1", "logger=wandb", "-m", "seed=0,1", "out=sweep_a"
    )
    assert (status, said.count("wandb sync")) == (0, 2)
    for job in "01":
        (log,) = Path("sweep_a", job, "wandb").glob("offline-run-*/run-*.wandb")
        content = log.read_bytes()
        for text in (
            b"sweep_a",
            b"lineal_path",
            b"energy/sample_000",
            b"error/s2",
            b"sample/slice",
            b"curves",
            b"model.safetensors",
        ):
            assert text in content


def test_an_experiment_in_the_custom_folder(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/quick.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /method: grf\nn: 1\nshape: 20\n"
    )
    assert cli("run", "rock.tif", "--config-dir", "mine", "experiment=quick", "out=a")[0] == 0
    assert json.loads(Path("a/run.json").read_text())["method"] == "grf"
    assert recon.read("a/samples/sample_000.tif").shape == (20, 20)


@pytest.mark.parametrize("group", ["method", "trainer", "logger", "callbacks", "experiment"])
def test_every_config_composes(cli, group):
    for name in choices(group):
        assert cli("run", f"{group}={name}", "--cfg", "job")[0] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::recon.ReconWarning")
@pytest.mark.parametrize("name", [name for name in choices("experiment") if "/" in name])
def test_every_study_runs_at_a_tiny_size(cli, name, blank_plots):
    recon.write("cube.tif", blobs((20, 20, 20)))
    family = name.partition("/")[0]
    small = {
        "ssae": [
            "run",
            "cube.tif" if "template" in name else "rock.tif",
            "method.calibration_rounds=1",
            "n=1",
        ],
        "anneal": ["run", "rock.tif", "method.trials=300", "n=1"],
        "clusters": ["run", "rock.tif", "n=1", "trainer.max_steps=10"],
        "lssr": [
            "upscale",
            "low.tif",
            "example:section",
            "method.pairs=300",
            "method.rounds=1",
            "method.steps=1",
        ],
    }[family]
    steps = ["method.steps=10"] * (family == "ssae" and "tree" not in name)
    assert cli(*small, *steps, f"experiment={name}", "out=o")[0] == 0
    with open("o/summary.csv") as file:
        assert len(list(csv.DictReader(file))) > 1
