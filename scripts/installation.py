"""The slow half of environment.py: installing into .venv, whatever state an earlier call left it in."""

import csv
import errno
import json
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import environment

ROOT, VENV = Path(environment.ROOT), Path(environment.VENV)
PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
IS_SUPPORTED = "import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))"
CUPY_EXTRAS = {"12": "cuda12", "13": "cuda"}  # By the major version of torch's CUDA.


def install(parts: list[str]) -> None:
    """Bring `parts` up to date: `run`, and any of `dev` and `gpu`."""
    try:
        with locked() as lock:
            # Another call may have done the work while this one waited.
            if not all(map(environment.is_installed, parts)):
                _install(parts, lock)
    except KeyboardInterrupt:
        say("The set-up was interrupted. Run the same command again to finish it.")
        sys.exit(130)
    except subprocess.CalledProcessError:
        sys.exit("The set-up failed: the cause is above. Once it is mended, run the same command again.")
    except OSError as error:
        sys.exit(f"Cannot set up {VENV}: {error}. Clone recon into a folder that you can write to.")


def _install(parts: list[str], lock: int) -> None:
    def run(*command: object) -> None:
        # The child shares the lock, which so outlasts this process if that alone is killed.
        held = [] if sys.platform == "win32" else [lock]
        subprocess.run(list(map(str, command)), check=True, cwd=ROOT, stdout=sys.stderr, pass_fds=held)

    def pip_install(*extras: str) -> None:
        target = f".[{','.join(extras)}]" if extras else "."
        run(PYTHON, "-I", "-m", "pip", "install", "--constraint", "constraints.txt", "--editable", target)

    say(f"Setting up {VENV}.")
    if not (succeeds(PYTHON, "-c", IS_SUPPORTED) and (VENV / "pyvenv.cfg").exists()):
        if not succeeds(sys.executable, "-c", IS_SUPPORTED):
            sys.exit(f"recon needs Python 3.11, 3.12 or 3.13, and this is {platform.python_version()}.")
        for leftover in set(VENV.iterdir()) - {VENV / "setup.lock"}:
            shutil.rmtree(leftover) if leftover.is_dir() and not leftover.is_symlink() else leftover.unlink()
        run(sys.executable, "-m", "venv", VENV)
    finished = [part for part in ("dev", "gpu") if environment.is_installed(part)]
    for stamp in VENV.glob("installed-*"):
        stamp.unlink()
    for site in environment.site_folders():
        forget_broken_packages(Path(site))
    if not succeeds(PYTHON, "-m", "pip", "--version"):
        run(PYTHON, "-m", "ensurepip")

    say(download_notice(parts))
    pip_install(*["dev"] * ("dev" in parts))
    if "gpu" in parts and (extra := cupy_extra()):
        others = [f"cupy-cuda{major}x" for major, name in CUPY_EXTRAS.items() if name != extra]
        succeeds(PYTHON, "-m", "pip", "uninstall", "--yes", *others)  # They share their files.
        pip_install(extra)
    for part in {*parts, *finished}:
        Path(environment.stamp(part)).write_text(environment.state(), "ascii")
    say("Ready.")


def cupy_extra() -> str | None:
    """The extra whose CuPy is for the same CUDA as the installed torch."""
    ask = [str(PYTHON), "-I", "-c", "import torch; print(torch.version.cuda)"]
    major = subprocess.check_output(ask, text=True).strip().partition(".")[0]
    if major not in CUPY_EXTRAS:
        say(
            "There is an NVIDIA driver, but this torch is no build for CUDA 12 or 13, so recon will use the "
            "CPU. docs/installing.md says how to install one. CuPy then follows by itself."
        )
    return CUPY_EXTRAS.get(major)


def forget_broken_packages(site: Path) -> None:
    """Drop the records of packages that an interruption left incomplete, so that pip installs them again."""
    for remnant in site.glob("~*"):  # pip moves a package here while it replaces it.
        shutil.rmtree(remnant, ignore_errors=True)
    for record in site.glob("*.dist-info"):
        if not _is_whole(record):
            shutil.rmtree(record)


def _is_whole(record: Path) -> bool:
    try:
        with (record / "RECORD").open(encoding="utf-8", newline="") as file:
            sizes = {record.parent / name: int(size) for name, _, size in csv.reader(file) if size}
        # pip writes INSTALLER after the package's files. Some packages overwrite another's, so a size
        # that differs proves nothing, but an empty file does.
        return record / "INSTALLER" in sizes and all(
            file.stat().st_size or not size for file, size in sizes.items()
        )
    except (OSError, ValueError):
        return False


def download_notice(parts: list[str]) -> str:
    """How much there is to fetch, from the sizes that pins.py recorded."""
    machine = platform.machine().lower().replace("amd64", "x86_64")
    known = json.loads((ROOT / "scripts/downloads.json").read_text("utf-8"))
    if (sizes := known.get(f"{sys.platform}-{machine}")) is None:
        return (
            f"recon's versions are not checked for {sys.platform} on {machine}, and torch may have no build "
            "for it. Expect a download of up to 4 GB."
        )
    has_torch = any(Path(site, "torch").is_dir() for site in environment.site_folders())
    megabytes = sum(sizes[part] for part in parts if part != "run" or not has_torch)
    amount = f"{megabytes / 1000:.1f} GB" if megabytes >= 1000 else f"{megabytes} MB"
    if has_torch:
        return f"This downloads what is outdated{f', and up to {amount} more' * bool(megabytes)}."
    return f"This downloads about {amount}, once, and needs about twice that on disk. It takes a few minutes."


@contextmanager
def locked() -> Iterator[int]:
    """Let one set-up run at a time. The system frees the lock when its holder dies, however that happens."""
    VENV.mkdir(exist_ok=True)
    with (VENV / "setup.lock").open("ab") as file:
        if not _try_lock(file.fileno()):
            say(f"Another call is setting up {VENV}. Waiting for it.")
            while not _try_lock(file.fileno()):
                time.sleep(0.5)
        yield file.fileno()


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some clusters' file systems have no locks. There the set-up goes ahead.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def succeeds(*command: object) -> bool:
    try:
        return subprocess.run(list(map(str, command)), capture_output=True, cwd=VENV).returncode == 0
    except OSError:
        return False


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
