"""The manual's commands and snippets run, at a tiny size."""

import doctest
import os
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import recon
from recon import config, plugins
from recon.image.resampling import block_means
from tests.methods.tiny import OWN, TINY
from tests.shapes import blobs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A stand-in that runs each job on this machine, with Dask on loopback."""
    import dask

    programs = {
        "sbatch": 'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho "Submitted batch job $!"',
        "scancel": 'kill -9 -- "-$1"',
    }
    (folder := tmp_path / "bin").mkdir()
    for name, script in programs.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    local = ["--dashboard-address", "127.0.0.1:0"]
    keys = {
        "interface": "lo",
        "worker-extra-args": local,
        "scheduler-options": {"dashboard_address": local[1]},
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in keys.items()}):
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=lambda p: p.stem)
def test_the_examples_run(page, cli, monkeypatch, no_plugins, slurm):
    scan = blobs((48, 48, 48), (0.33,), 2) * 255
    for name, image in {"scan.tif": scan, "slice.png": scan[0], "coarse.tif": block_means(scan, 4)}.items():
        recon.write(name, image)
    checked = config.checked

    def shrunk(kind, values, prefix=""):
        """Tiny settings for whichever method is asked for."""
        own = OWN["dcgan"] if "latent" in values else OWN["lssr"] if "atoms" in values else {}
        own = OWN["patterns"] if "anchoring" in values else own
        own = OWN["flow"] if "sampling_steps" in values else own
        small = {key: value for key, value in (TINY | own).items() if key in values and prefix}
        return checked(kind, values | small, prefix)

    monkeypatch.setattr(config, "checked", shrunk)
    monkeypatch.setattr("recon.doctor.examination.JOBS", ["lssr"])  # The others cannot learn when so tiny.
    names = {}
    for kind, code in re.findall(r"```(console|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if kind == "python":
            with monkeypatch.context() as patch:
                if "Trainer(" in code:  # It sets its own sizes.
                    patch.setattr(config, "checked", checked)
                exec(code, names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(re.sub(r"shape=\d{3,}\b", "shape=24", line))
            if program != "scripts/test":
                with monkeypatch.context() as patch:
                    if words[0] == "sample":  # A stored model has its own sizes.
                        patch.setattr(config, "checked", checked)
                    status, said = cli(*words)
                assert (program.endswith("recon"), status) == (True, 0), said


def test_every_kind_of_snippet_has_a_test():
    kinds = {(kind, page.stem) for page in PAGES for kind in re.findall(r"^```(\w+)", page.read_text(), re.M)}
    others = {pair for pair in kinds if pair[0] not in ("console", "python", "bibtex")}
    assert others == {("toml", "framework"), ("sh", "benchmarks")}  # test_experiments.py runs the second.
    (entry,) = blocks(ROOT / "docs/framework.md", "toml")
    assert list(tomllib.loads(entry)["project"]["entry-points"]) == [plugins.GROUP]


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/guides/scan.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert "Verdict:" in "".join(output.get("text", "") for output in notebook.cells[-1].outputs)


def test_the_config_reference_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    assert (ROOT / "docs/config.md").read_text() == import_module("manual").reference()


def test_every_link_leads_to_a_file_and_a_heading():
    from markdown.extensions.toc import slugify

    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in {slugify(heading, "-") for heading in headings}, (page, anchor)


def test_each_table_is_filled_stands_once_and_has_a_script():
    tables = re.findall(r"<!-- table: (\w+) -->\n(.?)", "".join(page.read_text() for page in PAGES))
    scripts = "".join(script.read_text() for script in ROOT.glob("experiments/*.py"))
    assert len(tables) == len(set(tables)) > 20
    assert [name for name, start in tables if start != "|" or f'"{name}"' not in scripts] == []


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_api_reference_has_every_export_and_the_true_defaults():
    import griffe

    extensions = griffe.load_extensions(str(ROOT / "scripts" / "api_reference.py"))
    package = griffe.load("recon", search_paths=[ROOT], extensions=extensions, docstring_parser="numpy")
    for name in ("data", "training"):
        shown = {key for key, member in package[name].members.items() if member.is_public and member.is_alias}
        assert shown == set(import_module(f"recon.{name}").__all__)

    def defaults(name):
        (section,) = (each for each in package[name].docstring.parsed if each.kind.value == "parameters")
        return {entry.name: entry.default for entry in section.value}

    assert defaults("read")["unit"] == "None"  # Not the first of its choices.
    (shared,) = (names for names in defaults("modules.LSSRModule") if "atoms" in names)
    assert "cube" in shared and defaults("modules.LSSRModule")[shared] is None
