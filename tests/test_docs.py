"""The manual's commands and snippets run, at a tiny size."""

import doctest
import pkgutil
import re
import shlex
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
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=lambda p: p.stem)
def test_the_examples_run(page, cli, monkeypatch, no_plugins):
    scan = blobs((48, 48, 48), (0.4,), 2) * 255
    for name, image in {"scan.tif": scan, "slice.png": scan[0], "coarse.tif": block_means(scan, 4)}.items():
        recon.write(name, image)
    checked = config.checked

    def shrunk(kind, values, prefix=""):
        """Tiny settings for whichever method is asked for."""
        own = OWN["dcgan"] if "latent" in values else OWN["lssr"] if "atoms" in values else {}
        own = OWN["patterns"] if "anchoring" in values else own
        small = {key: value for key, value in (TINY | own).items() if key in values and prefix}
        return checked(kind, values | small, prefix)

    monkeypatch.setattr(config, "checked", shrunk)
    for line in "".join(blocks(page, "console")).splitlines():
        program, *words = shlex.split(re.sub(r"shape=\d{3}\b", "shape=24", line))
        if program.endswith("recon"):
            status, said = cli(*words)
            assert status == 0, said
    if page.stem == "framework":  # It sets its own sizes.
        monkeypatch.setattr(config, "checked", checked)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)


def test_the_config_reference_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    assert (ROOT / "docs/config.md").read_text() == import_module("manual").reference()


def test_every_link_leads_to_a_file():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.filterwarnings("ignore")
def test_the_docstrings_examples(tmp_path, monkeypatch, no_plugins):
    monkeypatch.chdir(tmp_path)
    modules = (import_module(found.name) for found in pkgutil.walk_packages(recon.__path__, "recon."))
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert (failed, attempted > 100) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.stem)
def test_the_example_scripts_run(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "error" in done.stdout) == (0, True), done.stderr
