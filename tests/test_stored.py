"""What users stored with any release still opens, and does what it did."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from recon.conf import choices

import recon
from recon import config
from recon.config.composition import load
from recon.stored import configs, model_file
from tests.cli.test_scale import Line, context, train
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
FIXTURES = Path(__file__).parent / "fixtures"


def stored(pattern):
    files = sorted(FIXTURES.glob(f"format*/{pattern}"))
    assert files
    return pytest.mark.parametrize("file", files, ids=lambda file: str(file.relative_to(FIXTURES)))


# These have other random numbers than their release had. That gave these means of 16 samples: of the first
# phase's fraction, and of the share of neighbours that differ.
MATERIALS = {
    "format1/anneal": (0.7999, 0.1109),
    "format1/pyramid": (0.8, 0.1812),
    "format1/pyramid_with_mean": (0.3005, 0.1717),
    "format1/pyramid_with_potentials": (0.3014, 0.1718),
    "format1/upscalers/pyramid": (0.8532, 0.1553),
    "format3/flow/flow": (0.2999, 0.0527),
}


def assert_is_as_stored(file, draw):
    wanted = np.load(file.with_suffix(".npy"))
    if (material := MATERIALS.get(file.relative_to(FIXTURES).with_suffix("").as_posix())) is None:
        np.testing.assert_array_equal(draw(1, wanted.shape)[0], wanted, strict=True)
        return
    samples, values = np.array(draw(16, 96)), recon.load_model(file).material.values
    walls = np.mean([np.mean(np.diff(samples, axis=axis) != 0) for axis in (1, 2)])
    assert (samples.dtype, set(np.unique(wanted)) <= set(np.unique(samples))) == (wanted.dtype, True)
    assert (np.mean(samples == values[0]), walls) == pytest.approx(material, rel=0.05)


@stored("*.safetensors")
def test_a_model_draws_what_it_drew(file):
    assert_is_as_stored(file, recon.load_model(file).sample)


@stored("segmenter/*.safetensors")
def test_a_segmenter_segments_as_it_did(file):
    scan, wanted = np.load(file.with_suffix(".npy"))
    assert np.mean(np.asarray(recon.segment(scan, segmenter=file)) == wanted) > 0.998


@stored("flow/*.safetensors")
def test_a_flow_model_draws_the_material_that_it_drew(file):
    assert_is_as_stored(file, recon.load_model(file).sample)
    with pytest.raises(recon.ReconError, match="older than known="):
        recon.load_model(file).sample(1, 32, known=np.load(file.with_suffix(".npy"))[:8], unknown=7)


@stored("conditions/*.safetensors")
def test_a_conditional_model_keeps_its_conditions(file):
    model = recon.load_model(file)
    assert str(model.material.conditions) == "heat: 600 to 800; recipe: dry, wet"
    (sample,) = model.sample(1, 32, fraction="exact", condition={"heat": 700, "recipe": "dry"})
    assert sample.mask(0).mean() == pytest.approx(0.4, abs=0.002)


@stored("upscalers/*.safetensors")
def test_an_upscaler_gives_the_result_that_it_gave(file):
    assert_is_as_stored(file, lambda n, _: recon.upscale(file.with_name("scan.npy"), file, n=n))


@stored("stores/ramp.zarr")
def test_a_zarr_store_opens(file):
    image = recon.read(file)
    assert (np.ravel(image).tolist(), image.shape, image.voxel_size) == (
        list(range(24)),
        (2, 3, 4),
        (3, 2, 1),
    )


@stored("descriptors.json")
def test_a_descriptor_file_is_constructed(file):
    sample = recon.fit(file, "grf").sample(1)[0]
    assert (sample.values.tolist(), sample.shape, sample.voxel_size) == ([-5, 300], (48, 48), (2.5, 2.5))


@stored("config.yaml")
def test_a_config_runs(file, cli):
    assert cli("run", file, "out=a")[0] == 0
    assert recon.read("a/samples/sample_000.tif").shape == (24, 24)


@stored("line.ckpt")
def test_a_checkpoint_resumes(file, tmp_path):
    shutil.copy(file, tmp_path)
    train(resumed := Line(tmp_path), context(str(tmp_path)))
    assert np.loadtxt(tmp_path / "rank0")[:, 0].tolist() == list(range(17, 30))
    train(whole := Line(tmp_path), context())
    assert resumed.weight.item() == pytest.approx(whole.weight.item())


def earlier_defaults(command):
    is_pyramid = command["stage"].startswith(("split", "settle"))
    pyramid = ["method.thinning=false", "method.calibrate_tortuosity=false"] * is_pyramid
    return pyramid + ["method.learning_rate=0.04"] * ("method=ssae" in command["words"])


class FixturesRandom:
    """Chooses the cells of a 2D image that the fixtures' sweeps were trained on, by their generator."""

    def __init__(self, rng, shape):
        self.state = int(rng.integers(2**62))

    def visited(self, grid, start, step, phases, chances):
        padded, draws = np.pad(grid, 1, "edge"), np.empty(grid.shape)
        unlike = sum(np.roll(padded, by, axis) != padded for by in (-1, 1) for axis in (0, 1))[1:-1, 1:-1]
        for place in np.ndindex(grid.shape):
            self.state = (self.state * 6364136223846793005 + 1442695040888963407) % 2**64
            draws[place] = (self.state >> 32) / 2**32
        return tuple(np.int32(np.nonzero((grid >= phases) | (draws < chances[unlike]))))


