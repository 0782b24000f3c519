"""A verb does the same from Python as on the command line."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import recon
from recon import config
from recon.cli.manual import COMMANDS
from recon.config.options import OF_VERB, keys_of
from recon.image.resampling import block_means
from tests.cli.test_keys import VALUES
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
ROCK = blobs((40, 40), (0.7,), 3)
CALLS = {
    "run": (["rock.tif"], {"method": "grf", "n": 2, "shape": 24, "seed": 3, "format": "npy"}),
    "fit": (["rock.tif"], {"method": "grf", "method.lags": 6}),
    "sample": (["grf.safetensors"], {"n": 2, "first": 5, "shape": 20, "properties": "tortuosity"}),
    "compare": (["rock.tif", "other.tif"], {"max_lag": 5, "properties": "drainage"}),
    "describe": (["rock.tif"], {"descriptors": "particles", "read.voxel_size": 2}),
    "properties": (["rock.tif"], {"properties": "drainage", "saturation_field": True}),
    "segment": (["coarse.tif"], {"read.threshold": 0.5}),
    "export": (["rock.tif"], {"format": "stl"}),
    "upscale": (["coarse.tif", "rock.tif"], {"method": "mps", "factor": 2, "n": 2, "truth": "rock.tif"}),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in {"rock": ROCK, "other": ROCK.T, "coarse": block_means(ROCK, 2)}.items():
        recon.write(f"{name}.tif", image)
    recon.fit(ROCK, "grf").save("grf.safetensors")


def contents(folder):
    """But for the times, and for the call that the record and the report quote."""
    found = {str(f.relative_to(folder)): f.read_bytes() for f in Path(folder).rglob("*") if f.is_file()}
    record = json.loads(found.pop("run.json"))
    if "report.html" in found:
        found["report.html"] = re.sub(rb"(?m)^.*recon[ .]\w+[ (].*$", b"", found["report.html"])
    return found | {name: record.get(name) for name in ("files", "request", "status", "fitted", "method")}


def test_every_command_but_the_two_presets_and_the_viewer_is_a_function():
    assert {*CALLS, "benchmark"} == COMMANDS.keys() - {"transport", "doctor", "view"}  # Its files hold times.


@pytest.mark.filterwarnings("ignore::recon.ReconWarning")
@pytest.mark.parametrize("verb", CALLS)
def test_the_same_keys_give_the_same_files(verb, cli):
    paths, keys = CALLS[verb]
    status, said = cli(verb, *paths, *(f"{key}={value}" for key, value in keys.items()), "out=command")
    assert status == 0, said
    getattr(recon, verb)(*paths, **keys, out="python")
    assert contents("python") == contents("command")
    with pytest.raises(recon.ReconError, match="holds an earlier result"):
        getattr(recon, verb)(*paths, **keys, out="command")
    assert getattr(recon, verb)(*paths, **keys, out="command", resume=True) is not None
    assert contents("command") == contents("python")


@pytest.mark.parametrize("verb", [*CALLS, "fit_upscaler", "benchmark"])
def test_a_keyword_that_the_verb_does_not_take_is_refused(verb):
    paths, keys = CALLS.get(verb, (["rock.tif"], {}))
    foreign = [key for key in VALUES if not config.is_among(key, [*keys_of(OF_VERB[verb])])]
    assert foreign
    for key in foreign:
        with pytest.raises(recon.ReconError, match=f"{key} would have no effect on `{verb}`"):
            getattr(recon, verb)(*paths, **keys | {key: VALUES[key]}, out="o")
    with pytest.raises(recon.ReconError, match="sead"):
        getattr(recon, verb)(*paths, **keys, sead=1, out="o")
    assert not Path("o").exists()


@pytest.mark.parametrize(
    ("verb", "keys"),
    [
        ("fit", {"resume": True}),
        ("describe", {"overwrite": True}),
        ("run", {"format": "npy"}),
        ("sample", {"format": "zarr"}),
        ("sample", {"properties": "tortuosity"}),
        ("upscale", {"truth": ROCK}),
    ],
)
def test_a_keyword_about_files_needs_a_folder(verb, keys):
    with pytest.raises(recon.ReconError, match=f'{next(iter(keys))} .* out="FOLDER"'):
        getattr(recon, verb)(*CALLS[verb][0], **keys)


def test_a_run_without_a_folder_writes_nothing_and_finds_the_same():
    before, keys = set(Path().rglob("*")), {"n": 2, "shape": 24}
    held = recon.run(ROCK, "grf", **keys)
    assert set(Path().rglob("*")) == before
    written = recon.run(ROCK, "grf", **keys, out="o")
    assert np.array_equal(held.samples, written.samples)
    assert np.array_equal(held.samples, held.model.sample(**keys))
    assert held.comparison.verdict == json.loads(Path("o/metrics.json").read_text())["verdict"]


def test_arrays_that_differ_are_not_resumed_and_a_models_file_outlives_its_samples():
    model = recon.fit(ROCK, "grf", out="o")
    with pytest.raises(recon.ReconError, match="cannot be resumed"):
        recon.fit(ROCK.T, "grf", out="o", resume=True)
    fitted = {name: Path("o", name).read_bytes() for name in ("model.safetensors", "config.yaml")}
    model.sample(1, 20, out="o", overwrite=True)
    assert fitted == {name: Path("o", name).read_bytes() for name in fitted}
    with pytest.raises(recon.ReconError, match="cannot be resumed"):
        model.sample(1, 20, seed=1, out="o", resume=True)


def test_a_missing_truth_is_found_before_the_fit(monkeypatch):
    monkeypatch.setattr("recon.methods.fit_spec.UpscalerFitSpec.fit", None)
    with pytest.raises(recon.ReconError, match=r"no file missing\.tif"):
        recon.upscale("coarse.tif", "rock.tif", truth="missing.tif", out="o")
