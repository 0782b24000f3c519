"""The manual's commands and snippets run, at a tiny size."""

import doctest
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import recon
from recon import config
from recon.image.resampling import block_means
from tests.methods.tiny import OWN, TINY
from tests.shapes import blobs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::recon.ReconWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=lambda p: p.stem)
def test_the_examples_run(page, cli, monkeypatch):
    scan = blobs((48, 48, 48), (0.4,), 2) * 255
    for name, image in {"scan.tif": scan, "slice.png": scan[0], "coarse.tif": block_means(scan, 4)}.items():
        recon.write(name, image)
    checked = config.checked

    def shrunk(kind, values, prefix=""):
        """Tiny settings for whichever method is asked for."""
        own = OWN["dcgan"] if "latent" in values else OWN["lssr"] if "atoms" in values else {}
        small = {key: value for key, value in (TINY | own).items() if key in values and prefix}
        return checked(kind, values | small, prefix)

    monkeypatch.setattr(config, "checked", shrunk)
    for line in "".join(blocks(page, "console")).splitlines():
        program, *words = shlex.split(re.sub(r"shape=\d{3}\b", "shape=24", line))
        if program.endswith("recon"):
            status, said = cli(*words)
            assert status == 0, said
    for code in blocks(page, "python"):
        exec(code, {})


@pytest.mark.slow
def test_a_method_added_by_following_the_manual_passes_the_contract(tmp_path):
    for name in ("recon", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copytree(ROOT / "conf", tmp_path / "recon/conf")
    page, package = ROOT / "docs/developing.md", tmp_path / "recon/methods/shuffle"
    package.mkdir()
    (tmp_path / "recon/conf/method/shuffle.yaml").write_text(blocks(page, "yaml")[0])
    for name in ("__init__.py", "model.py"):
        (package / name).write_text(blocks(page, f'python title="{name}"')[0])
    command = [sys.executable, "-m", "pytest", "tests/methods/test_contract.py", "-k", "shuffle", "-q"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=environment)
    assert (done.returncode, "5 passed" in done.stdout) == (0, True), done.stdout


def test_the_config_reference_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    assert (ROOT / "docs/config.md").read_text() == import_module("manual").reference()


def test_every_link_leads_to_a_file():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_docstrings_examples():
    modules = (import_module(found.name) for found in pkgutil.walk_packages(recon.__path__, "recon."))
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert (failed, attempted > 5) == (0, True)
