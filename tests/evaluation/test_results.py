"""results.csv, its error bars, and groups of images."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage, stats

import recon
from recon.evaluation.window_laws import laws_of
from recon.reporting.results import Row, in_si
from tests.shapes import blobs

pytestmark = [pytest.mark.usefixtures("blank_plots"), pytest.mark.filterwarnings("ignore:.*trend")]
COLUMNS = ["image", "group", "window", "phase", "axis", "quantity", "value", "low", "high", "unit"]


def field(rng, side=96, length=2.0, level=0.5):
    """Its ensemble's fraction of ones is Φ(level)."""
    smooth = ndimage.gaussian_filter(rng.normal(size=(side + 24,) * 2), length)[12:-12, 12:-12]
    return (smooth * 2 * np.pi**0.5 * length < level).astype(np.uint8)


def wholes(table):
    return table[table.window.isna()].set_index("quantity")


def write_folder(name, images):
    Path(name).mkdir()
    for k, image in enumerate(images):
        Image.fromarray(255 * image).save(f"{name}/{k}.png")


@pytest.mark.parametrize(
    ("unit", "size", "wanted"),
    [
        ("voxel²", (4, 2), (4e-12, "m2")),
        ("voxels", None, (1, "voxel")),
        ("1/voxel³", None, (1, "1/voxel3")),
        ("1/µm²", (4, 2), (1e12, "1/m2")),
        ("GPa", None, (1e9, "Pa")),
        ("", (1, 1), (1, "1")),
    ],
)
def test_units(unit, size, wanted):
    assert in_si(unit, size) == (pytest.approx(wanted[0], rel=1e-9, abs=0), wanted[1])


def test_the_table_has_a_slit_in_si_and_each_window_as_it_is_alone(cli):
    recon.write("slit.tif", np.tile(np.repeat([0, 1, 0], [5, 10, 5]), (40, 2)).astype(np.uint8))
    words = ["phase=1", "axes=y", "properties=[permeability,tortuosity]", "read.voxel_size=2"]
    assert cli("properties", "slit.tif", *words, "out=slit")[0] == 0
    table = pd.read_csv("slit/results.csv")
    assert list(table) == COLUMNS and not table.duplicated(COLUMNS[:6]).any()
    found = wholes(table).loc[["fraction", "surface", "permeability", "formation_factor"]]
    assert found.value.tolist() == pytest.approx([0.5, 2 / 40e-6, 0.5 * 20e-6**2 / 12, 2], rel=0.01, abs=0)
    assert found.unit.tolist() == ["1", "1/m", "m2", "1"]

    image = blobs((64, 64), (0.75,))
    table = recon.properties(image, phase=0, axes="x", windows=4).to_dataframe()
    taus = table[table.window.notna() & (table.quantity == "tortuosity")].value
    quarters = [image[y : y + 32, x : x + 32] == 0 for y in (0, 32) for x in (0, 32)]
    assert taus.tolist() == pytest.approx(
        [recon.transport.tortuosity(q, "x")["x"] for q in quarters], rel=0.01
    )
    shares = [quarter.mean() for quarter in quarters]
    ends = stats.t.interval(0.95, 3, np.mean(shares), stats.sem(shares))
    assert wholes(table).loc["fraction", ["low", "high"]].tolist() == pytest.approx(ends)


def test_windows_can_be_left_out_and_must_fit():
    table = recon.describe(blobs((32, 32)), windows=0).to_dataframe()
    assert table.window.isna().all() and table.low.isna().all()
    assert recon.describe(blobs((64, 40)), windows=7).to_dataframe().window.nunique() == 7
    with pytest.raises(recon.ReconError, match="at most 16"):
        recon.properties(blobs((32, 32)), windows=17)


@pytest.mark.slow
def test_intervals_hold_the_ensembles_mean(rng):
    tables = [
        wholes(recon.properties(field(rng, 144, 1.5), phase=1, axes="x").to_dataframe()) for _ in range(200)
    ]
    for name in ("fraction", "surface", "tortuosity"):
        value, low, high = np.array([table.loc[name, ["value", "low", "high"]] for table in tables], float).T
        mean = stats.norm.cdf(0.5) if name == "fraction" else value.mean()
        assert 0.9 <= np.mean((low <= mean) & ~(high < mean)) <= 0.99, name


def test_the_report_tells_a_large_image_from_a_small_one(rng):
    def answer(side):
        rows = str(recon.describe(field(rng, side), phase=1)).splitlines()
        return [row for row in rows if row.startswith("fraction")][-1]

    assert answer(512).endswith("yes") and "no: " in answer(48)


def test_the_laws_of_windows_find_their_coefficients():
    rows = [
        Row("a", None, k, 0, axis, quantity, value, None, None, "1")
        for k, phi in enumerate([0.1, 0.2, 0.3])
        for axis, quantity, value in [
            (None, "fraction", phi), ("z", "formation_factor", phi**-1.9),
            ("z", "permeability", 7 * phi**3 / (1 - phi) ** 2)
        ]
    ]  # fmt: skip
    assert [law.coefficient for law in laws_of(rows)] == pytest.approx([1.9, 7])


