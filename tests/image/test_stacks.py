"""What is one volume, among the files of a folder."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import recon
from recon import ReconError
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")

ROCK = 255 * blobs((12, 40, 40))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()


def save(names, layers):
    for name, layer in zip(names, layers, strict=True):
        Image.fromarray(layer).save(f"a/{name}")


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"z_{0.25 * k:g}.png",
        lambda k: f"z_{0.25 * k:.2f}.png".replace(".", ",", 1),
        lambda k: f"z{k - 5}.png",
        lambda k: f"z_{(k - 5) * 1.5:g}.png",
        lambda k: f"scan-{k}.png",
        lambda k: f"2024-03-01_core2_{k + 995}.png",
        lambda k: f"{k:03}_at_{2.5 * k:g}.png",
    ],
)
def test_the_number_in_a_name_is_a_position(name):
    save(map(name, range(12)), ROCK)
    np.testing.assert_array_equal(recon.read("a"), ROCK)


@pytest.mark.parametrize("name", ["z{z:03}_c{c:03}.png", "core{c}_{z:04}.png", "t{c}_z{z}.tif"])
def test_two_numbers_that_vary_are_several_stacks(name):
    for c, volume in enumerate((ROCK, 255 - ROCK), 1):
        save((name.format(z=z, c=c) for z in range(12)), volume)
    second = name.replace("{z:03}", "*").replace("{z:04}", "*").replace("{z}", "*").format(c=2)
    with pytest.raises(ReconError, match=r"several stacks.*read\.variable") as refusal:
        recon.read("a")
    assert second in str(refusal.value)
    np.testing.assert_array_equal(recon.read("a", variable=second), 255 - ROCK)


def test_a_missing_slice_is_refused():
    save((f"{k}.png" for k in range(13) if k != 5), ROCK)
    with pytest.raises(ReconError, match=r"between 4\.png and 6\.png"):
        recon.read("a")
    np.testing.assert_array_equal(recon.read("a", stack=True), ROCK)


@pytest.mark.parametrize("is_grey", [False, True])
def test_unrelated_micrographs_are_separate_images(is_grey, cli, blank_plots, rng):
    shares = np.linspace(0.2, 0.3, 6)
    rocks = [blobs((96, 96), (share,), 2, seed) for seed, share in enumerate(shares)]
    light = np.linspace(0.8, 1.2, 96)
    layers = [(light * (60 + 100 * own) + rng.normal(0, 6, own.shape)).astype(np.uint8) for own in rocks]
    save((f"sem_{k}.png" for k in range(6)), layers if is_grey else rocks)
    for command, file in (("describe", "descriptors.json"), ("properties", "properties.json")):
        assert cli(command, "a", f"out={command}")[0] == 0
        found = json.loads(Path(command, file).read_text())
        assert found["shape"] == [96, 96]
        assert [own["fractions"]["0"] for own in found["images"]] == pytest.approx(shares, abs=0.005)
    assert (list(found["tortuosity"]), found["fraction"]) == (["y", "x"], pytest.approx(0.25, abs=0.003))
    assert recon.fit("a", "grf").material.shape == (96, 96)
    assert len(recon.compare("a/sem_0.png", "a").to_dict()["samples"]) == 6
    assert recon.read("a", stack=True).shape == (6, 96, 96)
    with pytest.raises(ReconError, match=r"6 separate images.*read\.stack"):
        recon.read("a")


def test_slices_can_be_taken_as_separate_images():
    save((f"{k}.png" for k in range(12)), ROCK)
    assert recon.describe("a", descriptors="chords", read={"stack": False}).image.shape == (40, 40)


def test_a_palette_for_each_slice(rng):
    labels, colours = blobs((12, 40, 40), (0.3, 0.2)), np.array([(0, 0, 90), (200, 0, 0), (255, 255, 0)])
    for k, layer in enumerate(labels):
        order = rng.permutation(3)
        picture = Image.fromarray(order[layer].astype(np.uint8))
        picture.putpalette(colours[np.argsort(order)].ravel().tolist())
        picture.save(f"a/{k}.png")
    np.testing.assert_array_equal(recon.read("a"), labels)


@pytest.mark.parametrize(
    "other", [lambda own: own > 0, lambda own: own.astype(np.uint16) * 257, lambda own: own.astype(np.uint16)]
)
def test_mixed_bit_depths(other):
    for k, layer in enumerate(ROCK):
        tifffile.imwrite(f"a/{k}.tif", other(layer) if k % 3 else layer)
    image = recon.read("a")
    assert len(image.values) == 2
    np.testing.assert_array_equal(image.mask(0), ROCK == 0)


def test_the_frames_of_a_gif_are_slices():
    first, *others = map(Image.fromarray, ROCK)
    first.save("a.gif", save_all=True, append_images=others)
    np.testing.assert_array_equal(recon.read("a.gif").mask(0), ROCK == 0)
