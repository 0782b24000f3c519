"""Write the pinned versions with uv, and check them against PyPI's wheels for every supported machine.

    .venv/bin/python scripts/pins.py write [--upgrade]    constraints.txt
    .venv/bin/python scripts/pins.py check [FILE]         without installing anything

uv reads none of pip's settings and, as it is called here, none of its own. So a local wheel or mirror
cannot make pins pass that would fail elsewhere.
"""

import itertools
import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
CONSTRAINTS = ROOT / "constraints.txt"
PYTHONS = ("3.11", "3.12", "3.13")
PLATFORMS = {  # From sys.platform and the processor to uv's name.
    "linux-x86_64": "x86_64-manylinux_2_28",
    "linux-aarch64": "aarch64-manylinux_2_28",
    "darwin-arm64": "aarch64-apple-darwin",
    "win32-x86_64": "x86_64-pc-windows-msvc",
}
EXTRAS = ("dev", "cuda")  # `napari` is pinned too, but Qt has no wheels for so old a Linux.
PURE_SOURCES = ("antlr4-python3-runtime",)  # These have no wheel, and need no compiler.
# Each build of torch names its own exact CUDA libraries. Pinning them would rule out the other builds.
TORCHS_OWN = re.compile(r"(nvidia-|cuda-|triton\b)")
HEADER = "# Written by `scripts/pins.py write`. pyproject.toml has the allowed ranges.\n"


def compile_requirements(extras: Iterable[str], *options: object) -> str:
    environment = {
        name: value for name, value in os.environ.items() if not re.match("UV_.*(INDEX|FIND)", name)
    }
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--no-config", "--quiet"]
    command += ["--no-header", "--no-annotate", "--python", sys.executable, *map(str, options)]
    command += [f"--extra={extra}" for extra in extras]
    environment["MACOSX_DEPLOYMENT_TARGET"] = "14.0"  # The oldest that torch has wheels for.
    return subprocess.run(
        command, cwd=ROOT, env=environment, check=True, capture_output=True, encoding="utf-8"
    ).stdout


def resolve(platform: str, python: str, extras: Iterable[str], pins: Path = CONSTRAINTS) -> list[dict]:
    """The packages that a machine would install under `pins`, from wheels alone."""
    options = [f"--python-platform={PLATFORMS[platform]}", f"--python-version={python}"]
    options += ["--only-binary=:all:", *(f"--no-binary={name}" for name in PURE_SOURCES)]
    options += [f"--constraints={os.path.relpath(pins, ROOT)}", "--format=pylock.toml"]
    return tomllib.loads(compile_requirements(extras, *options))["packages"]


def write(*options: str) -> None:
    """Versions that are pinned already stay, unless `options` ask uv to upgrade them."""
    everywhere = ["--universal", "--fork-strategy=fewest", f"--python-version={PYTHONS[0]}"]
    compile_requirements([*EXTRAS, "napari"], *everywhere, f"--output-file={CONSTRAINTS}", *options)
    lines = CONSTRAINTS.read_text("utf-8").splitlines(keepends=True)
    CONSTRAINTS.write_text(HEADER + "".join(line for line in lines if not TORCHS_OWN.match(line)), "utf-8")


def faults(platform: str, python: str, pins: Path = CONSTRAINTS) -> str:
    """Why `pins` would not give this machine exactly one set of versions. Empty if they would."""
    try:
        packages = resolve(platform, python, EXTRAS, pins)
    except subprocess.CalledProcessError as error:
        return error.stderr
    pinned = set(re.findall(r"^([\w.-]+)==", pins.read_text("utf-8"), re.MULTILINE))
    loose = [p["name"] for p in packages if p["name"] not in pinned and not TORCHS_OWN.match(p["name"])]
    return f"Not pinned: {', '.join(loose)}. Run scripts/pins.py write." if loose else ""


def check(file: str | Path = CONSTRAINTS) -> None:
    machines = list(itertools.product(PLATFORMS, PYTHONS))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda machine: faults(*machine, Path(file).absolute()), machines))
    for (platform, python), fault in zip(machines, found, strict=True):
        print(f"{platform}, Python {python}: {fault or 'resolves'}")
    sys.exit(any(found))


if __name__ == "__main__":
    try:
        {"write": write, "check": check}.get("".join(sys.argv[1:2]), lambda *_: sys.exit(__doc__))(
            *sys.argv[2:]
        )
    except subprocess.CalledProcessError as error:
        sys.exit(error.stderr)
