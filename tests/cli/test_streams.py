"""Closed pipes, and terminals with few letters."""

import json
import os
import subprocess
import sys

import pytest

import recon
from recon.training.wandb_tracker import has_key
from tests.shapes import blobs


@pytest.mark.parametrize(
    "words",
    [
        ["--help"],
        ["describe", "rock.tif", "out=o"],
        pytest.param(["describe", "rock.tif", "-m", "max_lag=3,4", "out=o"], marks=pytest.mark.slow),
    ],
    ids=["help", "job", "sweep"],
)
def test_a_closed_pipe_shows_nothing_and_loses_nothing(tmp_path, words):
    recon.write(tmp_path / "rock.tif", blobs((32, 32)))
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "recon", *words, "device=cpu"]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    statuses = [
        json.loads(file.with_name("run.json").read_text())["status"] for file in tmp_path.rglob("report.html")
    ]
    assert statuses == ["complete"] * (("out=o" in words) + ("-m" in words))


def test_help_prints_on_an_ascii_terminal():
    command = [sys.executable, "-m", "recon", "describe", "--help"]
    assert b"in ?m" in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})


@pytest.mark.parametrize("name", [".netrc", "_netrc"])
def test_a_wandb_login_is_found_under_either_name(tmp_path, monkeypatch, name):
    for variable in ("WANDB_API_KEY", "NETRC"):
        monkeypatch.delenv(variable, raising=False)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert not has_key()
    (tmp_path / name).write_text("machine api.wandb.ai\n  login user\n  password 0000\n")
    assert has_key()
