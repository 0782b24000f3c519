"""Lightning's parts from the config, and resuming."""

import csv
import inspect
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import recon
from recon import config
from recon.training.callbacks import BestWeights, TolerantEarlyStopping
from tests.methods.tiny import logged, tiny, tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
IMAGE = blobs((48, 48))
SSAE = {"method": "ssae", **tiny("ssae"), "pretrain": False}
COMMANDS = {
    "pyramid": ["fit", "rock.tif", *tiny_words("pyramid"), "method.levels=1", "method.steps=53"],
    "ssae": ["fit", "rock.tif", *tiny_words("ssae"), "method.steps=53"],
    "dcgan": [
        "fit",
        "rock.tif",
        *tiny_words("dcgan"),
        "method.steps=9",
        "method.judge_every=4",
        "method.switch_every=4",
    ],
    "lssr": ["upscale", "low.tif", "rock.tif", "factor=2", *tiny_words("lssr"), "method.steps=53"],
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recon.write("rock.tif", IMAGE)
    recon.write("low.tif", IMAGE[::2, ::2])


class Interrupt(lightning.Callback):
    """Before the given batch of the whole fit, counted over all its stages."""

    left = None

    def on_train_batch_start(self, *_):
        Interrupt.left -= 1
        if Interrupt.left < 0:
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "stops"),
    [("pyramid", [49, 1, 2, 30]), ("ssae", [7, 10, 48]), ("dcgan", [3, 1, 1, 3]), ("lssr", [50, 2])],
)
def test_a_fit_that_is_stopped_around_its_validations_resumes_to_the_same_bytes(cli, method, stops):
    words = [
        *COMMANDS[method],
        "trainer.checkpoint_seconds=1e-9",
        f"callbacks.stop._target_={__name__}.Interrupt",
    ]
    for Interrupt.left in stops:
        assert cli(*words, "out=a", "resume=true")[0] == 130
    Interrupt.left = 10**9
    status, said = cli(*words, "out=a", "resume=true")
    assert (status, "Resuming" in said, cli(*words, "out=b")[0]) == (0, True, 0)
    for name in ("model.safetensors", "log.csv"):
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes()


def test_every_argument_of_the_trainer_has_a_key():
    known = {*config.TRAINER_ARGUMENTS, *config.TrainerOptions.model_fields, "logger", "callbacks"}
    assert inspect.signature(lightning.Trainer).parameters.keys() <= known


@pytest.mark.parametrize("method", ["ssae", "dcgan"])
def test_gradients_are_clipped(method, monkeypatch):
    norms, step = [], torch.optim.Adam.step

    def noting(optimiser, closure=None):
        loss = closure() if closure else None
        gradients = [
            p.grad.norm() for group in optimiser.param_groups for p in group["params"] if p.grad is not None
        ]
        norms.append(float(torch.stack(gradients).norm()))
        step(optimiser)
        return loss

    monkeypatch.setattr(torch.optim.Adam, "step", noting)
    recon.fit(IMAGE, method, **tiny(method), trainer={"gradient_clip_val": 1e-4}, device="cpu")
    assert 0 < max(norms) <= 1.001e-4


@pytest.mark.parametrize(
    ("keys", "steps"),
    [
        ({"max_steps": 7}, [7]),
        ({"max_steps": 60}, [50, 60]),
        ({"val_check_interval": 5}, [5, 10, 12]),
        ({"val_check_interval": 500}, [12]),
        ({"accumulate_grad_batches": 2, "max_steps": 4}, [8]),
        ({"max_time": {"microseconds": 1}}, [1]),
        ({"deterministic": True, "strategy": "ddp"}, [12]),
    ],
)
def test_the_trainers_arguments_decide_when_a_stage_validates_and_ends(keys, steps):
    _, history = logged(IMAGE, SSAE | {"trainer": keys})
    assert [step for step, _ in history["level_0_fine_tuning/held_out_loss"]] == steps
    assert not torch.are_deterministic_algorithms_enabled()


