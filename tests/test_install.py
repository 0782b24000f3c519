"""A wheel and an install from git each run the main job, from another folder."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "venv", "env")
    python, wanted = tmp_path / "env/bin/python", f"git+file://{ROOT}"
    if source == "wheel":
        shutil.copytree(
            ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "outputs", "__pycache__")
        )
        run(python, "-m", "pip", "wheel", "--no-deps", "./source")
        wanted = next(tmp_path.glob("microrecon-*.whl"))
    run(python, "-m", "pip", "install", "--no-deps", wanted)
    # The dependencies are borrowed. A plain path runs none of that environment's hooks, so no recon.
    own = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    Path(own, "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    assert run(python, "-c", "import recon.conf; print(recon.conf.__file__)").startswith(own)
    run(
        tmp_path / "env/bin/recon",
        "run",
        "example:section",
        "method.steps=20",
        "method.calibration_rounds=1",
        "n=1",
        "out=o",
    )
    assert (tmp_path / "o/report.html").exists()
    assert list(Path(own, "recon/kernels").rglob("*.cu"))
