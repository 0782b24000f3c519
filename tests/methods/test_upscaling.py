import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.linear_model import orthogonal_mp

import recon
from recon.evaluation.similarity import degradation_distances, local_similarity
from recon.image.resampling import block_means, cubic
from recon.methods import registry
from recon.methods.lssr import coding, phases
from recon.methods.lssr import model as lssr
from recon.methods.lssr.networks import SparseUpscaler
from recon.methods.pyramid import upscaling
from tests.methods.tiny import paper_keys, tiny, tiny_words
from tests.shapes import blobs

every_upscaler = pytest.mark.parametrize("method", registry.names(recon.Upscaler))


def unit_rows(rng, *shape):
    rows = rng.normal(size=shape)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def rock(shape, seed=0, fraction=0.3):
    return blobs(shape, (fraction,), 3, seed) * np.uint8(200)


@every_upscaler
@pytest.mark.parametrize(
    ("shape", "factor"), [((96, 100), 2), ((96, 100), 3), ((96, 100), 10), ((32, 36, 40), 4)]
)
def test_the_contract(method, shape, factor, tmp_path):
    model = recon.fit_upscaler(rock(shape), method=method, factor=factor, **tiny(method))
    scan = recon.Microstructure(
        block_means(rock(np.multiply((7, 13, 5)[: len(shape)], factor), 1), factor), 6.0
    )
    result = model.upscale(scan)
    assert result.shape == tuple(factor * side for side in scan.shape)
    assert result.voxel_size == pytest.approx([6 / factor] * len(shape))
    assert (result.dtype, set(result.values) <= {0, 200}) == (np.uint8, True)
    model.save(tmp_path / "model.safetensors")
    assert np.array_equal(recon.upscale(scan, tmp_path / "model.safetensors"), result)
    if model.is_random:
        same, other = model.upscale(scan, n=2)
        assert (np.array_equal(same, result), np.array_equal(other, result)) == (True, False)


@every_upscaler
def test_a_scan_on_another_grey_scale_keeps_its_own_porosity(method):
    truth = rock((200, 200), 1, 0.45)
    keys = tiny(method) | ({"steps": 150} if method in ("pyramid", "flow") else {})
    result = recon.upscale(
        1000 + 7 * block_means(truth, 4), rock((256, 256)), method=method, factor=4, **keys
    )
    assert np.mean(np.asarray(result) == truth) > 0.85
    assert result.fractions[0] == pytest.approx(0.45, abs=0.025)


