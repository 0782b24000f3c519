"""No key is accepted and ignored."""

import sys
import warnings
from functools import partial

import numpy as np
import pytest

import recon
from recon import config, idle_keys
from recon.config import options
from recon.image.resampling import block_means
from tests.methods.tiny import tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
# A value for each key that is not its default.
VALUES = {
    "image": "a.tif", "n": 2, "first": 1, "shape": 9, "seed": 1, "phase": 1, "fraction": 0.3,
    "periodic": True, "known": "a.tif", "unknown": 9, "refine": "anneal", "normals": "z", "descriptors": "s2",
    "interval_width": 0.03, "profile": "keep", "target.tortuosity": 2, "target.conductivity": 0.1,
    "target.permeability": 1, "target.permeability_md": 1, "target.property": 1,
    "max_lag": 3, "connectivity": "corners", "format": "npy", "properties": ["permeability", "conductivity"],
    "axes": "x", "conductivities": [1, 2], "solver": "lbm", "factor": 2, "truth": "a.tif",
    "match_grey": True, "device": "cpu", "out": "o", "overwrite": True, "resume": True,
    "moduli": [[1, 1], [2, 2]], "surface_tension": 0.07, "contact_angle": 30, "saturation_field": True,
    "cluster": "local", "condition": {"heat": 1}, "methods": ["grf"], "seeds": 1, "tasks": "slices",
    "read.lazy": True, "windows": 4, "groups": True, "saturations": 3, "electrode.pore": 0,
    "electrode.active": 1, "electrode.axis": "x", "electrode.separator": "last", "electrode.bpx": "a.json",
    "electrode.side": "positive", "labels": "a.tif", "outside": 3, "read.segmenter": "a.safetensors",
    "fields": True,
    "formula.length": 3, "formula.period": 5,
    "degradation.blur": 1, "degradation.noise": 0.1, "read.crop": 9, "read.region": [[0, 9], [0, 9]],
    "read.outside": 3, "read.threshold": "otsu", "read.phases": 3, "read.denoise": 1, "read.flatten": True,
    "read.colour": "red", "read.join": [1, 2], "read.shape": 9, "read.dtype": "u1", "read.channel": 1,
    "read.frame": 1, "read.stack": False, "read.variable": "a", "read.voxel_size": 2, "read.unit": "mm",
    "method": "grf", "trainer.precision": "bf16-mixed", "logger": "tensorboard",
    "callbacks": "early_stopping",
}  # fmt: skip
BLOCKS = {
    config.ReadOptions: "read.",
    options.FormulaOptions: "formula.",
    options.ElectrodeOptions: "electrode.",
    options.TargetOptions: "target.",
    config.Degradation: "degradation.",
    config.TrainerOptions: "trainer.",
    config.Options: "",
}
FITS = [["scan.tif", *tiny_words("ssae")], ["formula:oscillation", "fraction=0.3", "method=grf"]]
RUNS = {
    "fit": [[*words, "shape=20"] for words in FITS],
    "run": [
        [*FITS[0], "n=1", "shape=20", "properties=permeability"],
        [*FITS[1], "n=1", "shape=20"],
        ["rock.tif", *tiny_words("pyramid"), "n=1", "known=known.tif"],
    ],
    "sample": [["model.safetensors", "n=1", "known=known.tif", "fraction=0.3", "properties=permeability"]],
    "compare": [["scan.tif", "rock.tif", "properties=permeability"], ["rock.tif", "volume.tif"]],
    "describe": [["scan.tif"]],
    "transport": [["scan.tif", "properties=permeability"]],
    "properties": [["scan.tif", "properties=permeability"]],
    "segment": [["scan.tif"], ["scan.tif", "labels=strokes.tif"]],
    "export": [["scan.tif", "format=stl"]],
    "upscale": [["coarse.tif", "scan.tif", "factor=2", "truth=scan.tif", *tiny_words("pyramid")]],
}


def warned(work):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        work()
    return " ".join(str(warning.message) for warning in said if "no effect" in str(warning.message))


