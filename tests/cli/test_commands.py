import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import recon
from recon.cli.manual import COMMANDS
from recon.image.writing import FORMATS
from recon.resources import usable_gpus
from tests.methods.tiny import tiny_words
from tests.shapes import blobs


@pytest.fixture(autouse=True)
def files(tmp_path):
    recon.write(tmp_path / "rock.tif", recon.Microstructure(blobs((40, 44)) * 255, 2.0))
    recon.write(tmp_path / "cube.tif", recon.Microstructure(blobs((16, 18, 20), (0.45,)) * 255, 2.0))
    recon.write(tmp_path / "blank.tif", np.zeros((40, 40), np.uint8))
    recon.write(tmp_path / "tiny.tif", np.eye(6, dtype=np.uint8))
    (tmp_path / "text.tif").write_text("not an image")


def content(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def listing(folder):
    return sorted(file.relative_to(folder).as_posix() for file in Path(folder).rglob("*") if file.is_file())


def test_run_writes_everything_and_its_config_repeats_it(cli):
    status, said = cli("run", "rock.tif", *tiny_words("pyramid")[1:], "n=2", "shape=30x50", "out=a")
    assert status == 0
    assert "phase of interest is 0, with a fraction of 0.3000. Change it with phase=255" in said
    assert said.endswith("Report: a/report.html\n")
    samples = ["samples/sample_000.tif", "samples/sample_001.tif"]
    assert listing("a") == [
        "config.yaml",
        "log.csv",
        "metrics.json",
        "model.safetensors",
        "report.html",
        "results.csv",
        "run.json",
        *samples,
    ]
    record = content("a/run.json")
    assert {"fit", "sample", "s2"} <= record["seconds"].keys()
    assert (record["device"], record["seed"], record["status"]) == (
        "cuda" if usable_gpus(1) else "cpu",
        0,
        "complete",
    )
    assert (
        cli("run", "a/config.yaml", "out=b")[0]
        == cli("sample", "a/model.safetensors", "n=2", "shape=[30,50]", "out=c")[0]
        == 0
    )
    for name in samples:
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes() == Path("c", name).read_bytes()
    assert cli("compare", "rock.tif", *(f"c/{name}" for name in samples), "out=d")[0] == 0
    assert content("d/metrics.json") == content("a/metrics.json")


@pytest.mark.parametrize("kind", FORMATS)
def test_a_volume_from_a_slice_in_every_format(cli, kind, blank_plots):
    words = [
        "shape=[8,10,12]",
        "n=1",
        "method=anneal",
        "method.targets=[s2]",
        "method.tolerance=1",
        f"format={kind}",
        "descriptors=[c2]",
    ]
    assert cli("run", "rock.tif", *words, "out=a")[0] == 0
    assert content("a/run.json")["method"] == "anneal"
    assert recon.read(min(Path("a/samples").iterdir())).shape == (8, 10, 12)


def test_construction_from_a_table_is_judged_against_the_table(cli):
    lags = np.arange(12)
    np.savetxt(
        "s2.csv",
        np.column_stack([lags, 0.09 + 0.21 * np.exp(-lags / 3)]),
        delimiter=",",
        header="lag,S2",
        comments="",
    )
    assert cli("run", "s2.csv", "shape=[50,50]", "n=1", "method.tolerance=1e-5", "out=a")[0] == 0
    assert content("a/metrics.json")["errors"]["s2"] < 1


def test_describe(cli):
    assert cli("describe", "cube.tif", "max_lag=3", "out=a")[0] == 0
    found = content("a/descriptors.json")
    assert (found["format"], found["shape"], found["voxel_size"]) == (1, [16, 18, 20], [2, 2, 2])
    assert set(found["phases"]["255"]["s2"]) == {"z", "y", "x", "radial"}
    with open("a/descriptors.csv") as file:
        rows = [
            r for r in csv.DictReader(file) if (r["phase"], r["descriptor"], r["series"]) == ("0", "s2", "x")
        ]
    assert [(float(r["x"]), float(r["value"])) for r in rows] == list(
        zip([0, 2, 4, 6], found["phases"]["0"]["s2"]["x"], strict=True)
    )


def test_a_wall_blocks_one_axis_and_the_others_are_solved(cli):
    image = np.ones((9, 10, 11), np.uint8)
    image[4] = 0
    recon.write("wall.tif", recon.Microstructure(image, 1.0))
    status, said = cli(
        "transport", "wall.tif", "phase=1", "properties=[tortuosity,conductivity,permeability]", "out=a"
    )
    found = content("a/transport.json")
    assert status == 0
    assert "No path through phase 1 crosses the image along z" in said
    assert found["percolates"] == {"z": False, "y": True, "x": True}
    assert found["tortuosity"] == {"z": None, "y": 1, "x": 1}
    assert found["conductivity"]["z"] == found["permeability"]["z"] == found["permeability_md"]["z"] == 0
    assert found["permeability"]["x"] == pytest.approx(8**2 / 12 * 8 / 9, rel=0.04)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("rnu rock.tif", "Did you mean 'run'"),
        ("run", "Give an image"),
        ("run nothing.tif", "no file nothing.tif"),
        ("run text.tif", "Cannot read text.tif"),
        ("run example:granite", "sandstone"),
        ("run rock.tif shpe=3", "Did you mean 'shape'"),
        ("run rock.tif method=piramid", "Did you mean 'pyramid'"),
        ("run rock.tif method.stepz=3", "Did you mean 'method.steps'"),
        ("run rock.tif method=grf method.steps=3", "Unknown key 'method.steps'"),
        ("run rock.tif method.steps=-3", "greater than 0"),
        ("run rock.tif n=0", "n=0 is not valid. It should be greater than 0"),
        ("run rock.tif n=[", "--help"),
        ("run rock.tif seed=0,1", "multirun"),
        ("run rock.tif fraction=1.5", "less than 1"),
        ("run rock.tif phase=3", "0, 255"),
        ("run rock.tif format=gif", "tif, npy"),
        ("run rock.tif shape=[9,9,9] method=pyramid", "Use method=anneal"),
        ("run rock.tif shape=100000x100000x1000", "GiB"),
        ("run rock.tif max_lag=60", "from 1 to 39"),
        ("run rock.tif properties=[porosity]", "tortuosity"),
        ("run cube.tif shape=[9,9]", "the image is 3D"),
        ("run cube.tif shape=100000", "GiB"),
        ("run blank.tif", "nothing to learn"),
        ("run tiny.tif", "at least 16×16"),
        ("run rock.tif out=rock.tif/below", "Cannot write"),
        ("sample rock.tif", "not a recon model"),
        ("describe rock.tif descriptors=[s3]", "lineal_path"),
        ("transport cube.tif conductivities=[1,-1]", "greater than or equal to 0"),
        ("transport cube.tif conductivities=[1]", "one for each"),
        ("transport rock.tif axes=[z]", "y, x"),
        pytest.param(
            "run rock.tif device=cuda",
            "Use device=cpu",
            marks=pytest.mark.skipif(bool(usable_gpus(1)), reason="has a GPU"),
        ),
    ],
)
def test_a_mistake_names_its_remedy_and_writes_nothing(cli, line, hint):
    before = sorted(Path().iterdir())
    status, said = cli(*line.split())
    assert status == 2
    assert hint in said.splitlines()[-1]
    assert sorted(Path().iterdir()) == before


