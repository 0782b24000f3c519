"""The pyramid's CUDA kernels draw what the CPU draws from the same random numbers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import recon
from recon.kernels import cuda
from recon.kernels.mrf import counter
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.mrf.engine import Engine, KernelEngine, TorchEngine
from recon.methods.pyramid.sampling import device as kernels
from recon.methods.pyramid.sampling import engines as twins
from recon.methods.pyramid.sampling import gibbs
from recon.methods.pyramid.sampling.state import SamplingState
from tests import host_cuda
from tests.methods.tiny import tiny
from tests.shapes import blobs


@pytest.fixture(scope="module", params=[((64, 70), (0.3,)), ((32, 34, 36), (0.2, 0.3))], ids=["2D", "3D"])
def model(request):
    return recon.fit(blobs(*request.param, 2), "pyramid", **tiny("pyramid"), levels=3, device="cpu")


@pytest.mark.parametrize("case", ["plain", "periodic", "known"])
def test_a_trained_pyramid_draws_the_same_sample(model, case, device):
    shape, cascade = (13, 17, 10) if model.material.ndim == 3 else (41, 30), model.cascade
    known = blobs(shape, model.material.fractions[:-1], seed=3)
    known[5:], known[1, 3:] = FREE, FREE
    keys = {
        "plain": {"margins": cascade.margins},
        "periodic": {"periodic": True},
        "known": {"known": known, "extra_sweeps": 2},
    }[case]

    def draw(engine):
        rng, fractions = np.random.default_rng(1), model.material.fractions
        state = SamplingState(shape, rng, engine, fractions=fractions, **keys)
        return cascade.finish(cascade.draw_top(state), state)

    assert np.mean(draw(KernelEngine("cuda")) == draw(Engine())) > 0.995


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("bias", ["potentials", "chord_potentials", "openings", "speck_survival"])
def test_each_bias_of_a_sweep_acts_as_on_the_cpu(bias, periodic, device, rng, monkeypatch):
    for module in (gibbs, kernels):  # In more, an untrained network would wipe out a phase.
        monkeypatch.setattr(module, "seam_sweeps", lambda _: 1)
    sampler = twins.random_cascade(rng).gibbs_samplers[bias == "openings"]
    others = dict.fromkeys({"potentials", "chord_potentials", "speck_survival"} - {bias})
    start = rng.integers(len(sampler.neighbourhood.codes), size=(7, 8, 19), dtype=np.uint8)

    def swept(sweep, sampler, grid):
        state = SamplingState(start.shape, np.random.default_rng(2), KernelEngine("cuda"), periodic)
        sweep(sampler, grid, 1, state if cuda.on_device(grid) else replace(state, engine=Engine()))
        return cuda.to_host(grid)

    own, on_cpu = replace(sampler, **others), type(sampler).sweep
    wanted = swept(on_cpu, own, start.copy())
    assert np.array_equal(swept(kernels.sweep, own, device(start)), wanted)
    assert not np.array_equal(swept(on_cpu, replace(own, **{bias: None}), start.copy()), wanted)


def test_the_counted_random_numbers_are_uniform_and_unrelated():
    numbers = counter.uniforms(5, np.arange(20_000), 65)[:, [0, 1, 64]]
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    columns = np.column_stack([numbers, np.roll(numbers[:, 0], 1), counter.uniforms(6, np.arange(20_000), 1)])
    assert np.abs(np.corrcoef(columns.T) - np.eye(5)).max() < 0.03


def test_a_sample_is_few_launches_and_transfers_whatever_its_size_and_is_the_same_again(model, monkeypatch):
    host_cuda.install(monkeypatch)
    monkeypatch.setattr(host_cuda, "THREADS", 1)
    shape, traffic = (40,) * model.material.ndim, host_cuda.traffic
    first = model.draw(SampleSpec(shape, device="cuda"), 0)
    traffic.clear()
    monkeypatch.setattr(host_cuda, "THREADS", 2)  # Blocks and threads now take their turns in another order.
    assert np.array_equal(model.draw(SampleSpec(shape, device="cuda"), 0), first)
    assert 20 < len(traffic.launches) + traffic.operations < 600
    assert (traffic.uploads <= 10, traffic.downloads <= 3) == (True, True)


def test_faulty_kernels_and_wide_networks_are_left_to_torch(device, monkeypatch, rng):
    assert type(twins.engine_for(twins.random_cascade(rng, width=512), "cuda")) is TorchEngine
    monkeypatch.setattr(kernels, "_colours", lambda *of, usual=kernels._colours: usual(*of)[::-1])
    with pytest.warns(UserWarning, match="the pyramid fail their check"):
        assert type(twins.engine_for(twins.random_cascade(rng), "cuda")) is TorchEngine


def test_calibration_draws_its_trials_on_the_device(monkeypatch):
    from recon.methods.pyramid.calibration.trials import calibrated
    from recon.modules import PyramidLevels

    image, keys = blobs((48, 48), length=2), tiny("pyramid") | {"levels": 2}
    cascade = recon.fit(image, "pyramid", **keys, device="cpu").cascade
    host_cuda.install(monkeypatch)
    monkeypatch.setattr(host_cuda, "THREADS", 1)
    assert twins.KERNELS.agree_on("cuda")
    monkeypatch.setattr(Engine, "run", None)
    before = cascade.gibbs_samplers[0].potentials.copy()
    after = calibrated(cascade, PyramidLevels(image, **keys), "cuda").gibbs_samplers[0].potentials
    assert after.any() and not np.array_equal(after, before)
