"""The plugin's reader and manifest, and `recon view`. panels.py has the tests that need a screen."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import yaml

import recon
from recon import config
from recon.image.formats.archive import SUFFIXES
from recon.image.opening import READERS
from recon.napari.layers import ORIGIN
from recon.napari.reader import layers_of
from tests.shapes import blobs

MANIFEST = Path(recon.__file__).parent / "napari" / "napari.yaml"
needs_napari = pytest.mark.skipif(not find_spec("napari"), reason="the extra `napari` is not installed")


def test_the_reader_is_offered_every_format():
    (reader,) = yaml.safe_load(MANIFEST.read_text())["contributions"]["readers"]
    assert {pattern[1:] for pattern in reader["filename_patterns"]} == {*READERS, *SUFFIXES, ".zarr"}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("suffix", ["tif", "raw", "vti", "h5", "nrrd", "zarr"])
def test_a_layer_has_the_files_voxels_and_scale(cli, suffix, lazy):
    volume = blobs((10, 12, 14))
    path = recon.write(f"a.{suffix}", recon.Microstructure(volume, (3, 2, 0.5)))
    ((data, attributes, _),) = layers_of(str(path), config.compose({"read.lazy": lazy}).read)
    np.testing.assert_array_equal(data[4], volume[4])
    assert (attributes["scale"], attributes["units"]) == (pytest.approx((3, 2, 0.5)), "µm")
    assert attributes["metadata"][ORIGIN].words == (str(path), f"read.lazy={str(lazy).lower()}")


@pytest.mark.parametrize("kind", ["tif", "png", "zarr", "raw"])
def test_a_run_has_its_samples_beside_the_original(cli, kind, blank_plots):
    recon.write("a.tif", recon.Microstructure(blobs((20, 20, 30)), 2))
    assert (
        cli("run", "a.tif", "method=grf", "n=2", "shape=16", "properties=[]", f"format={kind}", "out=r")[0]
        == 0
    )
    layers = layers_of("r")
    assert [layer.attributes["name"] for layer in layers] == ["a.tif", "sample_000", "sample_001"]
    assert [layer.attributes["translate"][-1] for layer in layers[1:]] == pytest.approx([61.6, 95.2])
    Path("a.tif").unlink()
    with pytest.warns(recon.ReconWarning, match="original is not shown"):
        assert len(layers_of("r")) == 2


def test_without_the_extra_view_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "napari", None)
    status, said = cli("view", "example:scan")
    assert (status, "microrecon[napari]" in said) == (2, True)


@needs_napari
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a screen")
def test_without_a_screen_view_says_so(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    status, said = cli("view", "example:section")
    assert (status, "no screen" in said, [*Path().iterdir()]) == (2, True, [])


@pytest.mark.slow
def test_nothing_else_imports_qt():
    program = """
import importlib, pkgutil, sys, recon
for found in pkgutil.walk_packages(recon.__path__, "recon."):
    if not found.name.startswith(("recon.napari.", "recon.__main__")):
        importlib.import_module(found.name)
print([name for name in sys.modules if name.lower().startswith(("napari", "qtpy", "pyside", "pyqt"))])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


@needs_napari
@pytest.mark.slow
def test_the_manifest_is_valid():
    said = subprocess.check_output([sys.executable, "-m", "npe2", "validate", "microrecon"], text=True)
    assert "valid!" in said


@needs_napari
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="there is no virtual screen")
def test_the_panels_in_a_real_viewer():
    """In a process of their own, since Qt cannot leave one."""
    tests = [sys.executable, "-m", "pytest", "-q", "--tb=short", Path(__file__).with_name("panels.py")]
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1600x1000x24 -nolisten tcp"]
    done = subprocess.run([*screen, *tests], capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr
