"""Input past a limit is refused before it costs time or memory."""

import json
from pathlib import Path

import pytest

ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ALIASES, "10,000 values"),
        ("a: &a [*a]", "10,000 values"),
        ("a: " + "[" * 600 + "]" * 600, "24 levels"),
        ("".join(f"{' ' * k}a:\n" for k in range(600)), "24 levels"),
        ("#" * 300_000, "256 KiB"),
    ],
    ids=range(5),
)
def test_a_config_that_would_not_end(text, cause, cli):
    Path("a.yaml").write_text(text)
    status, said = cli("describe", "example:section", "a.yaml", "out=o")
    assert (status, cause in said) == (2, True), said


@pytest.mark.parametrize("name", ["a.yml", "a.YML", "A.Yaml"])
def test_a_config_in_any_letter_case(name, cli, blank_plots):
    Path(name).write_text("read: {voxel_size: 7, crop: 32}")
    assert cli("describe", "example:section", name, "out=o")[0] == 0
    assert json.loads(Path("o/descriptors.json").read_text())["voxel_size"] == [7, 7]


@pytest.mark.parametrize("side", [100_000, 10_000])
def test_an_empty_zarr(side, cli):
    Path("a.zarr").mkdir()
    header = {"zarr_format": 2, "shape": [side] * 3, "chunks": [64] * 3, "dtype": "|u1", "fill_value": 0}
    Path("a.zarr/.zarray").write_text(
        json.dumps(header | {"order": "C", "compressor": None, "filters": None})
    )
    status, said = cli("describe", "a.zarr", "out=o")
    assert (status, "chunk" in said) == (2, True), said


def test_a_billion_samples(cli):
    status, said = cli("run", "example:section", "n=1000000000", "out=o")
    assert (status, "1000000" in said.replace(",", "")) == (2, True), said
