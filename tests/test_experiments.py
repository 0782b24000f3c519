"""The benchmarks need nothing but the public images, and score as the independent judge does."""

import functools
import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import recon
from tests.conftest import SHARED
from tests.shapes import blobs
from tests.test_docs import ROOT, blocks

JUDGE = SHARED.parent / "tools" / "score.py"


@pytest.fixture
def experiments(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return import_module


@pytest.fixture
def mirror(tmp_path, monkeypatch, experiments):
    """A server on loopback. Gives the place at which it serves an image."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")

    def home_of(name):
        path = tmp_path / "served" / experiments("images").IMAGES[name]["home"]
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("RECON_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("RECON_DATA", str(tmp_path / "images"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield home_of
        server.shutdown()


def test_an_image_is_kept_only_if_its_checksum_holds(mirror, experiments, tmp_path, monkeypatch, capsys):
    images, wanted = experiments("images"), blobs((12, 14)) * 255
    about = {"home": "a folder/a.npy", "values": [0, 255], "voxel_size": 2, "sha256": images.checksum(wanted)}
    monkeypatch.setattr(images, "IMAGES", {"a": about})
    assert (images.main(["a", "b"]), "Cannot fetch" in capsys.readouterr().err) == (2, True)
    np.save(mirror("a"), np.roll(wanted, 1))
    assert (images.main([]), "fails its checksum" in capsys.readouterr().err) == (2, True)
    assert not (tmp_path / "images").exists()
    np.save(mirror("a"), wanted.T == 0)
    assert images.main([]) == 0
    np.testing.assert_array_equal(recon.read(tmp_path / "images/a.tif"), wanted)


def test_a_crop_is_found_in_its_original(mirror, experiments, tmp_path, monkeypatch):
    images, whole = experiments("images"), blobs((30, 22, 26))
    wanted = whole[11:27, 6:, :16] * 125
    about = {"home": "a.npy", "values": [0, 125], "voxel_size": None, "sha256": images.checksum(wanted)}
    crop = {"side": 16, "zeros": np.sum(wanted == 0)}
    monkeypatch.setattr(images, "IMAGES", {"a": about | {"crop": crop}})
    np.save(mirror("a"), whole.T)
    assert images.main([]) == 0
    np.testing.assert_array_equal(recon.read(tmp_path / "images/a.tif"), wanted)


@pytest.mark.parametrize("name", ["sand-grey", "concrete-2d", "silica-2d"])
def test_the_original_files_give_the_measured_images(name, mirror, experiments, real_images, tmp_path):
    shutil.copy(real_images / "formats" / mirror(name).name, mirror(name))
    assert experiments("images").main([name]) == 0
    found, wanted = (recon.read(folder / f"{name}.tif") for folder in (tmp_path / "images", real_images))
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
def test_the_commands_on_the_benchmarks_page(mirror, real_images, tmp_path):
    shutil.copy(real_images / "formats/berea.zip", mirror("berea"))
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")  # So that no page is rewritten.
    (commands,) = blocks(ROOT / "docs/benchmarks.md", "sh")
    for line in commands.splitlines():
        subprocess.run([sys.executable, *line.split()[1:]], cwd=tmp_path, env=os.environ, check=True)
    assert "zlib TIFF" in (tmp_path / "outputs/experiments/reading.md").read_text()


def test_every_script_imports(experiments):
    scripts = [experiments(path.stem) for path in ROOT.glob("experiments/*.py")]
    assert all(Path(script.__file__).parent == ROOT / "experiments" for script in scripts)


@pytest.mark.skipif(not JUDGE.exists(), reason="the independent judge is not here")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("original", "sample"), [((200, 150), (70, 80)), ((90, 80, 70), (40, 40, 40))])
def test_the_scores_are_the_independent_judges(original, sample, experiments, tmp_path):
    shapes = [(original, (0.3,), 2), *[(sample, (0.33,), 1.6)] * 3]
    paths = [recon.write(tmp_path / f"{k}.tif", blobs(*about, seed=k)) for k, about in enumerate(shapes)]
    theirs = json.loads(subprocess.check_output([sys.executable, "-B", JUDGE, *paths, "--phase", "0"]))
    ours = experiments("judging").scores(paths[0], paths[1:], 0)
    for name in ("fraction_error", "s2_error", "c2_error", "lineal_path_error"):
        assert 3 < ours[name] == pytest.approx(theirs[name], abs=0.01)
    assert ours["euler"] == pytest.approx(theirs["euler"], abs=0.01)


@pytest.mark.slow
def test_the_gpu_table_is_published_row_by_row_and_ends_in_time(experiments, monkeypatch, tmp_path):
    gpu, published = experiments("gpu"), []
    rows = """if True:
        import sys, time
        print("1 s" if sys.argv[2] == "quick" else 1 / 0 if sys.argv[2] == "broken" else time.sleep(600))"""
    (tmp_path / "rows.py").write_text(rows)
    changes = {
        "__file__": str(tmp_path / "rows.py"),
        "SPEEDS": dict.fromkeys(["quick", "broken", "endless", "late"], (None, "")),
        "SECONDS": 8,
        "usable_gpus": lambda _: [0],
        "gpus": lambda: [{"description": "a stand-in"}],
        "publish": lambda _, __, rows: published.append([row[1].split()[0] for row in rows]),
    }
    for name, value in changes.items():
        monkeypatch.setattr(gpu, name, value)
    gpu.speed()
    assert published == [["1", "failed:", "stopped", "stopped"][:k] for k in (1, 2, 3, 4)]
