"""What an image's values are taken to mean, on synthetic images and on files as people saved them."""

import logging

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import recon
from recon import config
from recon.image.examples import EXAMPLES
from recon.image.kinds import kind_of
from recon.image.segmentation import as_phases
from recon.storage import write_csv
from tests.shapes import blobs, particles


def phases(image, **keys):
    return as_phases(recon.Microstructure(image), config.compose({"read": keys}).read)


def test_colours_and_jpeg_blur_are_phases(tmp_path, caplog):
    labels = blobs((64, 64), (0.3, 0.3), 3)
    Image.fromarray(np.array([(0, 0, 200), (250, 0, 0), (255, 255, 0)], np.uint8)[labels]).save(
        tmp_path / "a.png"
    )
    Image.fromarray((labels > 0) * np.uint8(255)).convert("RGB").save(tmp_path / "a.jpg", quality=85)
    with caplog.at_level(logging.INFO, "recon"):
        assert np.array_equal(recon.read(tmp_path / "a.png"), labels)
        assert np.array_equal(recon.read(tmp_path / "a.jpg"), (labels > 0) * 255)
    assert "1 = (250, 0, 0)" in caplog.text
    assert "read.threshold" in caplog.text


@pytest.mark.parametrize("quality", [75, 95])
def test_a_jpeg_of_three_phases_keeps_three(quality, tmp_path):
    labels = blobs((200, 200), (0.3, 0.2), 6)
    Image.fromarray(np.array([0, 128, 255], np.uint8)[labels]).save(tmp_path / "a.jpg", quality=quality)
    assert np.mean(recon.read(tmp_path / "a.jpg").labels() == labels) > 0.999


@pytest.mark.parametrize("factor", [2, 3, 8])
def test_an_enlarged_grey_picture_is_grey(factor, rng):
    rock = blobs((96, 96), length=3)
    scan = (70 + 100.0 * rock + rng.normal(0, 12, rock.shape)).astype(np.uint8)
    assert phases(scan.repeat(factor, 0).repeat(factor, 1)).fractions == pytest.approx([0.3, 0.7], abs=0.01)


def test_object_labels_become_one_phase():
    mask = particles((200, 200))
    assert np.array_equal(phases(ndimage.label(mask)[0]), mask)


def test_twelve_minerals_stay_twelve_phases():
    grains = np.random.default_rng(0).integers(12, size=(20, 20))
    assert len(phases(np.kron(grains, np.ones((6, 6), int))).values) == 12


def test_stray_values_join_the_nearest_phase_unless_told():
    clean = blobs((100, 100)) * np.uint8(255)
    stray = clean.copy()
    stray.flat[[clean.argmin(), clean.argmax()]] = 1, 254
    assert np.array_equal(phases(stray), clean)
    assert len(phases(stray, threshold="none").values) == 4


@pytest.mark.parametrize("fractions", [(0.3,), (0.3, 0.3)])
def test_a_noisy_scan_is_segmented_by_otsus_method(fractions, rng):
    labels = blobs((90, 90), fractions, 3)
    grey = 1000 + 500.0 * labels + rng.normal(0, 50, labels.shape)
    assert np.mean(np.asarray(phases(grey, phases=len(fractions) + 1)) == labels) > 0.995
    assert np.array_equal(phases(grey, threshold=1100), grey > 1100)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples(name):
    image = recon.read(f"example:{name}")
    assert kind_of(image) == ("grey" if name == "scan" else "phases")
    assert image.voxel_size


def test_wide_values_rest_at_one_byte_a_voxel():
    image = recon.Microstructure.from_labels(np.eye(3, dtype=np.uint8), np.array([-1.5, 9e9]))
    assert (image._stored.itemsize, np.asarray(image).tolist()[0]) == (1, [9e9, -1.5, -1.5])


def test_text_in_a_csv_file_is_no_formula(tmp_path):
    write_csv(tmp_path / "a.csv", ["name"], [["=1+1"], ["@x"], ["-2"], [-3]])
    assert (tmp_path / "a.csv").read_text().split() == ["name", "'=1+1", "'@x", "-2", "-3"]


def zeros(data):
    return np.count_nonzero(data == 0)


@pytest.mark.parametrize(
    ("name", "shape", "measure", "value", "voxel_size"),
    [
        ("Fracture_mask2.tif", (579, 1143), zeros, 299_055, None),
        ("capitol.tif", (378, 504), np.sum, 67_915, None),
        ("xyz_8bit_binary__spots.tif", (17, 93, 95), np.sum, 2830 * 255, (0.4, 0.0941, 0.0941)),
        ("grains-med-WTH-lbl.tif", (256, 256), np.sum, 875_626, None),
        ("z-series.ome.tif", (5, 167, 439), lambda data: data.dtype, np.int8, None),
        ("Sample.png", (256, 256), np.count_nonzero, 51_285, None),
        ("Sample.jpg", (256, 256), np.count_nonzero, 51_285, None),
        ("png-slices", (40, 200, 200), zeros, 308_776, None),
        ("img_UInt8_rampXYZ_6x5x4_Spacing123.mhd", (4, 5, 6), np.sum, 18_675, (3, 2, 1)),
        ("img_Int16_rampXYZ_6x5x4_msb.mhd", (4, 5, 6), np.sum, 20_700, None),
        ("LHMask.nrrd", (50, 50, 50), np.sum, 28_669, (1.4,) * 3),
        ("LHMask.Labels.rle.am", (50, 50, 50), np.sum, 28_669, (1.4,) * 3),
        ("374_06_00_256.mat", (256, 256, 256), zeros, 1_684_755, None),
        (
            "concrete.gslib",
            (292, 292),
            lambda data: np.bincount(data.ravel()).tolist(),
            [0, 49_100, 5669, 6770, 23_725],
            None,
        ),
        ("berea_400x400x1.vtk", (400, 400), zeros, 32_207, None),
        ("fibers_with_orientation.vti", (50, 50, 50), np.sum, 4_266_858, None),
    ],
)
def test_real_files(name, shape, measure, value, voxel_size, real_images):
    image = recon.read(real_images / "formats" / name)
    assert (image.shape, measure(np.asarray(image))) == (shape, value)
    assert image.voxel_size == (voxel_size and pytest.approx(voxel_size, rel=1e-3))
    described = recon.describe(image, descriptors="lineal_path")
    assert len(described.phases) == (4 if name == "concrete.gslib" else 2)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("berea.zip", lambda read: read("berea.tif")),
        ("silica015.bmp", lambda read: read("silica-2d.tif")),
        ("sand_200x200x100_uint8.raw", lambda read: read("sand-grey.tif")),
        ("berea_100_to_300.npz", lambda read: read("berea.tif")[100:300, 100:300, 100:300] == 0),
        ("LHMask.Labels.rle.am", lambda read: read("formats/LHMask.nrrd")),
    ],
)
def test_real_files_that_have_a_twin(name, twin, real_images):
    assert np.array_equal(
        recon.read(real_images / "formats" / name), twin(lambda n: np.asarray(recon.read(real_images / n)))
    )


def test_two_channels_ask_for_one(real_images):
    path = real_images / "formats" / "xyzc_16bit__spots.tif"
    with pytest.raises(recon.ReconError, match=r"read\.channel=0 or read\.channel=1"):
        recon.read(path)
    assert recon.read(path, channel=1).shape == (17, 88, 89)
