"""A wheel and a git URL work outside the checkout."""

import os
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_demo_runs(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(requirement) as wheel:
            folders = {
                name.partition("/")[0] for name in wheel.namelist() if "dist-info" not in name
            }
        assert folders == {"planewise", "planewise_numba", "planewise_conformance"}
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")

    venv.create(tmp_path / "env", with_pip=True)
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    run(scripts / "pip", "install", requirement, cwd=tmp_path)
    environment = {**os.environ, "PLANEWISE_CACHE_DIR": str(tmp_path / "cache")}
    output = run(scripts / "planewise", "demo", cwd=tmp_path, env=environment)
    assert "numba equals the reference, bit for bit" in output
