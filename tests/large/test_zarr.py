import json
import shutil
from pathlib import Path

import dask.array
import ngff_zarr
import numpy as np
import pytest
import zarr

import recon
from recon import Microstructure, ReconError, ReconWarning
from tests.shapes import blobs


@pytest.fixture
def store(tmp_path, small_tiles):
    image = Microstructure(blobs((40, 70, 33)) * 200, (3, 2, 0.5))
    return recon.write(tmp_path / "rock.zarr", image), image


def test_ngff_zarr_validates_and_reads_ours(store):
    path, image = store
    levels = ngff_zarr.from_ngff_zarr(path, validate=True).images
    assert len(levels) == 4
    for level, found in enumerate(levels):
        np.testing.assert_array_equal(found.data, np.asarray(image)[(slice(None, None, 2**level),) * 3])
        assert found.scale == {"z": 3 * 2**level, "y": 2 * 2**level, "x": 0.5 * 2**level}
    assert levels[0].axes_units == dict.fromkeys("zyx", "micrometer")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("lazy", [False, True])
def test_we_read_ngff_zarrs(version, lazy, tmp_path, rng):
    data, sizes = rng.integers(1, 4, (2, 2, 9, 20, 21), np.uint16), {"z": 0.004, "y": 2000, "x": 1000}
    units = {"z": "millimeter", "y": "nanometer", "x": "nanometer"}
    image = ngff_zarr.to_ngff_image(data, tuple("tczyx"), sizes | {"t": 1, "c": 1}, axes_units=units)
    ngff_zarr.to_ngff_zarr(
        tmp_path / "a.ome.zarr", ngff_zarr.to_multiscales(image, [], chunks=8), version=version
    )
    found = recon.read(tmp_path / "a.ome.zarr", frame=1, channel=1, lazy=lazy)
    assert (found.is_lazy, found.voxel_size) == (lazy, (4, 2, 1))
    np.testing.assert_array_equal(found, data[1, 1])


def test_bare_arrays_groups_and_arrays_in_python(store, tmp_path):
    path, image = store
    group = zarr.create_group(tmp_path / "group")
    for name in ("a", "b"):
        group.create_array(name, data=np.asarray(image) + 1)
    with pytest.raises(ReconError, match="several arrays: a, b"):
        recon.read(tmp_path / "group")
    np.testing.assert_array_equal(recon.read(tmp_path / "group", variable="b"), np.asarray(image) + 1)
    for source in (
        path / "0",
        zarr.open(path),
        zarr.open(path / "0"),
        dask.array.from_array(np.asarray(image), 16),
    ):
        for lazy in (False, True):
            found = recon.describe(source, descriptors="chords", read={"lazy": lazy})
            assert (found.image.is_lazy, found.phases[0]["fraction"]) == (lazy, image.fractions[0])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fault", ["missing", "damaged", "cut short", "not complete"])
def test_a_store_with_a_fault_is_refused(store, fault, lazy):
    path, _ = store
    chunk = path / "0/1/2/0"
    content = bytearray(chunk.read_bytes())
    if fault == "missing":
        chunk.unlink()
    elif fault == "not complete":
        (path / ".zattrs").write_text(json.dumps({"recon": {"complete": False}}))
    else:
        content[len(content) // 2] ^= 4
        chunk.write_bytes(content if fault == "damaged" else content[:20])
    for source in (path, path / "0"):
        with pytest.raises(ReconError, match=fault.replace("cut short", "damaged")):
            recon.describe(source, read={"lazy": lazy})


def test_the_chunks_that_another_tool_leaves_out_are_warned_of(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(8, dtype="u1"), chunks=(4, 4))
    with pytest.warns(ReconWarning, match="2 of the 4 chunks"):
        np.testing.assert_array_equal(recon.read(tmp_path / "a.zarr"), np.eye(8))


def test_pickled_chunks_are_never_loaded(store):
    metadata = store[0] / "0/.zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ReconError, match="pickle"):
        recon.read(store[0])


def test_a_large_scan_is_converted_block_by_block_and_replaced_on_request(cli, small_tiles, small_blocks):
    image = Microstructure(blobs((40, 70, 33)), 2)
    recon.write("rock.tif", image)
    for more in ((), ("overwrite=true",)):
        assert cli("export", "rock.tif", "read.lazy=true", "format=zarr", "out=a", *more)[0] == 0
    np.testing.assert_array_equal(recon.read("a/rock.zarr"), image)
    assert cli("describe", "a/rock.zarr/0", "out=a", "overwrite=true")[0] == 0
    assert Path("a/rock.zarr/0").exists()  # It was the input.
    shutil.rmtree("a")