@pytest.mark.slow
@stored("interrupted/*/command.json")
def test_an_interrupted_fit_resumes_to_the_model_of_an_unbroken_one(file, cli, monkeypatch):
    monkeypatch.setattr("recon.methods.pyramid.training.events.CounterRandom", FixturesRandom)
    command = json.loads(file.read_text())
    shutil.copytree(file.parents[1], ".", dirs_exist_ok=True)
    status, said = cli(*command["words"], f"out={file.parent.name}", "resume=true", "device=cpu")
    assert (status, f"Resuming {command['stage']} from step {command['step']}." in said) == (0, True)
    assert cli(*command["words"], "out=whole", "device=cpu", *earlier_defaults(command))[0] == 0
    resumed, whole = (
        recon.load_model(f"{out}/model.safetensors").arrays for out in (file.parent.name, "whole")
    )
    for name in whole:  # Not to the byte, since another processor made the first steps.
        np.testing.assert_allclose(resumed[name], whole[name], atol=0.01, rtol=0.01, err_msg=name)


def test_a_fit_under_the_defaults_of_format_2_is_taken_up(cli):
    recon.write("a.tif", blobs((64, 64)))
    words = ["fit", "a.tif", "method=ssae_pyramid", "method.steps=10", "method.calibration_rounds=0", "out=o"]
    assert cli(*words, "method.widening=1.3")[0] == 0
    assert cli(*words, "resume=true")[0] == 0
    assert recon.load_model("o/model.safetensors").settings.widening == 1.3


@stored("unfinished/run/run.json")
def test_a_run_that_failed_among_its_samples_resumes(file, cli):
    shutil.copytree(file.parents[1], ".", dirs_exist_ok=True)
    words = json.loads(file.read_text())["command"].split()[1:]
    assert "seed was 0, and is now 1" in cli(*words, "seed=1", "resume=true")[1]
    assert "it was `recon run`" in cli("describe", "image.npy", "out=run", "resume=true")[1]
    status, said = cli(*words, "resume=true")
    assert (status, "1 sample(s) are finished already" in said) == (0, True)
    assert cli("transport", "image.npy", "out=run", "overwrite=true")[0] == 0
    assert not Path("run/samples").exists()


@stored("modules/*.ckpt")
def test_a_modules_checkpoint_loads(file):
    module = getattr(recon.modules, file.stem).load_from_checkpoint(file)
    torch.testing.assert_close(module.state_dict(), torch.load(file)["state_dict"])


def test_a_key_that_is_gone_does_not_close_a_stored_model_or_config(cli):
    header, arrays = model_file.read(FIXTURES / "format1/anneal.safetensors")
    model_file.write(
        "old.safetensors", header | {"settings": header["settings"] | {"candidates": "scan"}}, arrays
    )
    assert recon.load_model("old.safetensors").method == "anneal"
    assert cli("fit", "example:section", "method=anneal", "out=a")[0] == 0
    Path("old.yaml").write_text(
        Path("a/config.yaml").read_text().replace("  cooling:", "  candidates: scan\n  cooling:")
    )
    assert cli("fit", "old.yaml", "out=b")[0] == 0


def test_every_key_has_the_value_with_which_files_that_lack_it_were_made():
    for name in choices("method"):
        assert configs.earlier_values(name).keys() == config.preset("method", name).keys() - {"name"}
    general = {key: value for key, value in config.defaults().items() if key not in config.GROUPS}
    filled = configs.completed({"method": {"name": "grf"}})
    assert dict(config.flatten(general)).keys() <= dict(config.flatten(filled)).keys()


def test_a_changed_default_does_not_change_what_was_stored_without_its_key(cli, monkeypatch):
    monkeypatch.setitem(load("method/ssae.yaml"), "passes", 5)
    monkeypatch.setitem(load("method/grf.yaml"), "lags", 3)
    monkeypatch.setitem(load("config.yaml"), "seed", 9)
    header, arrays = model_file.read(FIXTURES / "format1/ssae.safetensors")
    del header["settings"]["passes"]
    model_file.write("old.safetensors", header, arrays)
    assert recon.load_model("old.safetensors").settings.passes == 2

    lines = (FIXTURES / "format1/config.yaml").read_text().splitlines(keepends=True)
    Path("old.yaml").write_text("".join(line for line in lines if not line.startswith(("seed", "  lags"))))
    assert cli("run", "old.yaml", "out=a")[0] == 0
    assert recon.load_model("a/model.safetensors").settings.lags == 48
    assert json.loads(Path("a/run.json").read_text())["seed"] == 0


@stored("slices/*.safetensors")
def test_a_model_from_slices_draws_its_material(file):
    """Not to the byte: its start is cut from Fourier transforms, whose rounding depends on the processor."""
    sample, wanted = recon.load_model(file).sample(1, 24)[0], np.load(file.with_suffix(".npy"))
    assert sample.counts.tolist() == np.bincount(wanted.ravel()).tolist()
    assert recon.descriptors.surface_area(np.asarray(sample) == 0) == pytest.approx(
        recon.descriptors.surface_area(np.asarray(wanted) == 0), 0.05
    )
