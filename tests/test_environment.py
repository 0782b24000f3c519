"""The set-up of .venv, with real pip on a tiny stand-in project and no network; and the pins."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="runs the shell scripts")]

BACKEND = """
import shutil
def build_editable(folder, *_, **__):
    return shutil.copy("project/microrecon-1-py3-none-any.whl", folder).rpartition("/")[2]
"""
NEEDS = ["torch", "cupy-cuda13x; extra == 'cuda'", "cupy-cuda12x; extra == 'cuda12'"]


def wheel(folder, name, files, version="1", metadata=""):
    folder.mkdir(exist_ok=True)
    record = f"{name}-{version}.dist-info"
    files = files | {
        f"{record}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{metadata}",
        f"{record}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{record}/RECORD"] = "".join(f"{path},,{len(text)}\n" for path, text in files.items())
    with zipfile.ZipFile(path := folder / f"{name}-{version}-py3-none-any.whl", "w") as archive:
        for member, text in files.items():
            archive.writestr(member, text)
    return path


def torch_for(folder, cuda, version="1"):
    return wheel(folder, "torch", {"torch/__init__.py": f"class version: cuda = {cuda!r}"}, version)


class Clone:
    def __init__(self, folder):
        self.folder = folder
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        (folder / "backend.py").write_text(BACKEND)
        (folder / "constraints.txt").write_text("torch==1\n")
        (folder / "pyproject.toml").write_text(
            '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
        )
        metadata = "Provides-Extra: cuda\nProvides-Extra: cuda12\n" + "".join(
            f"Requires-Dist: {n}\n" for n in NEEDS
        )
        wheel(
            folder / "project",
            "microrecon",
            {"recon.py": "import torch; print(torch.version.cuda)"},
            "1",
            metadata,
        )
        torch_for(folder / "wheels", "13.0")
        for major in (12, 13):
            wheel(folder / "wheels", f"cupy_cuda{major}x", {"cupy.py": f"cuda = {major}"})
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
        self.variables |= {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PYTHON": sys.executable}
        self.variables |= {
            "PIP_FIND_LINKS": (folder / "wheels").as_uri(),
            "PATH": f"{folder}:{os.environ['PATH']}",
        }

    def start(self):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([self.folder / "scripts/recon"], env=self.variables, text=True, **pipes)

    def run(self):
        return self.start().communicate()

    def installed(self, pattern):
        return sorted(self.folder.glob(f".venv/lib/*/site-packages/{pattern}"))


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path / "my clone")


def test_two_first_calls_at_once_install_once(clone):
    results = [call.communicate() for call in [clone.start(), clone.start()]]
    assert [out for out, _ in results] == ["13.0\n"] * 2
    assert sorted("This downloads about" in err for _, err in results) == [False, True]
    assert clone.run() == ("13.0\n", "")


def test_an_interrupted_install_is_finished_by_the_next_call(clone):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", clone.folder / ".venv"], check=True)
    assert clone.run()[0] == "13.0\n"
    # As a kill leaves it: pip would take torch for installed.
    for file in (*clone.folder.glob(".venv/installed-*"), *clone.installed("torch/__init__.py")):
        file.unlink()
    assert clone.run()[0] == "13.0\n"


def test_a_failed_install_says_so_and_runs_nothing(clone):
    (clone.folder / "constraints.txt").write_text("torch==2\n")
    call = clone.start()
    out, err = call.communicate()
    assert (call.returncode, out, "The set-up failed" in err, "Traceback" in err) == (1, "", True, False)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="has a real driver")
def test_cupy_follows_the_driver_and_the_build_of_torch(clone):
    clone.run()
    assert clone.installed("cupy*") == []
    (clone.folder / "nvidia-smi").touch()
    clone.run()
    assert [path.name for path in clone.installed("cupy_*")] == ["cupy_cuda13x-1.dist-info"]
    older = torch_for(clone.folder / "elsewhere", "12.6", "1+cu126")
    subprocess.run(
        [clone.folder / ".venv/bin/python", "-m", "pip", "install", older], env=clone.variables, check=True
    )
    assert clone.run()[0] == "12.6\n"
    assert [path.name for path in clone.installed("cupy_*")] == ["cupy_cuda12x-1.dist-info"]
    assert clone.installed("cupy.py")[0].read_text() == "cuda = 12"


def test_the_check_of_the_pins_finds_a_clash_with_torch_and_a_missing_pin(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    pins, file = import_module("pins"), tmp_path / "pins.txt"
    file.write_text(pins.CONSTRAINTS.read_text() + "nvidia-cublas==13.0.0.19\n")
    assert "nvidia-cublas" in pins.faults("linux-x86_64", "3.11", file)
    file.write_text(pins.CONSTRAINTS.read_text().replace("tqdm==", "# tqdm=="))
    assert "Not pinned: tqdm." in pins.faults("win32-x86_64", "3.13", file)