def test_overwrite_removes_only_what_recon_wrote_and_never_an_input(cli, blank_plots):
    run = ("run", "rock.tif", "method=grf", "descriptors=[c2]", "out=a")
    assert cli(*run, "n=3")[0] == 0
    Path("a/samples/mine.txt").write_text("mine")
    before = listing("a")
    assert "overwrite=true" in cli(*run)[1]
    assert cli("run", "blank.tif", "out=a", "overwrite=true")[0] == 2
    assert "is an input" in cli("run", "a/samples/sample_000.tif", "method=grf", "out=a", "overwrite=true")[1]
    assert listing("a") == before
    assert cli("sample", "a/model.safetensors", "n=1", "out=a", "overwrite=true")[0] == 0
    assert listing("a") == [
        "config.yaml",
        "model.safetensors",
        "run.json",
        "samples/mine.txt",
        "samples/sample_000.tif",
    ]
    Path("a/report.html").write_text("mine")
    assert "no record of writing it" in cli(*run, "overwrite=true")[1]


def test_a_forged_record_cannot_remove_files_outside_the_folder(cli, blank_plots):
    Path("a").mkdir()
    Path("a/run.json").write_text(
        json.dumps({"files": ["run.json", "../cube.tif", str(Path("tiny.tif").absolute())]})
    )
    assert cli("transport", "rock.tif", "out=a", "overwrite=true")[0] == 0
    assert Path("cube.tif").exists()
    assert Path("tiny.tif").exists()


