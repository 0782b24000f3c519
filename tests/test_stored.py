"""What users stored with any release still opens, and does what it did."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import recon
from recon.methods.training import train
from tests.cli.test_scale import Line, workshop

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
FIXTURES = Path(__file__).parent / "fixtures"


def stored(pattern):
    files = sorted(FIXTURES.glob(f"format*/{pattern}"))
    assert files
    return pytest.mark.parametrize("file", files, ids=lambda file: str(file.relative_to(FIXTURES)))


@stored("*.safetensors")
def test_a_model_draws_the_sample_that_it_drew(file):
    wanted = np.load(file.with_suffix(".npy"))
    np.testing.assert_array_equal(recon.load_model(file).sample(1, wanted.shape)[0], wanted, strict=True)


@stored("upscalers/*.safetensors")
def test_an_upscaler_gives_the_result_that_it_gave(file):
    assert np.array_equal(recon.upscale(file.with_name("scan.npy"), file), np.load(file.with_suffix(".npy")))


@stored("descriptors.json")
def test_a_descriptor_file_is_constructed(file):
    sample = recon.fit(file, "grf").sample(1)[0]
    assert (sample.values.tolist(), sample.shape, sample.voxel_size) == ([-5, 300], (48, 48), (2.5, 2.5))


@stored("config.yaml")
def test_a_config_runs(file, cli):
    assert cli("run", file, "out=a")[0] == 0
    assert recon.read("a/samples/sample_000.tif").shape == (24, 24)


@stored("line.ckpt")
def test_a_checkpoint_resumes(file, tmp_path):
    shutil.copy(file, tmp_path)
    train(Line(tmp_path), workshop(str(tmp_path)))
    assert np.loadtxt(tmp_path / "rank0")[:, 0].tolist() == list(range(17, 30))
