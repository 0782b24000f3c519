"""The method that is taken when none is named."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import ndimage

import recon
from recon import config
from recon.image.resampling import block_means
from tests.methods.tiny import planned, tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
SHORT = ["method.steps=2", "method.width=4", "method.batch=2"]  # Both methods have these keys.


@pytest.mark.parametrize(
    ("shape", "keys", "method"),
    [
        ((256, 256), {}, "flow"),
        ((128, 128, 128), {}, "flow"),
        ((256, 256), {"quality": "draft"}, "flow"),
        ((64, 64), {}, "pyramid"),
        ((40, 40, 40), {}, "pyramid"),
        ((20, 256, 256), {}, "pyramid"),
        ((64, 64), {"method": "flow"}, "flow"),
        ((64, 64), {"method": {"name": "flow"}}, "flow"),
        ((64, 64), {"method.guidance": 1}, "flow"),
        ((256, 256), {"calibrate_tortuosity": False}, "pyramid"),
        ((256, 256), {"method": {"levels": 2}}, "pyramid"),
        ((256, 256), {"shape": [32, 32, 32]}, "patterns"),
    ],
)
def test_the_default_follows_the_image_and_the_keys(shape, keys, method):
    assert planned(blobs(shape), keys).method == method


def test_a_run_says_why_it_takes_pyramid(cli):
    recon.write("small.tif", blobs((40, 44)))
    said = cli("fit", "small.tif", *SHORT, "device=cpu")[1]
    assert "is pyramid, on cpu, since flow does no better on an image as small as 40×44." in said


def test_a_key_counts_even_if_it_has_flows_default(cli):
    recon.write("small.tif", blobs((40, 44)))
    rate = config.preset("method", "flow")["learning_rate"]
    assert cli("fit", "small.tif", *SHORT, f"method.learning_rate={rate}", "out=o")[0] == 0
    assert recon.load_model("o/model.safetensors").settings.learning_rate == rate


@pytest.mark.parametrize("fractions", [(0.3,), (0.3, 0.3)])
def test_a_grey_scan_is_segmented_unless_flow_is_named_and_its_config_repeats_that(fractions, cli, rng):
    phases = blobs((256, 256), fractions, 6)
    scan = ndimage.gaussian_filter(40 + 80.0 * phases, 0.5) + rng.normal(0, 5, phases.shape)
    recon.write("scan.tif", scan.astype(np.uint8))
    assert planned("scan.tif", {"method": "flow"}).data.material.is_grey
    assert cli("fit", "scan.tif", *SHORT, "method.guidance=1", "out=first")[0] == 0
    assert cli("fit", "first/config.yaml", "out=again")[0] == 0
    first, again = (recon.load_model(f"{out}/model.safetensors") for out in ("first", "again"))
    assert first.method == "flow"
    assert first.material.fractions == pytest.approx(np.bincount(phases.ravel()) / phases.size, abs=0.03)
    np.testing.assert_array_equal(first.sample(1, 32)[0], again.sample(1, 32)[0])


@pytest.mark.parametrize(("side", "method"), [(64, "pyramid"), (256, "flow")])
def test_the_default_upscaler_gives_phases_and_its_config_repeats_that(side, method, cli, rng):
    scan = (40 + 80.0 * blobs((side, side), length=6) + rng.normal(0, 5, (side, side))).astype(np.uint8)
    recon.write("fine.tif", scan)
    recon.write("coarse.tif", block_means(scan[:48, :48], 4))
    assert f"is {method}" in cli("upscale", "coarse.tif", "fine.tif", *SHORT, "out=first")[1]
    assert cli("upscale", "first/config.yaml", "out=again")[0] == 0
    first, again = (np.asarray(recon.read(f"{out}/upscaled.tif")) for out in ("first", "again"))
    assert len(np.unique(first)) == 2
    np.testing.assert_array_equal(first, again)


@pytest.mark.parametrize("verb", [["fit"], ["upscale", "coarse.tif"]])
def test_a_fit_that_pyramid_began_as_the_default_is_resumed_by_it(verb, cli, monkeypatch):
    recon.write("rock.tif", rock := blobs((256, 256)))
    recon.write("coarse.tif", block_means(rock[:48, :48], 4))
    words = [*verb, "rock.tif", *SHORT, "out=o"]
    with monkeypatch.context() as patch:
        patch.setattr("recon.methods.defaults.LEAST_SIDE", np.inf)
        patch.setattr("recon.methods.pyramid.model.calibrated", lambda cascade, *_: cascade)
        assert cli(*words)[0] == 0
    model = Path("o/model.safetensors").read_bytes()
    status, said = cli(*words, "resume=true")
    assert (status, "since the fit was begun with it" in said) == (0, True)
    assert Path("o/model.safetensors").read_bytes() == model


def test_samples_from_when_pyramid_was_the_default_can_be_added_to_and_repeated(cli):
    recon.write("rock.tif", blobs((40, 44)))
    assert cli("fit", "rock.tif", *tiny_words("grf"), "out=fit")[0] == 0
    words, earlier = ["sample", "fit/model.safetensors", "n=1", "out=o"], config.preset("method", "pyramid")
    assert cli(*words)[0] == 0
    record = json.loads(Path("o/run.json").read_text())
    settings = {key: v for key, v in record["request"]["settings"].items() if not key.startswith("method.")}
    record["request"]["settings"] = settings | dict(config.flatten(earlier, "method."))
    Path("o/run.json").write_text(json.dumps(record))
    stored = yaml.safe_load(Path("o/config.yaml").read_text()) | {"method": earlier}
    Path("stored.yaml").write_text(yaml.safe_dump(stored))
    assert cli(*words, "first=1")[0] == 0
    status, said = cli("sample", "stored.yaml", "out=again")
    assert (status, "no effect" in said) == (0, False)