@pytest.mark.parametrize("marked", [0, 1], ids=["in training", "in the scan"])
def test_a_few_dense_grains_do_not_rescale_a_scan(marked):
    images = [
        ndimage.gaussian_filter(0.5 * rock((200, 200), seed) + 30.0, 1).astype(np.uint8) for seed in (0, 1)
    ]
    images[marked][20:36, 20:36] = 255
    result = recon.upscale(block_means(images[1], 2), images[0], method="lssr", factor=2, **tiny("lssr"))
    assert np.mean(result) == pytest.approx(images[1].mean(), abs=1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_pursuit_gives_scikit_learns_coefficients(dtype, rng):
    dictionary, signals = unit_rows(rng, 3000, 64), rng.normal(size=(20, 64))
    wanted = orthogonal_mp(dictionary.T, signals.T, n_nonzero_coefs=15).T
    atoms, weights = coding.pursue(signals.astype(dtype), dictionary.astype(dtype), 15)
    assert coding.as_matrix(atoms, weights, 3000).toarray() == pytest.approx(
        wanted, abs=1e-4 if dtype == np.float32 else 1e-10
    )
    in_torch = [torch.tensor(part.astype(dtype)) for part in (signals, dictionary)]
    assert coding.pursue_in_torch(*in_torch, 15).tolist() == atoms.tolist()
    assert coding.sparse_code(*in_torch, 15)[1].numpy() == pytest.approx(weights, abs=1e-4)


def test_a_signal_that_is_explained_early_uses_no_more_atoms(rng):
    dictionary = unit_rows(rng, 30, 10)
    signals = np.array([3 * dictionary[4], 0 * dictionary[4]])
    wanted = [[4, -1, -1], [-1, -1, -1]]
    assert coding.pursue(signals, dictionary, 3)[0].tolist() == wanted
    assert coding.pursue_in_torch(torch.tensor(signals), torch.tensor(dictionary), 3).tolist() == wanted


def test_ksvd_recovers_a_planted_dictionary(rng):
    planted, codes = unit_rows(rng, 50, 20), np.zeros((2000, 50))
    np.put_along_axis(codes, rng.random(codes.shape).argsort()[:, :3], rng.normal(size=(2000, 3)), 1)
    signals = (codes @ planted + 0.01 * rng.normal(size=(2000, 20))).astype(np.float32)
    assert np.mean(np.abs(planted @ coding.ksvd(signals, 50, 3, 80, rng).T).max(axis=1) > 0.99) >= 0.9


@pytest.mark.parametrize("is_residual", [False, True])
def test_gradcheck(is_residual, rng):
    features = 4 + is_residual
    parts = [
        torch.tensor(rng.normal(size=shape)) for shape in ((9, features), (9, 3), (features, 3), (4, 4, 4))
    ]
    module = SparseUpscaler(*parts, 2, 2, is_residual)

    def output(low, coarse, fine):
        return torch.func.functional_call(module, {"coarse": coarse, "fine": fine}, (low,))

    inputs = [
        part.clone().requires_grad_() for part in (torch.tensor(rng.normal(size=(1, 3, 4))), *parts[:2])
    ]
    assert torch.autograd.gradcheck(output, inputs)


def test_lssr_leaves_no_tensor_on_the_cpu(rng):
    parts = [torch.empty(shape, device="meta") for shape in ((9, 9), (9, 3), (9, 3), (4, 4, 4, 4))]
    assert SparseUpscaler(*parts, 2, 2, True)(torch.empty(1, 3, 4, 5, device="meta")).shape == (1, 6, 8, 10)


def test_cubic_interpolation_is_scipys(rng):
    image = rng.random((14, 16, 13)).astype(np.float32)
    assert cubic(image, 3) == pytest.approx(
        ndimage.zoom(image, 3, order=3, mode="reflect", grid_mode=True), abs=1e-5
    )


@pytest.mark.parametrize(
    "keys",
    [{}, {"residual": False, "sparsity": 15, "overlap": 1, "steps": 0, "energy": 0.99}],
    ids=["default", "plain dictionaries"],
)
def test_lssr_beats_cubic_interpolation_with_no_rim_and_no_seams(keys, monkeypatch):
    train, truth = (
        ndimage.gaussian_filter(rock((s, s + 6), s) + 30.0, 0.7).astype(np.uint8) for s in (300, 150)
    )
    model = recon.fit_upscaler(
        train, method="lssr", factor=3, **{"atoms": 128, "pairs": 8000, "rounds": 4, "steps": 20} | keys
    )
    scan = block_means(truth, 3)
    result = np.asarray(model.upscale(scan)).astype(float)
    assert np.mean((result - truth) ** 2) < np.mean((cubic(scan, 3) - truth) ** 2)
    assert result[-1].mean() == pytest.approx(truth[-1].mean(), abs=6)
    monkeypatch.setitem(lssr.TILE, 2, 12)
    assert np.abs(np.asarray(model.upscale(scan)) - result).max() <= 2


def test_slabs_of_the_pyramid_join_without_a_seam(monkeypatch):
    model = recon.fit_upscaler(rock((256, 256)), method="pyramid", factor=4, steps=200, width=32, batch=256)
    monkeypatch.setattr(upscaling, "SLAB_VOXELS", 1)
    result = np.asarray(model.upscale(block_means(rock((400, 600), 1), 4)))
    changes = (result[1:] != result[:-1]).mean(axis=1)
    assert changes[47::48].mean() == pytest.approx(changes.mean(), rel=0.15)


def test_steep_voxels_of_the_middle_phase_are_macropore():
    output = np.tile(
        np.r_[np.linspace(0, 0.1, 7), 0.4, 0.8, 1.2, np.linspace(2, 1.3, 10), np.linspace(1.25, 1.21, 10)],
        (4, 1),
    )
    labels = phases.to_phases(output, phases.learn_cuts(output, np.full(3, 1 / 3), 0.3))[0]
    assert labels[:20].tolist() == [0] * 10 + [2] * 10
    assert labels[20:].tolist() == [1] * 10


def test_the_similarity_analyses_on_a_pattern_that_repeats():
    low = (np.indices((12, 12))[0] // 3 % 2).astype(np.uint8)
    assert set(local_similarity(low, 2)["similar"]) == {10, 21}
    assert set(degradation_distances(low, np.kron(low, np.ones((2, 2), np.uint8)), 2)) == {0}


def test_the_command_judges_beside_cubic_interpolation(cli):
    truth, train = rock((64, 68), 1), rock((96, 96))
    for name, image in {
        "truth": truth,
        "low": block_means(truth, 4),
        "high": train,
        "coarse": block_means(train, 4),
    }.items():
        recon.write(f"{name}.tif", image)
    assert (
        cli(
            "upscale",
            "low.tif",
            "high.tif",
            "coarse.tif",
            *tiny_words("mps"),
            "n=2",
            "truth=truth.tif",
            "out=a",
        )[0]
        == 0
    )
    found, result = (json.loads(Path("a/metrics.json").read_text()), np.asarray(recon.read("a/upscaled.tif")))
    assert found["psnr"] == pytest.approx(-10 * np.log10(np.mean(result != truth)), rel=1e-4)
    assert {"psnr", "ssim", "surface_density", "conductivity along x"} <= found["cubic"].keys()
    assert cli("upscale", "low.tif", "a/model.safetensors", "out=b")[0] == 0
    assert (
        Path("a/upscaled.tif").read_bytes()
        == Path("b/upscaled.tif").read_bytes()
        != Path("a/upscaled_001.tif").read_bytes()
    )

    recon.write("moved.tif", np.roll(block_means(train, 4), 1, 0))
    recon.write("cube.tif", rock((8, 8, 8)))
    for line, hint in {
        "low.tif high.tif low.tif factor=4": "96×96 and 16×17",
        "low.tif high.tif moved.tif": "not registered: their correlation is 0.",
        "low.tif a/model.safetensors factor=2": "enlarges by 4",
        "cube.tif a/model.safetensors": "is 3D",
        "low.tif high.tif truth=high.tif": "The truth is 96×96",
        "low.tif high.tif method=grf": "lssr, mps, pyramid",
        "low.tif high.tif factor=11": "less than or equal to 10",
    }.items():
        status, said = cli("upscale", *line.split(), "out=c")
        assert (status, hint in said, Path("c").exists()) == (2, True, False), said


def test_the_papers_preset_beats_cubic_interpolation_from_a_segmented_scan():
    """In the paper's own measures. Only the sizes of the dictionary and of its training are reduced."""
    train, truth = (blobs((side, side + 8), (0.15,), 2, side) for side in (480, 240))
    low, scan = ((block_means(image, 4) > 0.5).astype(np.uint8) for image in (train, truth))
    keys = paper_keys("lssr") | {"atoms": 200, "pairs": 8000, "rounds": 4}
    result = np.asarray(recon.fit_upscaler(train, low, method="lssr", factor=4, **keys).upscale(scan))
    pores = [image == 0 for image in (result, cubic(scan.astype(np.float32), 4) > 0.5, truth)]
    for measure in (np.mean, recon.descriptors.surface_area):
        ours, plain, real = map(measure, pores)
        assert abs(ours - real) < abs(plain - real)