@pytest.mark.parametrize("name", ["<b>x<b>", "=1+1", "${oc.env:HOME}", "Grès (1), a", "a\\${b}"])
def test_awkward_names_stay_text(cli, name):
    Path("rock.tif").rename(f"{name}.tif")
    assert cli("describe", f"{name}.tif", "descriptors=[minkowski]", f"out={name}")[0] == 0
    assert "<b>" not in Path(name, "report.html").read_text()
    assert cli("describe", f"{name}/config.yaml", "out=again")[0] == 0
    assert content("again/descriptors.json")["name"] == f"{name}.tif"


def test_a_full_disk_keeps_the_model_and_the_finished_samples_for_resume(cli, monkeypatch, blank_plots):
    run, write = ("run", "rock.tif", "method=grf", "n=3", "descriptors=[c2]"), tifffile.imwrite

    def fill_up(path, *arguments, **options):
        write(path, *arguments, **options)
        if "002" in path.name:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setitem(vars(tifffile), "imwrite", fill_up)
        status, said = cli(*run, "out=a")
    assert (status, "No space left" in said) == (2, True)
    assert listing("a") == [
        "config.yaml",
        "model.safetensors",
        "run.json",
        "samples/sample_000.tif",
        "samples/sample_001.tif",
    ]
    assert "other inputs or settings" in cli(*run, "method.lags=3", "out=a", "resume=true")[1]
    assert "shape was null, and is now [20]" in cli(*run, "shape=20", "out=a", "resume=true")[1]
    assert "2 sample(s) are finished already" in cli(*run, "out=a", "resume=true")[1]
    assert cli(*run, "out=b")[0] == 0
    assert content("a/metrics.json") == content("b/metrics.json")


@pytest.mark.parametrize("command", ["--help", *COMMANDS])
def test_help_has_examples_and_imports_nothing_heavy(command):
    code = "import sys, recon.cli.main as m; m.main(); assert not {'numpy', 'hydra'} & set(sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, command, "--help"], capture_output=True, text=True, check=True
    )
    assert "EXAMPLES" in done.stdout


def test_cfg_prints_the_config(cli):
    status, said = cli("run", "rock.tif", "seed=7", "--cfg", "job")
    assert (status, "seed: 7" in said, "name: flow" in said) == (0, True, True)


def test_a_sweep_ends_with_one_table_even_if_a_job_fails(cli):
    status, _ = cli(
        "run", "image=rock.tif,blank.tif", "-m", "method=grf", "seed=0,1", "n=1", "descriptors=[c2]", "out=o"
    )
    with open("o/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert status == 2
    assert [(r["image"], r["seed"], r["status"]) for r in rows] == [
        (image, seed, state)
        for image, state in (("rock.tif", "ok"), ("blank.tif", "failed"))
        for seed in "01"
    ]
    assert float(rows[1]["s2_error"]) == content("o/1/metrics.json")["errors"]["s2"]
    assert "nothing to learn" in rows[2]["error"]
    assert sorted(path.name for path in Path("o").iterdir()) == [
        "0",
        "1",
        "results.csv",
        "run.json",
        "summary.csv",
        "summary.html",
    ]