def test_many_images_each_have_their_rows_and_names_stay_text(cli):
    images = {
        "=1+1.tif": blobs((40, 40)),
        "Gefüge.tif": blobs((48, 40), (0.2,)),
        "-v.tif": blobs((9, 24, 24)),
    }
    for name, image in images.items():
        recon.write(name, image)
    for verb in ("describe", "properties", "transport"):
        status, said = cli(verb, *(f"./{name}" for name in images), f"out={verb}")
        assert status == 0, said
        table = pd.read_csv(f"{verb}/results.csv")
        found = wholes(table[table.phase == 0]).loc["fraction"]
        assert found.image.tolist() == ["'=1+1.tif", "Gefüge.tif", "'-v.tif"]
        assert found.value.tolist() == pytest.approx([np.mean(image == 0) for image in images.values()])
    assert Path("describe/results.csv").read_bytes().startswith("image".encode("utf-8-sig"))
    assert len(json.loads(Path("describe/=1+1/descriptors.json").read_text())["images"]) == 2
    assert recon.describe([blobs((20, 20))] * 2).to_dataframe().image.unique().tolist() == [
        "image",
        "image (2)",
    ]


def test_a_sweep_of_measurements_has_them_all_and_no_score(cli):
    recon.write("rock.tif", rock := blobs((40, 40), (0.75,)))
    status, said = cli(
        "properties", "rock.tif", "-m", "phase=0,1", "properties=permeability", "axes=x", "out=o"
    )
    assert (status, "score" in said) == (0, False), said
    summary, table = pd.read_csv("o/summary.csv"), pd.read_csv("o/results.csv")
    assert "score" not in summary and summary.fraction.tolist() == pytest.approx([0.75, 0.25])
    assert summary.permeability_x[0] == pytest.approx(recon.transport.permeability(rock == 0, "x")["x"])
    assert wholes(table).loc["permeability"].group.tolist() == ["phase=0", "phase=1"]
    assert wholes(table).loc["permeability"].value.tolist() == pytest.approx(summary.permeability_x.tolist())


def test_a_comparison_lists_its_samples_and_the_real_windows():
    samples = [blobs((24, 24), (share,), seed=1) for share in (0.7, 0.8)]
    table = recon.compare(
        blobs((72, 72), (0.75,)), samples, phase=0, properties="tortuosity", windows=4
    ).to_dataframe()
    assert wholes(table).loc["fraction"].value.tolist() == pytest.approx([0.7, 0.8, 0.75], abs=0.002)
    real = table[(table.group == "reference") & table.window.notna()]
    assert real.groupby("quantity").window.nunique()[["fraction", "tortuosity"]].tolist() == [4, 4]


def test_results_images_and_models_are_short_and_show_in_a_notebook():
    image = recon.Microstructure(blobs((40, 40)), name="<b>a</b>")
    run = recon.run(image, "grf", n=1)
    several = recon.describe([image, blobs((9, 9, 9))])
    for each in (recon.describe(image), recon.properties(image), run, run.comparison, several, run.model):
        assert len(repr(each)) < 200
        assert "<table>" in each._repr_html_() and "<b>a" not in each._repr_html_()
        assert each is run.model or list(each.to_dataframe()) == COLUMNS
    assert len(repr(recon.transport.drainage(blobs((64, 64), length=4), "x"))) < 200
    shown = np.array(Image.open(io.BytesIO(image._repr_png_())))
    assert np.array_equal(shown[::6, ::6], 255 * np.asarray(image))


def test_two_folders_are_groups_with_welchs_test_on_their_images(cli, rng):
    groups = {"as_cast": [field(rng, length=2.4) for _ in range(6)], "=$an$": [field(rng) for _ in range(5)]}
    for name, images in groups.items():
        write_folder(name, images)
    status, said = cli("compare", "as_cast/", "./=$an$/", "phase=255", "out=o")
    assert (status, "The groups differ in surface" in said) == (0, True), said
    found = json.loads(Path("o/metrics.json").read_text())["verdict"]
    first, second = (
        [recon.descriptors.minkowski(i)["surface_density"] for i in each] for each in groups.values()
    )
    ends = stats.ttest_ind(second, first, equal_var=False).confidence_interval()
    assert found["surface"]["change_interval"] == pytest.approx(100 * np.array(ends) / np.mean(first))
    cohens = stats.ttest_ind(second, first).statistic * (1 / 6 + 1 / 5) ** 0.5
    assert found["surface"]["effect_size"] == pytest.approx(cohens * 0.914, rel=0.002)
    assert (found["surface"]["verdict"], found["fraction"]["verdict"] == "differs") == ("differs", False)
    with open("o/results.csv", newline="") as file:
        assert {row["group"] for row in csv.DictReader(file)} == {"as_cast", "'=$an$"}
    assert "walls" in recon.compare("as_cast", "./=$an$", phase=255, groups=False).verdict


def test_a_folder_of_a_models_samples_is_no_group(cli, rng):
    write_folder("real", [field(rng, 48) for _ in range(3)])
    recon.run("real", "grf", n=3, phase=255, out="o")
    assert recon.compare("real", "o/samples", phase=255).verdict["fraction"]["fitted"]
    with pytest.raises(recon.ReconError, match="at least two"):
        recon.compare("real", "real/0.png", groups=True)


@pytest.mark.slow
def test_images_that_vary_among_themselves_raise_few_false_alarms(rng):
    def differing(surface):
        first, second = (
            [field(rng, length=length * np.exp(0.03 * rng.normal())) for _ in range(6)]
            for length in (2, 2 / surface)
        )
        verdict = recon.compare(first, second, phase=1, groups=True, windows=0).verdict
        return [name for name, finding in verdict.items() if finding["verdict"] == "differs"]

    assert np.mean([bool(differing(1)) for _ in range(100)]) <= 0.05
    assert np.mean(["surface" in differing(1.2) for _ in range(30)]) >= 0.9