def test_the_values_cover_every_key():
    keys = {key for key, _ in config.flatten(config.defaults()) if not config.is_among(key, config.GROUPS)}
    assert keys | {"method", "trainer.precision", "logger", "callbacks"} == VALUES.keys()


@pytest.mark.slow
@pytest.mark.parametrize("command", RUNS)
def test_every_key_is_looked_at_by_the_command_or_warned_of(command, cli, monkeypatch, rng):
    rock = blobs((48, 48), (0.7,), 3)
    scan = (60 + 120 * rock + rng.normal(0, 8, rock.shape)).astype(np.float32)
    images = {
        "rock": rock,
        "scan": scan,
        "strokes": (rock + 1) * np.eye(48, dtype=np.uint8),
        "coarse": block_means(scan, 2),
        "volume": blobs((12, 12, 12), (0.7,)),
    }
    for name, image in (images | {"known": np.where(np.eye(20), rock[:20, :20], 7)}).items():
        recon.write(f"{name}.tif", image)
    if command == "sample":
        assert cli("fit", "rock.tif", *tiny_words("pyramid"), "out=.")[0] == 0
    looked_at = {"image", "out"}  # Those are used before the keys are checked.

    def spying(self, name):
        if type(self) in BLOCKS and sys._getframe(1).f_globals["__name__"] != idle_keys.__name__:
            looked_at.add(BLOCKS[type(self)] + name)
        return object.__getattribute__(self, name)

    with monkeypatch.context() as patch:
        patch.setattr(config.Settings, "__getattribute__", spying, raising=False)
        for number, words in enumerate(RUNS[command]):
            status, said = cli(command, *words, f"out={number}")
            assert (status, "no effect" in said) == (0, False), said
    needed = {key: VALUES[key] for key in ("properties", "known", "truth")}
    for key, value in VALUES.items():
        given = config.compose(needed | {key: value})
        idle = warned(partial(idle_keys.warn_of_idle_keys, command, given))
        assert key in looked_at or key in idle_keys.foreign_keys(command, given) or key in idle, key


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("describe rock.tif n=3", "n"),
        ("describe rock.tif method=anneal", "method"),
        ("describe rock.tif method.steps=3", "method"),
        ("describe rock.tif read.dtype=uint8", "read.dtype"),
        ("describe rock.tif read.unit=mm", "read.unit"),
        ("describe rock.tif read.outside=9", "read.outside=9"),
        ("describe rock.tif read.denoise=1", "read.flatten"),
        ("transport rock.tif solver=lbm", "solver"),
        ("compare rock.tif rock.tif axes=x", "axes"),
        ("compare rock.tif rock.tif truth=rock.tif", "truth="),
        ("fit rock.tif method=grf trainer.max_steps=3", "trainer.max_steps"),
        ("fit rock.tif method=grf fraction=0.2", "fraction"),
        ("fit rock.tif method=anneal method.pore_radius=2", "method.pore_radius"),
        ("run rock.tif method=grf n=1 unknown=3", "unknown"),
        ("run rock.tif method=grf n=1 formula.length=3", "formula.length"),
    ],
)
def test_a_key_that_this_job_has_no_use_for_is_named(words, key, cli):
    recon.write("rock.tif", blobs((32, 32)))
    status, said = cli(*words.split(), "out=o")
    assert (status, f"{key} has no effect" in said or f"{key} have no effect" in said) == (0, True), said


def test_a_stored_config_and_the_python_verbs(cli):
    recon.write("rock.tif", blobs((32, 32)))
    for command, *more in (("describe",), ("run", "method=grf", "n=1")):
        cli(command, "rock.tif", *more, f"out={command}")
        assert "no effect" not in cli(command, f"{command}/config.yaml", f"out={command}-again")[1]
    with pytest.raises(recon.ReconError, match="n would have no effect on `describe`"):
        recon.describe("rock.tif", n=3)
    assert recon.describe(blobs((32, 32)), read={"crop": 9, "voxel_size": 2}).image.voxel_size == (2, 2)
