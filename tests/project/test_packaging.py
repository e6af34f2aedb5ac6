"""The package works outside its checkout, and the Makefile passes its settings on."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SOLVE = """
import cvxpy as cp, lcpg_model as lm
x = cp.Variable(2)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.3, 0.4])), [cp.sum_squares(x) >= 1])
print(problem.solve(method="lcpg"), lm.__file__, sep="\\n")
"""
needs_make = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


def run(*command, cwd, **variables):
    # An enclosing make or git hook must not steer the ones started here.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=kept | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy, since building writes into the tree."""
    copy = tmp_path / "source"
    for name in ("lcpg_model", "reproductions"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "Makefile", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(requirement, folder):
    site = folder / "site"
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", *flags, "--target", site, requirement, cwd=folder)
    return site


def modules_in(folder):
    files = [*folder.glob("lcpg_model/**/*.py"), folder / "lcpg_model" / "py.typed"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (wheel,) = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name for name in names if ".dist-info/" not in name} == set(modules_in(source))
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
    site = install(wheel, tmp_path)
    assert modules_in(site) == modules_in(source)
    value, path = run(sys.executable, "-c", SOLVE, cwd=tmp_path, PYTHONPATH=str(site)).splitlines()
    assert float(value) == pytest.approx(0.25, rel=1e-5)
    assert Path(path).is_relative_to(site)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_installs_the_same_files(source, tmp_path):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add the package"]):
        run("git", *identity, *command, cwd=source)
    assert modules_in(install(f"git+{source.as_uri()}", tmp_path)) == modules_in(source)


@needs_make
def test_make_passes_settings_on(source):
    settings = ["DATA=my data", "ONLY=qcqp", "SIZES=5 6", "SEEDS=1", "TIME_LIMIT=2"]
    settings += ["MEMORY_LIMIT=3", "SOLVER=SCS", "ARGS=--offline"]
    commands = run("make", "--dry-run", "reproduce-full", *settings, cwd=source)
    assert "'.[reproduce]'" in commands
    assert commands.splitlines()[-1].endswith(
        '-m reproductions --full --data "my data" --only qcqp --sizes 5 6 --seeds 1 '
        "--time-limit 2 --memory-limit 3 --solver SCS --offline"
    )


@needs_make
def test_make_explains_a_missing_python(source):
    with pytest.raises(AssertionError, match=r"Python 3\.11 or later is needed"):
        run("make", "demo", "PYTHON=false", "VENV=.venv", cwd=source)
    assert not (source / ".venv").exists()
