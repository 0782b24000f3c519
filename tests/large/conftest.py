import pytest

import recon
from recon.image import blocks, lazy
from recon.image.formats import omezarr
from tests.shapes import blobs


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small image takes the paths of a large one."""
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 600)
    monkeypatch.setattr(lazy, "LARGE", 24**3)
    monkeypatch.setattr(lazy, "WINDOW_VOXELS", 20**3)
    monkeypatch.setattr(lazy, "EXCERPT_VOXELS", 16**3)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(omezarr, "TILE", {2: 64, 3: 32})
    monkeypatch.setattr(omezarr, "CHUNK", {2: 32, 3: 16})


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    """Trained just enough to draw smooth walls."""
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    image = recon.Microstructure(blobs((64, 64, 64), (0.3,), 2.5) * 255, 2)
    recon.fit(image, steps=60, levels=3, width=32, calibration_rounds=0).save(path)
    return path
