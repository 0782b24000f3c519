"""No command and no call removes a user's file, an input, or a result that it has not replaced."""

import errno
import itertools
import json
import os
import random
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import recon
from recon import ReconError
from recon.methods.anneal.gaussian import GaussianField
from recon.output import OutputFolder, Request
from recon.output.transaction import install, recover
from tests.methods.tiny import tiny_words
from tests.shapes import blobs

pytestmark = [
    pytest.mark.usefixtures("blank_plots"),
    pytest.mark.filterwarnings("ignore::recon.ReconWarning"),
]
RUN = ("run", "a.tif", "method=grf", "n=2", "descriptors=[c2]")


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("a.tif", "b.tif")):
        recon.write(name, recon.Microstructure(blobs((32, 36), seed=seed) * 255, 2.0))


def contents(folder="."):
    return {path.as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@contextmanager
def failing(monkeypatch, fails):
    """The disk is full for each rename of which `fails` says so. Every file is written by one."""
    rename = Path.replace

    def replace(self, target):
        if error := fails(Path(target)):
            raise OSError(errno.ENOSPC, "No space left on device") if error is True else error
        return rename(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        yield


@pytest.mark.parametrize("command", ["describe", "transport", "properties", "export", "compare", "fit"])
def test_another_command_does_not_resume_a_run(cli, command):
    assert cli(*RUN, "out=r")[0] == 0
    before, more = contents(), {"compare": ["a.tif"], "fit": ["method=grf"]}.get(command, [])
    status, said = cli(command, "b.tif", *more, "out=r", "resume=true")
    assert (status, f"it was `recon run`, and this is `recon {command}`" in said) == (2, True)
    assert contents() == before


def test_resume_names_what_differs(cli):
    run = ["run", "a.tif", *tiny_words("pyramid"), "n=1", "known=known.tif", "out=r"]
    known = np.array(recon.read("a.tif"))
    known[4:] = 7
    recon.write("known.tif", known)
    assert cli(*run)[0] == 0
    before = contents("r")
    assert "read.voxel_size was null, and is now [3.0]" in cli(*run, "read.voxel_size=3", "resume=true")[1]
    assert "format was tif, and is now npy" in cli(*run, "format=npy", "resume=true")[1]
    assert "r is complete already" in cli(*run, "resume=true", "device=cpu")[1]
    known[0] = 7
    recon.write("known.tif", known)
    assert "the content of known differs" in cli(*run, "resume=true")[1]
    assert contents("r") == before


def test_resume_adds_samples_and_keeps_the_log(cli):
    run = ["run", "a.tif", "method=anneal", "method.trials=50", "out=r", "resume=true"]
    assert cli(*run, "n=1")[0] == 0
    log = Path("r/log.csv").read_text().splitlines()
    Path("a.tif").rename("moved.tif")
    run[1] = "moved.tif"
    assert "1 sample(s) are finished already" in cli(*run, "n=2")[1]
    assert set(log) < set(Path("r/log.csv").read_text().splitlines())
    assert "n was 2, and is now 1" in cli(*run, "n=1")[1]


def test_a_failed_overwrite_keeps_the_old_result_and_is_resumed(cli, monkeypatch):
    assert cli(*RUN, "out=r")[0] == cli(*RUN, "seed=1", "out=whole")[0] == 0
    before = contents("r")
    with failing(monkeypatch, lambda target: target.name == "sample_001.tif"):
        assert cli(*RUN, "seed=1", "out=r", "overwrite=true")[0] == 2
    assert before.items() <= contents("r").items()
    assert "1 sample(s) are finished already" in cli(*RUN, "seed=1", "out=r", "resume=true")[1]
    assert contents("r").keys() == before.keys()
    assert Path("r/metrics.json").read_bytes() == Path("whole/metrics.json").read_bytes()


@pytest.mark.parametrize("key", ["read.outside", "profile", "header", "glob"])
def test_overwrite_keeps_every_kind_of_input(cli, key):
    recon.write("mask.tif", np.pad(np.ones((24, 28), np.uint8), 4))
    assert cli("export", "mask.tif", "format=raw", "out=r")[0] == 0
    Path("r/mine.nhdr").write_text(
        "NRRD0004\ntype: uint8\ndimension: 2\nsizes: 36 32\nencoding: raw\ndata file: mask.raw\n"
    )
    words = {"header": ["r/mine.nhdr"], "glob": ["r/*.mhd"]}.get(key, ["a.tif", f"{key}=r/mask.mhd"])
    assert cli("describe", *words, "out=r", "overwrite=true")[0] == 0
    assert np.asarray(recon.read("r/mine.nhdr", outside="none")).sum() == 24 * 28


def test_a_file_that_the_user_has_changed_is_theirs(cli):
    assert cli(*RUN, "out=r")[0] == 0
    shutil.copy("b.tif", "r/samples/sample_001.tif")
    assert "has changed since recon wrote it" in cli(*RUN, "out=r", "overwrite=true")[1]
    assert cli("describe", "a.tif", "out=r", "overwrite=true")[0] == 0
    assert list(contents("r/samples").values()) == [Path("b.tif").read_bytes()]


def test_further_samples_join_a_finished_ensemble_and_replace_none(cli):
    assert cli("fit", "a.tif", "method=grf", "out=m")[0] == 0
    sample = ["sample", "m/model.safetensors", "n=2"]
    assert cli(*sample, "out=r")[0] == cli(*sample, "n=4", "out=whole")[0] == 0
    tries = (["first=1"], ["first=2", "seed=1"], ["first=2"])
    assert [cli(*sample, *words, "out=r")[0] for words in tries] == [2, 2, 0]
    assert sorted(contents("r/samples").values()) == sorted(contents("whole/samples").values())


def test_a_folder_takes_one_run_at_a_time_but_several_parts_of_an_ensemble(cli, monkeypatch):
    assert cli("fit", "a.tif", "method=grf", "out=m")[0] == 0
    sample, draw, said = ["sample", "m/model.safetensors", "n=2"], GaussianField.draw, []

    def draw_among_others(self, spec, index):
        monkeypatch.setattr(GaussianField, "draw", draw)
        for words in (["first=1"], ["first=2", "seed=1"], ["first=2"]):
            command = [sys.executable, "-m", "recon", *sample, *words, "out=r"]
            said.append(subprocess.run(command, capture_output=True, text=True).stderr)
        with pytest.raises(ReconError, match="Another run"):
            recon.describe("a.tif").save("r")
        return draw(self, spec, index)

    monkeypatch.setattr(GaussianField, "draw", draw_among_others)
    monkeypatch.setattr(GaussianField, "batch_size", lambda *_: 1)
    assert cli(*sample, "out=r")[0] == cli(*sample, "n=4", "out=whole")[0] == 0
    assert ["Another run is writing" in each for each in said] == [True, True, False]
    assert sorted(contents("r/samples").values()) == sorted(contents("whole/samples").values())
    assert sorted(json.loads(Path("r/run.json").read_text())["files"]) == sorted(
        name.removeprefix("r/") for name in contents("r")
    )


def test_a_killed_run_leaves_no_lock(cli):
    code = """if True:
        import pathlib, recon.output as o
        with o.OutputFolder(pathlib.Path("r")).opened(o.Request("run"), []) as folder, folder.writing():
            print(flush=True), input()"""
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        assert "Another run is writing to r" in cli("transport", "a.tif", "out=r")[1]
        job.kill()
    assert cli("transport", "a.tif", "out=r")[0] == 0
    assert sorted(os.listdir("r")) == ["config.yaml", "log.csv", "results.csv", "run.json", "transport.json"]


@pytest.mark.parametrize("renames", range(8))
def test_an_installation_that_is_cut_off_anywhere_is_undone_by_the_next_job(renames, monkeypatch):
    for name in ("r/a", "r/d/b", "r/gone/c", "r/last", "r/.pending/a", "r/.pending/d/b", "r/.pending/last"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name)
    before, stage, turns = contents("r"), Path("r/.pending"), iter(range(100))
    with failing(monkeypatch, lambda _: next(turns) >= renames), suppress(OSError, ReconError):
        install(stage, Path("r"), ["a", "d/b", "last"], ["gone/c"])
    recover(stage, Path("r"))
    done = {f"r/{name}": f"r/.pending/{name}".encode() for name in ("a", "d/b", "last")}
    assert contents("r") == (before if renames < 7 else done)


def test_commands_that_start_in_one_second_get_folders_of_their_own():
    from recon.cli.launch import _unused_folder

    with _unused_folder() as first, _unused_folder() as second:
        assert first != second


def test_a_sweep_that_fails_keeps_the_earlier_one(cli):
    sweep = ["transport", "-m", "image=a.tif,b.tif", "out=r"]
    assert cli(*sweep)[0] == 0
    before = contents("r")
    assert cli(*sweep, "phase=3", "overwrite=true")[0] == cli(*sweep, "phase=0", "resume=true")[0] == 2
    assert cli("transport", "a.tif", "out=r", "resume=true")[0] == 2
    assert contents("r") == before


def test_python_never_replaces_a_users_slices_or_its_input():
    volume = blobs((10, 12, 12))
    os.mkdir("scan")
    for z, layer in enumerate(volume):
        Image.fromarray(layer).save(f"scan/slice_{z:04d}.png")
    recon.write("ours.png", volume)
    before = contents()
    for call in (
        lambda: recon.export("scan", "scan.png", read={"crop": 8}),
        lambda: recon.write("scan.png", volume[:8]),
        lambda: recon.export("ours/*.png", "ours.png", read={"crop": 8}),
        lambda: recon.write("ours.png", recon.read("ours", crop=8)),
        lambda: recon.export("a.tif", "a.tif", read={"crop": 8}),
    ):
        with pytest.raises(ReconError, match=r"is an input|recon did not write"):
            call()
    assert contents() == before
    assert recon.read(recon.write("ours.png", volume[:8])).shape == (8, 12, 12)


def test_python_keeps_a_users_header_and_what_was_added_to_a_store():
    Path("x.mhd").write_text("NDims = 2\nElementDataFile = other.raw\n")
    store = recon.write("x.zarr", np.eye(4))
    recon.write(store, np.eye(5))
    (store / "labels").mkdir()
    before = contents()
    for name in ("x.raw", "x.zarr"):
        with pytest.raises(ReconError, match="recon did not write"):
            recon.write(name, np.eye(6))
    assert contents() == before


@pytest.mark.parametrize("name", ["x.tif", "x.raw", "x.png", "x.zarr", "x.stl", "x.safetensors"])
def test_python_replaces_the_file_that_it_is_given_unless_told_not_to(name, monkeypatch):
    def save(seed, **keys):
        image = blobs((16, 16, 16), seed=seed)
        is_model = name.endswith("safetensors")
        recon.fit(image, "grf").save(name, **keys) if is_model else recon.export(image, name, **keys)

    save(0)
    before = contents()
    with pytest.raises(ReconError, match="exists"):
        save(1, overwrite=False)
    turns = itertools.count()  # The first rename into this folder fails, and the undoing works.
    full = failing(monkeypatch, lambda target: target.parent == Path() and next(turns) == 0)
    with full, pytest.raises(ReconError, match="No space"):
        save(1)
    assert contents() == before
    save(1)
    assert contents().keys() == before.keys()
    assert contents() != before


def test_a_result_is_saved_over_its_own_files_alone(cli):
    Path("mine").mkdir()
    Path("mine/report.html").write_text("mine")
    for result in (recon.describe("a.tif"), recon.properties("a.tif"), recon.compare("a.tif", "b.tif")):
        with pytest.raises(ReconError, match="no record of writing it"):
            result.save("mine")
        result.save("r")
        with pytest.raises(ReconError, match="exists"):
            result.save("r", overwrite=False)
    assert contents("mine") == {"mine/report.html": b"mine"}
    saved = contents("r")
    for _ in range(2):
        assert cli("transport", "a.tif", "out=r", "overwrite=true")[0] == 0
    changed = {name for name, data in saved.items() if contents("r")[name] != data}
    assert changed == {"r/run.json", "r/results.csv"}


def test_samples_from_python_share_a_folder_and_resume_the_same_request_alone(cli):
    assert cli("fit", "a.tif", "method=grf", "out=r")[0] == 0
    model, keys = recon.load_model("r/model.safetensors"), {"format": "zarr", "out": "r"}
    for first in (0, 1):
        model.sample(1, first=first, **keys)
    with pytest.raises(ReconError, match="exists"):
        model.sample(1, **keys)
    with pytest.raises(ReconError, match="seed was 0, and is now 1"):
        model.sample(3, seed=1, resume=True, **keys)
    model.sample(1, seed=1, overwrite=True, **keys)
    assert (len(os.listdir("r/samples")), Path("r/model.safetensors").exists()) == (2, True)
    np.testing.assert_array_equal(model.sample(2, seed=1, resume=True, **keys), model.sample(2, seed=1))


def test_a_fit_that_was_killed_says_what_it_was():
    with OutputFolder(Path("r")).opened(Request("fit", {"seed": 1}, {}, "f" * 16), []):
        Path("r/checkpoints", "f" * 16).mkdir(parents=True)
        Path("r/checkpoints", "f" * 16, "stage.ckpt").touch()
    with pytest.raises(ReconError, match="seed was 1, and is now 2"):
        OutputFolder(Path("r")).opened(Request("fit", {"seed": 2}), [], resume=True).__enter__()


NAMES = [
    "notes.txt",
    "report.html",
    "config.yaml",
    "samples/sample_001.tif",
    "samples/mine.tif",
    "a.raw",
    "log.csv",
]


def random_command(rng):
    """Its words, and the inputs that it has in the folder."""
    own = [str(path) for path in sorted(Path("r").glob("[!.]*/*.tif")) if path.stat().st_size > 100]
    image, model = rng.choice(["a.tif", "b.tif", *own[:1]]), rng.choice(["m", "r"]) + "/model.safetensors"
    drawn = [f"n={rng.choice([1, 2])}", f"format={rng.choice(['tif', 'tif', 'raw', 'zarr'])}"]
    words = rng.choice([
        ["run", image, "method=grf", "descriptors=[c2]", *drawn],
        ["fit", image, "method=grf"],
        ["sample", model, f"first={rng.choice([0, 2])}", *drawn],
        ["describe", image, "descriptors=[c2]"],
        ["transport", image],
        ["export", image, drawn[1]],
    ])  # fmt: skip
    return words, [name for name in words[1:2] if os.path.exists(name)]


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 8))])
def test_nothing_is_lost_in_any_sequence_of_commands_and_failures(cli, monkeypatch, seed):
    rng, users, result, successes = random.Random(seed), {}, {}, 0
    assert cli("fit", "a.tif", "method=grf", "out=m")[0] == 0
    words = None
    for step in range(25):
        if rng.random() < 0.15:
            (path := Path("r", rng.choice(NAMES))).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"mine {step}")
            users[path.as_posix()] = path.read_bytes()
            result.pop(path.as_posix(), None)
        if users and rng.random() < 0.3:
            os.remove(name := rng.choice(sorted(users)))
            del users[name]
        if words is None or rng.random() < 0.7:
            words, inputs = random_command(rng)
        flags = rng.choice([[], ["resume=true"], ["overwrite=true"], ["overwrite=true"]])
        kept = users | {name: Path(name).read_bytes() for name in inputs if os.path.exists(name)}
        turns, at, error = (
            iter(range(10_000)),
            rng.choice([-1, rng.randrange(40)]),
            rng.choice([True, KeyboardInterrupt()]),
        )
        overwrites = flags == ["overwrite=true"] or (
            flags and os.path.exists("r/.pending")
        )  # Or resumes that.
        with failing(monkeypatch, lambda _: next(turns) == at and error):  # noqa: B023
            status, said = cli(*words, "out=r", *flags)
        now = contents()
        assert status in (0, 2, 130), said
        assert kept.items() <= now.items(), (step, words, flags)
        if status or not overwrites:
            # A run that was given more samples has a new record, and in the end a new report.
            changed = {Path(name).name for name in result if now.get(name) != result[name]}
            may_change = {"run.json", "config.yaml", "log.csv", "metrics.json", "report.html"}
            adds = flags == ["resume=true"] or words[0] == "sample"
            assert result.keys() <= now.keys(), (step, words, flags)
            assert changed <= (may_change if adds else set()), (step, words, flags)
        if status == 0:
            record, successes = json.loads(now["r/run.json"]), successes + 1
            mine = tuple(f"r/{name}" for name in record["files"])
            result = {name: data for name, data in now.items() if name.startswith(mine) and name not in users}
            assert record["status"] == "complete"
            assert not [name for name in now if ".lock" in name or ".partial" in name]
    assert successes >= 2
