"""`recon segment`, and the doubt that it hands on."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import recon
from recon.image import blocks
from recon.image.strokes import features, painted
from recon.image.strokes.greys import Greys
from recon.image.strokes.painted import Strokes
from recon.workflow.segment import Preview
from tests.shapes import ball, blobs

pytestmark = pytest.mark.usefixtures("blank_plots")


def scan_of(truth, noise=10, seed=0):
    grey = 60 + 120 * ndimage.gaussian_filter(truth / truth.max(), 0.8)
    return (grey + np.random.default_rng(seed).normal(0, noise, truth.shape)).clip(0, 255).astype(np.uint8)


def strokes_on(truth, values=(1, 2, 3, 4, 5, 6), depth=2):
    """Every eighth line, of one slice if it is a volume, away from the walls."""
    strokes, lines = (
        np.zeros(truth.shape, np.uint16),
        (*[len(truth) // 2] * (truth.ndim - 2), slice(4, None, 8)),
    )
    for label in np.unique(truth):
        strokes[lines][(ndimage.distance_transform_edt(truth == label) > depth)[lines]] = values[label]
    return strokes


@pytest.fixture
def truth(cli):
    truth = blobs((96, 112), (0.3,), 4)
    recon.write("scan.tif", recon.Microstructure(scan_of(truth), 2.5))
    recon.write("strokes.tif", strokes_on(truth, (7, 300)))
    return truth


def test_the_command_writes_the_strokes_values_the_doubt_and_a_segmenter(cli, truth):
    status, said = cli("segment", "scan.tif", "labels=strokes.tif", "out=a")
    assert status == 0, said
    found, doubt = tifffile.imread("a/segmented.tif"), tifffile.imread("a/doubt.tif")
    is_wrong = found != np.where(truth, 300, 7)
    assert (is_wrong.mean() < 0.03, recon.read("a/segmented.tif").voxel_size) == (True, (2.5, 2.5))
    assert doubt[is_wrong].mean() > 4 * doubt[~is_wrong].mean()
    np.testing.assert_array_equal(recon.segment("scan.tif", "strokes.tif"), found)
    assert cli("segment", "a/config.yaml", "out=again")[0] == 0
    assert Path("again/segmented.tif").read_bytes() == Path("a/segmented.tif").read_bytes()

    other = blobs((70, 50), (0.5,), 4, seed=1)
    recon.write("next.tif", scan_of(other, seed=1))
    assert cli("segment", "next.tif", "a/segmenter.safetensors", "out=b")[0] == 0
    assert np.mean(tifffile.imread("b/segmented.tif") == np.where(other, 300, 7)) > 0.95
    read = recon.read("next.tif", segmenter="a/segmenter.safetensors")
    np.testing.assert_array_equal(read, tifffile.imread("b/segmented.tif"))
    with pytest.warns(recon.ReconWarning, match="matched to those"):
        brighter = recon.segment(256.0 * scan_of(other) + 900, segmenter="a/segmenter.safetensors")
    assert np.mean(np.asarray(brighter) == np.where(other, 300, 7)) > 0.95
    with pytest.warns(recon.ReconWarning, match="taken as they are"):
        assert recon.segment(scan_of(other | 1), segmenter="a/segmenter.safetensors").values.tolist() == [300]
    for words, cause in (
        (
            ["segment", "example:scan", "a/segmenter.safetensors"],
            "for 2D with 1 channel(s), and example:scan is 3D",
        ),
        (["segment", "scan.tif", "a/segmenter.safetensors", "labels=strokes.tif"], "either"),
        (["sample", "a/segmenter.safetensors"], "is a segmenter"),
    ):
        status, said = cli(*words)
        assert (status, cause in said) == (2, True), said


@pytest.mark.parametrize(
    ("change", "words", "cause"),
    [
        (lambda strokes: strokes.T, [], "shape 112×96, and scan.tif has 96×112"),
        (lambda strokes: strokes * (strokes == 7), [], "only one class, 7"),
        (lambda strokes: 0 * strokes, [], "no class"),
        (lambda strokes: strokes, ["outside=5"], "no class of the strokes. They have 7, 300"),
        (lambda strokes: strokes / 2, [], "holds no strokes"),
        (lambda strokes: strokes.astype(int) - 8, [], "holds no strokes"),
        (lambda _: tifffile.imread("scan.tif"), [], "holds no strokes"),
        (
            lambda strokes: np.dstack([strokes == 7, strokes == 300, 0 * strokes]).astype(np.uint8),
            [],
            "colour picture",
        ),
    ],
)
def test_wrong_strokes_are_refused_with_the_cause(cli, truth, change, words, cause):
    tifffile.imwrite("wrong.tif", change(tifffile.imread("strokes.tif")))
    status, said = cli("segment", "scan.tif", "labels=wrong.tif", *words, "out=a")
    assert (status, cause in said, Path("a").exists()) == (2, True, False), said


def test_strokes_are_the_same_however_they_are_saved(truth):
    strokes = strokes_on(truth).astype(np.uint8)
    palette = Image.fromarray(strokes)
    palette.putpalette([0, 0, 0, 255, 0, 0, 0, 0, 255])
    palette.save("palette.png")
    Image.fromarray(strokes).convert("RGBA").save("grey.png")
    tifffile.imwrite("floats.tif", strokes.astype(np.float32))
    tifffile.imwrite("napari.tif", strokes.astype(np.int64), compression="zlib")
    wanted = recon.segment("scan.tif", strokes)
    for name in ("palette.png", "grey.png", "floats.tif", "napari.tif"):
        np.testing.assert_array_equal(recon.segment("scan.tif", name), wanted)


def test_strokes_are_cropped_with_their_scan(truth):
    found = recon.segment("scan.tif", "strokes.tif", read={"region": [[30, 90], [20, 100]]})
    assert np.mean(np.asarray(found) == np.where(truth, 300, 7)[30:90, 20:100]) > 0.95


def test_a_class_can_be_the_outside_and_its_file_remembers_that(cli, rng):
    truth = blobs((128, 128), (0.3,), 3)
    scan, is_holder = scan_of(truth), np.indices(truth.shape).sum(axis=0) < 70
    scan[is_holder], truth[is_holder] = rng.normal(245, 3, is_holder.sum()), 2
    recon.write("scan.tif", scan), recon.write("strokes.tif", strokes_on(truth))
    assert cli("segment", "scan.tif", "labels=strokes.tif", "outside=3", "out=a")[0] == 0
    assert cli("export", "a/segmented.tif", "read.crop=100", "out=b")[0] == 0
    found = recon.describe("a/segmented.tif", descriptors="chords")
    assert (list(found.phases), recon.read("b/segmented.tif").values.tolist()) == ([1, 2], [1, 2])
    assert found.phases[1]["fraction"] == pytest.approx(np.mean(truth[~is_holder] == 0), abs=0.02)
    assert np.mean((tifffile.imread("a/segmented.tif") == 3) == is_holder) > 0.98


def test_surroundings_are_outside_unless_they_are_painted(cli):
    truth, inside = blobs((128, 128), (0.3,), 2.5), ball((128, 128), 58)
    recon.write("core.tif", scan_of(truth) * inside)
    strokes = strokes_on(truth, depth=1) * ball((128, 128), 50)
    strokes[64, :9] = 1  # A slip of the brush.
    for name, labels, marker in (("a", strokes, 0), ("b", None, 255)):
        recon.segment("core.tif", labels, out=name)
        assert (tifffile.imread(f"{name}/segmented.tif")[~inside] == marker).all()
        assert recon.read(f"{name}/segmented.tif").fractions[0] == pytest.approx(
            np.mean(truth[inside] == 0), abs=0.03
        )
    strokes[:8, :8] = 9
    assert np.mean(np.asarray(recon.segment("core.tif", strokes))[~inside] == 9) > 0.9


def test_colours_of_one_brightness_are_told_apart(cli, rng):
    truth = blobs((96, 96), (0.4,), 4)
    colours = np.array([[120, 150, 90], [120, 90, 150]])[truth] + rng.normal(0, 15, (96, 96, 3))
    Image.fromarray(colours.clip(0, 255).astype(np.uint8)).save("etched.png")
    found = recon.segment("etched.png", strokes_on(truth), out="a")
    assert np.mean(np.asarray(found) == truth + 1) > 0.96
    np.testing.assert_array_equal(recon.read("etched.png", segmenter="a/segmenter.safetensors"), found)


def test_six_phases_with_their_values_in_any_order(rng):
    truth, values = rng.integers(6, size=(10, 10)).repeat(14, 0).repeat(14, 1), np.array([4, 1, 6, 2, 5, 3])
    found = recon.segment(
        truth + rng.normal(0, 0.15, truth.shape), strokes_on(truth, values), read={"outside": "none"}
    )
    assert (np.mean(np.asarray(found) == values[truth]) > 0.9, np.median(found.doubt) < 20) == (True, True)


def test_two_textures_of_one_mean_grey(rng):
    truth, noise = ball((64,) * 3, 26).astype(np.uint8), rng.normal(size=(2, 64, 64, 64))
    fine, coarse = (
        ndimage.gaussian_filter(each, width) for each, width in zip(noise, (0.5, 1.5), strict=True)
    )
    image = np.where(truth, fine / fine.std(), coarse / coarse.std())
    assert np.mean(np.asarray(recon.segment(image, strokes_on(truth))) == truth + 1) > 0.93


@pytest.mark.parametrize("shape", [(150, 211), (37, 50, 45), (3, 40, 41)])
def test_tiles_points_and_previews_agree_with_the_whole(shape, monkeypatch):
    truth = blobs(shape, (0.4,), 3)
    image, strokes = recon.Microstructure(scan_of(truth)), strokes_on(truth, depth=1)
    greys, whole = (Greys.of(image), blocks.at_corner([0] * len(shape), shape))
    points = np.indices(shape).reshape(len(shape), -1).T
    wanted = features.Features(image, whole, greys, "cpu").of(points).reshape(*shape, -1)
    found = recon.segment(image, strokes)
    monkeypatch.setattr(features, "TILE_VOXELS", 9000)
    tiles = features.tiles(whole)
    assert len(tiles) > 1
    for tile in tiles:
        for slab, rows in features.Features(image, tile, greys, "cpu").slabs():
            torch.testing.assert_close(rows, wanted[slab].flatten(0, -2), atol=2e-3, rtol=0)
    preview, window = Preview(image), (*whole[:-2], slice(20, 21), whole[-1])
    preview.of(recon.Microstructure(strokes * (np.indices(shape)[-1] < 30)), window)
    assert np.mean(preview.of(recon.Microstructure(strokes), window) == np.asarray(found)[window]) > 0.995


def test_the_first_feature_is_the_binomial_blur(rng):
    values, whole = rng.normal(size=(20, 23)), (slice(0, 20), slice(0, 23))
    found = features.Features(
        recon.Microstructure(values), whole, Greys(*np.array([[0], [1], [0], [1]])), "cpu"
    )
    line = np.array([1, 4, 6, 4, 1]) / 16
    np.testing.assert_allclose(
        next(found.slabs())[1][:, 0], ndimage.convolve(values, np.outer(line, line)).ravel(), atol=1e-5
    )


def test_a_volume_on_disk_gives_the_same(cli):
    truth = blobs((24, 40, 40), (0.3,), 3)
    recon.write("scan.tif", scan_of(truth))
    for labels in (None, strokes_on(truth)):
        lazy, loaded = (recon.segment("scan.tif", labels, read={"lazy": lazy}) for lazy in (True, False))
        np.testing.assert_array_equal([lazy, lazy.doubt], [loaded, loaded.doubt])


def test_a_further_stroke_keeps_the_choice_of_the_earlier_voxels(monkeypatch):
    monkeypatch.setattr(painted, "MOST_VOXELS", 50)
    labels = np.repeat([1, 2, 0, 0], 10)[:, None] * np.ones(40, int)
    before = Strokes.of(recon.Microstructure(labels))
    labels[30:] = 1
    after = Strokes.of(recon.Microstructure(labels))
    assert np.bincount(after.values).tolist() == [0, 50, 50]
    assert {tuple(point) for point in after.points if point[0] < 30} < {*map(tuple, before.points)}


def test_on_a_gpu(gpu, truth):
    ours, theirs = (
        np.asarray(recon.segment("scan.tif", "strokes.tif", device=each)) for each in (gpu, "cpu")
    )
    assert np.mean(ours == theirs) > 0.995


def test_the_real_micrograph(real_images):
    image, strokes, truth = (
        real_images / f"strokes/{name}.tif" for name in ("image", "strokes", "reference")
    )
    ours, truth = np.asarray(recon.segment(image, strokes)), tifffile.imread(truth)
    assert (
        np.mean(
            [
                ((ours == v) & (truth == v)).sum() / ((ours == v) | (truth == v)).sum()
                for v in np.unique(truth)
            ]
        )
        > 0.68
    )


def test_the_doubt_of_a_cut_is_that_of_a_lower_and_a_higher_one(cli):
    """The greys 0 and 100 have no noise, so the cut may move by a tenth of that contrast."""
    scan = (100 * ndimage.gaussian_filter(blobs((160, 160), (0.7,), 7).astype(float), 0.8)).round(3)
    recon.write("scan.tif", scan.astype(np.float32))
    fractions = [np.mean(scan <= cut) for cut in (50, 40, 60)]
    tortuosities = [recon.transport.tortuosity(scan <= cut, "x")["x"] for cut in (50, 60, 40)]
    for verb, file in (("describe", "descriptors"), ("properties", "properties"), ("transport", "transport")):
        status, said = cli(verb, "scan.tif", "read.threshold=50", f"out={verb}")
        assert (status, "the segmentation's doubt" in said) == (0, True), said
        table = (
            pd.read_csv(f"{verb}/results.csv")
            .query("axis != 'y'")
            .set_index("quantity")[["value", "low", "high"]]
        )
        np.testing.assert_allclose(table.loc["fraction_by_segmentation"], fractions, atol=2e-4)
        np.testing.assert_allclose(table.loc["tortuosity_by_segmentation"], tortuosities, rtol=3e-3)
        assert json.loads(Path(verb, f"{file}.json").read_text())["segmentation"][0]["low"] == pytest.approx(
            fractions[1], abs=2e-4
        )
    assert "The doubt of the segmentation" in Path("describe/report.html").read_text()
    assert "segmentation" not in recon.describe(scan > 50).to_dict()


@pytest.mark.parametrize("keys", [{}, {"lazy": True}, {"segmenter": "a/segmenter.safetensors"}])
def test_the_range_holds_the_true_fraction(truth, keys):
    recon.segment("scan.tif", "strokes.tif", out="a")
    found = recon.describe("scan.tif", descriptors="chords", read=keys).to_dict()["segmentation"][0]
    assert 0.25 < found["low"] < np.mean(truth == 0) < found["high"] < 0.35


def test_joined_phases_have_no_doubt_between_them():
    scan = scan_of(blobs((128, 128), (0.3, 0.4), 6), 3)
    (apart, *_), (together, *_) = (
        recon.describe(scan, phase=phase, descriptors="chords", read={"phases": 3}).to_dict()["segmentation"]
        for phase in (2, [0, 1])
    )
    assert (together["low"], together["high"]) == pytest.approx((1 - apart["high"], 1 - apart["low"]))