def test_callbacks_from_the_config_run_and_a_stored_config_repeats_them(cli):
    words = [
        *COMMANDS["ssae"],
        "method.pretrain=false",
        "callbacks=[early_stopping,learning_rate,checkpoint]",
    ]
    words += ["callbacks.early_stopping.min_delta=100", "callbacks.early_stopping.patience=2"]
    assert cli(*words, "trainer.val_check_interval=5", "trainer.log_every_n_steps=5", "out=a")[0] == 0
    with open("a/log.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["step"] for row in rows if row["name"].endswith("held_out_loss")] == ["5", "10", "15"]
    assert any("lr-Muon" in row["name"] for row in rows)
    (saved,) = Path("a/lightning/level_0_fine_tuning").rglob("*.ckpt")
    assert recon.modules.SSAEModule.load_from_checkpoint(saved).hparams.hidden == [12, 6]
    assert cli("fit", "a/config.yaml", "out=b")[0] == 0
    assert Path("a/log.csv").read_bytes() == Path("b/log.csv").read_bytes()


def test_recons_own_fits_go_through_the_public_modules():
    seen = []
    note = lightning.pytorch.callbacks.LambdaCallback(
        on_train_start=lambda _, module: seen.append(type(module))
    )
    for method in ("pyramid", "ssae", "dcgan", "slicegan"):
        recon.fit(IMAGE, method, **tiny(method), callbacks=[note])
    recon.fit_upscaler(IMAGE, method="lssr", **tiny("lssr"), callbacks=[note])
    names = ["PyramidLevelModule", "SSAEModule", "DCGANModule", "SliceGANModule", "LSSRModule"]
    assert list(dict.fromkeys(seen)) == [getattr(recon.modules, name) for name in names]


@pytest.mark.parametrize(
    ("word", "hint"),
    [
        ("trainer.gradient_clip=1", "trainer.gradient_clip_val"),
        ("trainer.gradient_clip_val=much", "gradient_clip_val"),
        ("trainer.max_time=soon", "max_time"),
        ("trainer.max_steps=many", "max_steps"),
        ("callbacks=early_stop", "early_stopping"),
        ("callbacks.mine._target_=os.mkdir", "no Lightning callback"),
        ("callbacks.mine._target_=lightning.pytorch.callbacks.EarlyStopping", "monitor"),
    ],
)
def test_a_bad_key_for_lightning_is_a_plain_mistake(cli, word, hint):
    status, said = cli(*COMMANDS["ssae"], word, "out=a")
    assert (status, hint in said, Path("a/model.safetensors").exists()) == (2, True, False)


def test_training_stops_after_the_loss_has_risen_and_keeps_the_last_weights_of_the_plateau():
    scores = [5, 1, 1.009, 1.5, 1.019, 1.021, 1.03, 2, 0]

    class Scripted(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))

        def training_step(self, batch):
            return -self.weight

        def validation_step(self, batch):
            self.log("score", float(scores[self.global_step - 1]), batch_size=1)

        def configure_optimizers(self):
            return torch.optim.SGD([self.weight], 1)

    callbacks = [BestWeights("score", 0.01), TolerantEarlyStopping("score", 3, 0.01)]
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=9, callbacks=callbacks, logger=False, enable_checkpointing=False
    )
    trainer.fit(module := Scripted(), [0], [0])
    assert (trainer.global_step, module.weight.item()) == (8, 5)


def test_tensorboard_reads_what_was_logged(cli):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert cli("run", *COMMANDS["dcgan"][1:], "n=1", "logger=tensorboard", "out=a")[0] == 0
    events = EventAccumulator("a/tensorboard/version_0").Reload()
    with open("a/log.csv") as file:
        wanted = [(int(step), float(value)) for name, step, value in csv.reader(file) if name == "gan/score"]
    assert np.allclose([(event.step, event.value) for event in events.Scalars("gan/score")], wanted)
    assert {"gan/slice", "sample/slice"} <= set(events.Tags()["images"])


@pytest.mark.slow
def test_mlflow_has_one_run_for_each_job(cli, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    import mlflow

    assert cli("run", *COMMANDS["ssae"][1:], "n=1", "logger=mlflow", "-m", "seed=0,1", "out=sweep")[0] == 0
    client = mlflow.MlflowClient("sqlite:///mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("recon").experiment_id])
    assert sorted((run.data.params["seed"], run.info.status) for run in runs) == [
        ("0", "FINISHED"),
        ("1", "FINISHED"),
    ]
    history = client.get_metric_history(runs[0].info.run_id, "level_0_fine_tuning/held_out_loss")
    assert [point.step for point in history] == [50, 53]
    assert "model.safetensors" in [file.path for file in client.list_artifacts(runs[0].info.run_id)]
