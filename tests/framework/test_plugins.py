"""Methods from outside the package."""

import csv
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import recon
from recon.methods import Settings
from tests.shapes import blobs

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/add_a_method.py"
PROJECT = """
[project]
name = "recon-patchwork"
version = "1"
[project.entry-points."recon.methods"]
patchwork = "patchwork.method:Patchwork"
plain = "patchwork.method:Patchwork"
broken = "patchwork.missing:Nothing"
[tool.setuptools]
packages = ["patchwork"]
package-data = { "*" = ["conf/method/*.yaml"] }
"""


@pytest.fixture
def patchwork(no_plugins):
    return runpy.run_path(EXAMPLE)["Patchwork"]


def test_a_registered_method_fits_saves_refines_and_runs_from_the_command_line(patchwork, cli):
    recon.register_method("patchwork", patchwork)
    recon.register_method("patchwork", patchwork, {"block": 8})  # A notebook's cell, run again.
    recon.write("rock.tif", blobs((40, 40)))
    assert cli("run", "rock.tif", "method=patchwork", "n=1", "out=a")[0] == 0
    model = recon.load_model("a/model.safetensors")
    assert (type(model), model.settings.block) == (patchwork, 8)
    with pytest.raises(recon.ReconError, match=r"cannot make periodic samples\. Use method=anneal"):
        model.sample(periodic=True)
    with pytest.raises(recon.ReconError, match="greater than 0"):
        recon.fit("rock.tif", "patchwork", block=0)


def test_what_cannot_be_registered_is_refused(patchwork):
    required = type("Required", (Settings,), {"__annotations__": {"size": int}})
    for words, name, method in [
        ("built-in", "pyramid", patchwork),
        ("plain word", "a/b", patchwork),
        ("subclass of recon.Model", "mine", dict),
        ("draw and learn", "mine", recon.Model),
        ("size has no default", "mine", type("Mine", (patchwork,), {"Settings": required})),
    ]:
        with pytest.raises(recon.ReconError, match=words):
            recon.register_method(name, method)


@pytest.mark.slow
def test_an_installed_package_is_found_with_its_config_and_swept(tmp_path):
    package = tmp_path / "source/patchwork"
    (package / "conf/method").mkdir(parents=True)
    (package / "__init__.py").touch()
    shutil.copy(EXAMPLE, package / "method.py")
    (package / "conf/method/patchwork.yaml").write_text("block: 5\n")
    (package.parent / "pyproject.toml").write_text(PROJECT)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--target", "site", "./source"], cwd=tmp_path, check=True
    )
    recon.write(tmp_path / "rock.tif", blobs((40, 40)))

    def run(*words):
        variables = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, "-m", "recon", *words]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    assert "patchwork" in run("run", "--help")[1]
    assert "block: 5" in run("run", "method=patchwork", "--cfg", "job")[1]
    assert "block: 16" in run("run", "method=plain", "--cfg", "job")[1]
    status, said = run(
        "run", "rock.tif", "-m", "method=patchwork", "method.block=1,20", "hydra/launcher=joblib", "out=o"
    )
    assert status == 0, said
    with open(tmp_path / "o/summary.csv") as file:
        scores = {row["method.block"]: float(row["score"]) for row in csv.DictReader(file)}
    assert scores["20"] < scores["1"] / 2
    assert run("sample", "o/1/model.safetensors", "out=more")[0] == 0
    status, said = run("run", "rock.tif", "method=broken")
    assert (status, "cannot be loaded" in said, "Traceback" in said) == (2, True, False)
