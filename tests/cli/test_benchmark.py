"""`recon benchmark`"""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import recon
from recon.image import suite
from recon.methods.fit_spec import FitSpec
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
WORDS = ("benchmark", "rock.tif", "n=1", "method.lags=4")


def rows_in(folder):
    """Without the times."""
    with open(f"{folder}/benchmark.csv", encoding="utf-8") as file:
        return [
            {key: value for key, value in row.items() if "seconds" not in key} for row in csv.DictReader(file)
        ]


@pytest.fixture
def fits(cli, monkeypatch):
    """The seed of each fit that is made."""
    recon.write("rock.tif", blobs((64, 128)))
    made, learnt = [], FitSpec.learnt
    monkeypatch.setattr(FitSpec, "learnt", lambda spec, c: made.append(c.seed) or learnt(spec, c))
    return made


class Copier(recon.Model):
    @classmethod
    def learn(cls, data, settings, context):
        return {"image": data.images[0]}

    def draw(self, spec, index):
        return self.arrays["image"]


def test_a_model_sees_one_half_and_is_judged_by_the_other(no_plugins):
    image = np.hstack([blobs((96, 96), (0.8,)), blobs((96, 96), (0.7,), seed=1)])
    found = recon.benchmark(image, [Copier, "grf"], seeds=2, n=1, phase=1)
    assert [row["fraction_error"] for row in found.rows] == pytest.approx([100 / 3] * 4, abs=0.1)
    assert [row["copy_score"] > 0.99 for row in found.rows] == [True, True, False, False]
    (table,) = found.summaries().values()
    assert [row[3] for row in table.rows] == ["33.3", "33.3±0.0?", "33.3±0.0†"]


def test_more_seeds_and_methods_are_added_with_no_fit_repeated(cli, fits):
    status, said = cli(*WORDS, "methods=[grf]", "seeds=1", "out=a")
    assert status == 0, said
    assert "earlier result" in cli(*WORDS, "methods=[grf]", "seeds=1", "out=a")[1]
    assert "cannot be resumed" in cli(*WORDS, "methods=[grf]", "shape=32", "out=a", "resume=true")[1]
    more = ("methods=[grf,{name:grf,lags:8}]", "seeds=2")
    assert cli(*WORDS, *more, "out=a", "resume=true")[0] == 0
    assert fits == [0, 1, 0, 1]
    recon.benchmark("rock.tif", ["grf", {"name": "grf", "lags": 8}], seeds=2, n=1, lags=4, out="b")
    assert rows_in("a") == rows_in("b")
    assert [row["method"] for row in rows_in("a")] == ["grf", "grf", "grf lags=8", "grf lags=8"]
    assert cli("benchmark", "b/config.yaml", "out=again")[0] == 0
    assert rows_in("again") == rows_in("b")
    assert cli(*WORDS, "methods=[grf]", "seeds=1", "seed=5", "out=a", "overwrite=true")[0] == 0
    assert [row["seed"] for row in rows_in("a")] == ["5"]


def test_the_three_tasks_and_a_method_that_refuses(cli):
    recon.write("=rock.tif", blobs((32, 32, 64), (0.3, 0.6)))
    keys = ("n=1", "seeds=1", "factor=2", "tasks=[generation,slices,upscaling]", "phase=0", "out=a")
    status, said = cli("benchmark", "=rock.tif", "methods=[grf,mps,clusters]", "method.lags=4", *keys)
    assert status == 0, said
    rows = rows_in("a")
    assert [(row["task"], row["method"], row["status"]) for row in rows] == [
        ("generation", "grf", "ok"),
        ("slices", "grf", "ok"),
        ("upscaling", "mps", "ok"),
        ("generation", "clusters", "refused"),
    ]
    assert (rows[0]["material"], "more than two phases" in rows[3]["error"]) == ("'=rock", True)
    assert float(rows[2]["tortuosity_error"]) < float(rows[1]["tortuosity_error"])
    assert Path("a/benchmark.html").read_text("utf-8").count("data:image/png") >= 6


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["methods=[grf,pyramd]"], "Did you mean 'pyramid'"),
        (["methods=[grf,{name:pyramid,steps:0}]"], "method.steps=0 is not valid"),
        (["methods=[grf]", "method.quality=draft"], "None of these methods has"),
        (["methods=[grf,grf]"], "twice"),
        (["methods=[grf,tree]", "tasks=[slices]"], "none of those tasks"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(cli, fits, words, cause):
    status, said = cli("benchmark", "rock.tif", *words)
    assert (status, cause in said, fits) == (2, True, []), said


@pytest.mark.slow
def test_the_suite_changes_only_with_its_version():
    walls = {name: np.count_nonzero(np.diff(make(), axis=0)) for name, make in suite.MATERIALS.items()}
    wanted = {"grains": 125282, "fibres": 137669, "foam": 81990, "layers": 252053, "three_phases": 203603}
    assert (suite.VERSION, walls) == (2, pytest.approx(wanted, rel=1e-3))


@pytest.mark.slow
def test_killed_and_resumed_it_gives_the_same_table(cli):
    recon.write("rock.tif", blobs((64, 128)))
    words = [*WORDS, "methods=[grf,pyramid]", "method.steps=20", "seeds=2"]
    last = Path("a/generation/rock/pyramid/seed_0/model.safetensors")
    with subprocess.Popen([sys.executable, "-m", "recon", *words, "out=a"], stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not last.exists():
            time.sleep(0.02)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    fitted = {file: file.stat().st_mtime_ns for file in Path("a").rglob("model.safetensors")}
    assert cli(*words, "out=a", "resume=true")[0] == cli(*words, "out=b")[0] == 0
    assert rows_in("a") == rows_in("b")
    assert (len(fitted), {file: file.stat().st_mtime_ns for file in fitted}) == (3, fitted)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_an_own_method_enters_on_a_launcher_and_wandb_gets_the_table(cli, launcher):
    shutil.copy(Path(__file__).parents[2] / "examples/diffusion.py", ".")
    recon.write("rock.tif", blobs((64, 128)))
    words = [
        *WORDS,
        "methods=[grf,diffusion:Diffusion]",
        "method.steps=2",
        "seeds=1",
        f"hydra/launcher={launcher}",
    ]
    command = [
        Path(sys.executable).with_name("recon"),
        *words,
        "logger=wandb",
        "logger.mode=offline",
        "out=a",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [row["status"] for row in rows_in("a")] == ["ok", "ok"]
    (table,) = Path("a").rglob("benchmark*.table.json")
    assert [row[2] for row in json.loads(table.read_text())["data"]] == ["grf", "diffusion:Diffusion"]
