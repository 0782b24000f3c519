"""The public names: typed, documented, and still those of every release."""

import inspect
import json
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import recon
from recon import config
from recon.cli.manual import COMMANDS

ROOT = Path(__file__).parents[2]
RELEASED = json.loads((ROOT / "tests/fixtures/format1/interface.json").read_text())
PUBLIC = [
    *RELEASED["names"],
    "recon.modules",
    "recon.data",
    "recon.methods",
    "recon.training",
    "recon.mechanics",
]
SCRIPT = """
import recon
from recon.data import PatchDataModule
from recon.modules import DCGANModule, to_model

image = recon.read("scan.tif", crop=64)
model: recon.Model = recon.fit(image, "pyramid", seed=1, quality="draft")
reveal_type(recon.fit([image, "more.tif"]))
reveal_type(model.sample(2, (8, 8), fraction=0.2))
reveal_type(recon.sample("model.safetensors")[0].voxel_size)
reveal_type(recon.load_model("model.safetensors").sample())
reveal_type(recon.compare(image, model.sample(), properties=["tortuosity"]).errors)
reveal_type(recon.describe(image[:4, :4]).image)
reveal_type(recon.upscale(image, "fine.tif", factor=4))
reveal_type(recon.upscale(image, "fine.tif", n=2))
reveal_type(recon.fit_upscaler(image).upscale(image))
reveal_type(recon.write("out.tif", image))
reveal_type(recon.transport.tortuosity(image.mask(), device="cpu"))
reveal_type(recon.descriptors.s2(image.mask())["x"].dtype)
reveal_type(to_model(DCGANModule(PatchDataModule(image))))
"""
MISTAKES = [
    'recon.fit(image, seed="1")',
    "recon.read(3)",
    'model.sample(n="2")',
    'recon.sample(model, fraction="exactly")',
    'recon.compare(image, image, solver="fem")',
    "recon.describe(image, max_lag=0.5)",
    'recon.upscale(image, image, factor="4")',
    'DCGANModule(PatchDataModule(image), width="wide")',
    "recon.no_such_name",
]


@pytest.mark.slow
def test_a_users_script_under_strict_mypy(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT + "\n".join(MISTAKES))
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--strict",
        "--follow-imports=silent",
        "script.py",
        *ROOT.glob("examples/*.py"),
    ]
    variables = os.environ | {"MYPYPATH": str(ROOT)}
    said = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True).stdout
    revealed = re.findall(r"Revealed type is (.*)", said)
    assert (len(revealed), [each for each in revealed if "Any" in each]) == (SCRIPT.count("reveal_type"), [])
    first = SCRIPT.count("\n") + 1
    assert set(re.findall(r"^(.*): error", said, re.M)) == {
        f"script.py:{first + k}" for k in range(len(MISTAKES))
    }, said


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_has_an_example_and_explains_its_parameters(package):
    module = import_module(package)
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.isfunction(item) or (inspect.isclass(item) and item.__module__.startswith("recon")):
            assert "Examples\n" in item.__doc__, name
        if inspect.isfunction(item):
            listed = inspect.getdoc(item).partition("Parameters\n")[2]
            listed = re.split("Returns\n|Examples\n", listed)[0]
            heads = " ".join(line.partition(" : ")[0] for line in listed.splitlines() if line[:1].strip())
            assert set(inspect.signature(item).parameters) == set(re.findall(r"\w+", heads)), name


@pytest.mark.parametrize(
    "verb", [recon.fit, recon.sample, recon.Model.sample, recon.compare, recon.describe, recon.upscale]
)
def test_the_visible_defaults_are_the_configs(verb):
    defaults = {key: value for key, value in config.defaults().items() if not isinstance(value, dict)}
    own = {
        name: p.default for name, p in inspect.signature(verb).parameters.items() if p.default is not p.empty
    }
    assert own.keys() & defaults.keys()
    assert {key: own[key] for key in own.keys() & defaults.keys()}.items() <= defaults.items()


def test_every_released_name_and_argument_is_still_there():
    for package, names in RELEASED["names"].items():
        assert set(names) <= set(import_module(package).__all__)
    for path, arguments in RELEASED["arguments"].items():
        package, _, name = path.rpartition(".")
        assert (
            list(inspect.signature(getattr(import_module(package), name)).parameters)[: len(arguments)]
            == arguments
        )


def test_every_released_command_and_key_is_still_taken():
    assert set(RELEASED["commands"]) <= COMMANDS.keys()
    assert set(RELEASED["experiments"]) <= set(config.choices("experiment"))
    assert set(RELEASED["keys"]) <= dict(config.flatten(config.defaults())).keys()
    for choice, keys in RELEASED["presets"].items():
        assert set(keys) <= config.preset(*choice.split("=")).keys()
