"""Make or refresh this checkout's .venv with pip, on Linux, macOS or Windows.

    python scripts/environment.py        what recon needs
    python scripts/environment.py dev    and the tools that test it

`scripts/recon` runs this before every command, so the check that all is in place imports little.
"""

import glob
import os
import sys
import zlib

ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
VENV, PINS = os.path.join(ROOT, ".venv"), os.path.join(ROOT, "constraints.txt")
PYTHON = os.path.join(VENV, "Scripts/python.exe" if os.name == "nt" else "bin/python")
SITE = "Lib/site-packages" if os.name == "nt" else "lib/*/site-packages"
CUPY_EXTRAS = {"12": "cuda12", "13": "cuda"}  # By the major version of torch's CUDA.


def stamp(part: str) -> str:
    """A file whose name sums up what decides the contents: the place, the requirements and torch."""
    facts = [ROOT, *glob.glob(f"{SITE}/torch-*", root_dir=VENV)]
    for name in (PINS, os.path.join(ROOT, "pyproject.toml")):
        with open(name, encoding="utf-8") as file:
            facts.append(file.read())
    return os.path.join(VENV, f"installed-{part}-{zlib.crc32(ascii(facts).encode()):08x}")


def is_installed(parts: list[str]) -> bool:
    return os.path.exists(PYTHON) and all(os.path.exists(stamp(part)) for part in parts)


def install(parts: list[str], lock: int) -> None:
    import subprocess

    def run(*command: str) -> str:
        # The child shares the lock, which so outlasts this process if that alone is killed.
        held = [lock] * (os.name == "posix")
        return subprocess.check_output(command, cwd=ROOT, text=True, pass_fds=held)

    def pip_install(target: str) -> None:
        run(
            PYTHON,
            "-I",
            "-m",
            "pip",
            "install",
            "-q",
            "--disable-pip-version-check",
            "-c",
            PINS,
            "-e",
            target,
        )

    earlier = glob.glob("installed-*", root_dir=VENV)
    is_new = not (earlier and os.path.exists(PYTHON))  # Or the first set-up was cut off.
    notice = "This downloads about 3 GB on Linux and 0.3 GB elsewhere, once, and takes a few minutes."
    print(f"Setting up {VENV}. {notice * is_new}", file=sys.stderr)
    try:
        if is_new:
            run(sys.executable, "-m", "venv", "--clear", VENV)
        pip_install(".[dev]" if "dev" in parts else ".")
        if "gpu" in parts:
            cuda = run(PYTHON, "-I", "-c", "import torch; print(torch.version.cuda)").partition(".")[0]
            if cuda in CUPY_EXTRAS:  # CuPy's builds share their files, so the other must go.
                others = (f"cupy-cuda{major}x" for major in CUPY_EXTRAS if major != cuda)
                run(PYTHON, "-m", "pip", "uninstall", "-qq", "--yes", *others)
                pip_install(f".[{CUPY_EXTRAS[cuda]}]")
    except (subprocess.CalledProcessError, KeyboardInterrupt):
        sys.exit("The set-up failed or was interrupted. Mend any cause above, and run the command again.")
    for stale in earlier if not is_new else ():
        if stale not in (os.path.basename(stamp(part)) for part in ("run", "dev", "gpu")):
            os.remove(os.path.join(VENV, stale))
    for part in parts:
        open(stamp(part), "w").close()
    print("Ready.", file=sys.stderr)


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["dev"]):
        sys.exit(__doc__)
    # On a cluster the first call may be on a login node, and only a later one beside a GPU.
    tool = "nvidia-smi" + ".exe" * (os.name == "nt")
    drivers = [
        "/proc/driver/nvidia",
        *(os.path.join(at, tool) for at in (*os.get_exec_path(), "/usr/lib/wsl/lib")),
    ]
    parts = ["run", *arguments, *["gpu"] * any(map(os.path.exists, drivers))]
    if is_installed(parts):
        return
    from contextlib import suppress

    with open(PINS) as lock:
        with suppress(ImportError, OSError):  # Windows has no flock, nor have some clusters' file systems.
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_installed(parts):  # Another call may have done it while this one waited.
            install(parts, lock.fileno())


if __name__ == "__main__":
    main(sys.argv[1:])
