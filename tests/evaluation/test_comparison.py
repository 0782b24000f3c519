import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

import recon
from recon.evaluation import metrics
from tests.shapes import blobs


def test_errors_of_stripes_are_worked_out_by_hand():
    """Stripes along x of fraction 1/2 against 1/4: at lags 0 and 1, (y, x) curves are known."""
    rows = np.indices((400, 8))[0]
    result = recon.compare(rows % 2 == 0, rows % 4 == 0, phase=1, max_lag=1)
    assert [result.errors[name] for name in ("fraction", "s2", "lineal_path", "c2")] == pytest.approx(
        [50] * 4
    )
    assert result.floor["s2"] == 0


def test_an_image_has_no_error_against_itself_and_its_halves_have_some(tmp_path):
    image = blobs((24, 26, 28), (0.5, 0.2))
    result = recon.compare(
        image, [image], properties=["tortuosity", "permeability"], axes="z", phase=0, descriptors="all"
    )
    result.save(tmp_path)
    content = json.loads((tmp_path / "metrics.json").read_text())
    assert set(content["phases"]) == {"0", "1", "2"}
    assert set(content["errors"].values()) == {0}
    assert min(content["floor"].values()) > 0
    assert (
        content["transport"]["permeability"]["z"]["error"]
        == content["transport"]["speed_ks"]["statistic"]
        == 0
    )
    assert content["transport"]["tortuosity"]["z"]["samples"] == pytest.approx(
        recon.transport.tortuosity(image == 0)["z"]
    )


def test_slices_of_a_volume_are_compared_with_a_2d_original():
    volume = blobs((48, 48, 48))
    errors = recon.compare(np.vstack(volume[::3]), volume).errors
    assert errors["s2"] < 5


def test_another_tools_values_are_matched_in_order():
    image = blobs((30, 30))
    with pytest.warns(recon.ReconWarning, match="matched in that order"):
        assert recon.compare(image * 255, image + 1).score == 0
    with pytest.raises(recon.ReconError, match="same value in both"):
        recon.compare(image * 255, blobs((30, 30), (0.3, 0.3)))


def test_grey_images_are_segmented_alike_and_their_histograms_compared():
    grey = blobs((60, 60), [1 / 200] * 199)
    assert recon.compare(grey, grey).score == 0
    assert recon.compare(grey, grey + 20).to_dict()["grey"]["ks_distance"] == pytest.approx(0.1, abs=0.005)


def collection():
    kinds = (
        metrics.FractionError,
        metrics.S2Error,
        metrics.C2Error,
        metrics.LinealPathError,
        metrics.MinkowskiError,
    )
    return MetricCollection([kind(max_lag=8, phase=0) for kind in kinds])


def batches():
    return torch.tensor(blobs((30, 32), seed=9))[None], torch.tensor(
        np.array([blobs((30, 32), (0.35,), seed=k) for k in range(3)])
    )


def test_the_metrics_give_the_errors_of_compare_in_any_batches():
    real, samples = batches()
    metric = collection()
    metric.update(samples[:1, None], real)
    metric.update(samples[1:], None)
    found, wanted = metric.compute(), recon.compare(real[0], list(samples), max_lag=8).errors
    names = {
        "FractionError": "fraction",
        "S2Error": "s2",
        "C2Error": "c2",
        "LinealPathError": "lineal_path",
        "surface": "surface",
    }
    assert {name: found[key].item() for key, name in names.items()} == pytest.approx(
        {n: wanted[n] for n in names.values()}
    )


def _rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=2)
    real, samples = batches()
    metric = collection()
    metric.update(samples[:1] if rank else samples[1:], real)
    torch.save(metric.compute(), f"{folder}/{rank}.pt")
    # A rank that exits while gloo's threads still run may abort.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_the_metrics_reduce_across_processes(tmp_path, monkeypatch):
    torch.multiprocessing.spawn(_rank, (tmp_path,), 2)
    whole = collection()
    whole.update(*batches()[::-1])
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), whole.compute())


def test_the_report_renders_offline_and_keeps_names_as_text(tmp_path):
    if not (chromium := shutil.which("google-chrome") or shutil.which("chromium")):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    name = "<b>x</b><script>console.error(1)</script>"
    image = recon.Microstructure(blobs((20, 22, 24)), 2, name)
    recon.compare(image, blobs((16, 16, 16)), properties="tortuosity", phase=1).save(
        tmp_path, f"recon run {name}"
    )
    complaints, requests = [], []
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page(offline=True)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        title, bold = page.inner_text("h1"), page.locator("b").count()
        first = page.locator("h2").first.inner_text()
        figure = page.locator("figure:has(input)").first
        figure.locator("input").fill("3")
        slid = figure.locator("img:visible").get_attribute("alt"), figure.locator("output").inner_text()
        bar = figure.locator(".bar")
        share = (
            bar.locator("span").bounding_box()["width"]
            / figure.locator("img:visible").bounding_box()["width"]
        )
        length = bar.inner_text()
    assert (first, slid) == ("The original and its samples", ("z = 3", "z = 3"))
    assert (length, share) == ("10 µm", pytest.approx(10 / (16 * 2), abs=0.01))
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [(tmp_path / "report.html").as_uri()]
    assert len(widths) > 12
    assert min(widths) > 0
    assert (title, bold) == (f"Samples of {name}", 0)


def test_speeds_are_compared_as_the_mean_of_all_images_on_each_axis(rng):
    from scipy.stats import ks_2samp

    from recon.evaluation.measures import speeds
    from recon.transport.flow import normalised_speeds, speed_histogram

    sides, pooled = [], {}
    for side, widths in (("samples", (0.3, 1.5)), ("reference", (0.5, 0.6))):
        fields = [rng.lognormal(0, width, (2, 100, 100)) for width in widths]
        even, blocked = speed_histogram(np.ones((2, 3, 3))), {}
        sides.append([*({"x": speed_histogram(field), "y": even} for field in fields), blocked])
        pooled[side] = np.concatenate([normalised_speeds(field) for field in fields])
    wanted = {"y": 0, "x": ks_2samp(*pooled.values()).statistic}
    assert speeds.kolmogorov_smirnov(sides)["by_axis"] == pytest.approx(wanted, abs=0.003)
    assert speeds.pictures(sides)


def test_a_comparison_can_go_to_another_process():
    found = recon.compare(blobs((48, 48)), [blobs((48, 48), seed=1)])
    again = pickle.loads(pickle.dumps(found))
    assert (again.to_dict(), str(again)) == (found.to_dict(), str(found))
