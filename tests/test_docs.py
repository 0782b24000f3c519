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

import numpy as np
import pytest

import recon
from recon import plugins
from recon.config import composition
from recon.image.resampling import block_means
from recon.napari.reader import layers_of
from tests.methods.tiny import OWN, TINY
from tests.shapes import blobs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SAVING_EXAMPLES = ["add_a_method", "train_dcgan"]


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
def test_the_examples_run(page, cli, monkeypatch, no_plugins, slurm, blank_plots):
    scan = blobs((48, 48, 48), (0.33,), 2) * 255
    for name, image in {"scan.tif": scan, "slice.png": scan[0], "coarse.tif": block_means(scan, 4)}.items():
        recon.write(name, image)
    recon.write("strokes.tif", (1 + scan // 255) * (np.arange(48) == 24).astype(np.uint8)[:, None, None])
    monkeypatch.setattr("recon.napari.viewer.require_napari", lambda: None)  # tests/napari opens windows.
    monkeypatch.setattr("recon.napari.viewer.view", lambda paths, _: [*map(layers_of, paths)])
    checked = composition.checked

    def shrunk(kind, values, prefix=""):
        """Tiny settings for whichever method is asked for."""
        own = OWN["dcgan"] if "latent" in values else OWN["lssr"] if "atoms" in values else {}
        own = OWN["patterns"] if "anchoring" in values else own
        own = OWN["flow"] if "sampling_steps" in values else own
        small = {key: value for key, value in (TINY | own).items() if key in values and prefix}
        return checked(kind, values | small, prefix)

    monkeypatch.setattr(composition, "checked", shrunk)
    monkeypatch.setattr("recon.methods.defaults.LEAST_VOXELS", {2: 0, 3: 0})  # As for a real scan.
    monkeypatch.setattr("recon.doctor.examination.JOBS", ["lssr"])  # The others cannot learn when so tiny.
    names = {}
    monkeypatch.syspath_prepend(ROOT / "examples")
    for kind, code in re.findall(r"```(console|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if kind == "python":
            with monkeypatch.context() as patch:
                if "Trainer(" in code:  # It sets its own sizes.
                    patch.setattr(composition, "checked", checked)
                exec(code, names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(re.sub(r"shape=\d{3,}\b", "shape=24", line))
            if program != "scripts/test":
                with monkeypatch.context() as patch:
                    if words[0] == "sample":  # A stored model has its own sizes.
                        patch.setattr(composition, "checked", checked)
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
    names = (found.name for found in pkgutil.walk_packages(recon.__path__, "recon."))
    modules = (import_module(name) for name in names if not name.startswith("recon.napari."))
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert (failed, attempted > 100) == (0, True)


def printed_by(example, folder):
    command = [sys.executable, ROOT / "examples" / f"{example}.py"]
    variables = os.environ | {"OMP_NUM_THREADS": "1"}  # Other tests have the other cores.
    return subprocess.check_output(command, cwd=folder, env=variables, text=True)


def s2_error(samples):
    return recon.compare("example:section", samples, max_lag=16).errors["s2"]


def test_every_example_script_has_a_test():
    tested = re.findall(r'printed_by\("(\w+)"', Path(__file__).read_text()) + SAVING_EXAMPLES
    tested += re.findall(r"examples/(\w+)\.py", (ROOT / "tests/framework/test_own_code.py").read_text())
    assert sorted(tested) == sorted(script.stem for script in ROOT.glob("examples/*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("example", SAVING_EXAMPLES)
def test_an_examples_model_draws_far_better_than_noise(example, tmp_path, monkeypatch, no_plugins, rng):
    assert "Verdict:" in printed_by(example, tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    recon.register_method("patchwork", import_module("add_a_method").Patchwork)
    (file,) = tmp_path.glob("*.safetensors")
    noise = rng.permuted(np.asarray(recon.read("example:section")))
    assert s2_error(recon.sample(file, n=4)) < s2_error([noise]) / 3


@pytest.mark.slow
def test_the_example_of_a_metric_logs_a_denoisers_error(tmp_path):
    (error,) = re.findall(r"error is ([\d.]+) %", printed_by("metric_in_your_module", tmp_path))
    assert 0 < float(error) < 20


@pytest.mark.slow
def test_the_example_of_a_measure_reaches_the_verdict(tmp_path, monkeypatch, no_plugins):
    assert "constriction" in printed_by("add_a_measure", tmp_path).partition("Verdict:")[2]
    monkeypatch.syspath_prepend(ROOT / "examples")
    found = recon.properties([[1, 1, 1], [1, 0, 0]], "add_a_measure:Constriction", phase=1)["constriction"]
    assert found == pytest.approx({"along y": 50, "along x": 75, "unit": "%"})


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
