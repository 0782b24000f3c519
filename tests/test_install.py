"""A wheel and an install from git are whole, and the main job runs from another folder."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def data_files(wheel):
    return {name for name in zipfile.ZipFile(wheel).namelist() if not name.endswith(".py")}


@pytest.mark.slow
def test_an_installed_copy_runs_the_main_job(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "venv", "env")
    python, ignored = tmp_path / "env/bin/python", shutil.ignore_patterns(".*", "outputs", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    run(python, "-m", "pip", "wheel", "--no-deps", "./source", "--wheel-dir", "tree")
    run(python, "-m", "pip", "wheel", "--no-deps", f"git+file://{ROOT}", "--wheel-dir", "git")
    of_tree, of_git = (next(tmp_path.glob(f"{folder}/microrecon-*.whl")) for folder in ("tree", "git"))
    assert data_files(of_tree) == data_files(of_git)

    run(python, "-m", "pip", "install", "--no-deps", of_tree)
    # The dependencies are borrowed. A plain path runs none of that environment's hooks, so no recon.
    own = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    Path(own, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert run(python, "-c", "import recon.conf; print(recon.conf.__file__)").startswith(own)
    words = ["method.steps=20", "method.calibration_rounds=1", "n=1", "out=o"]
    run(tmp_path / "env/bin/recon", "run", "example:section", *words)
    assert (tmp_path / "o/report.html").exists()
    assert list(Path(own, "recon/kernels").rglob("*.cu"))
