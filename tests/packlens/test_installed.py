"""The package as a user gets it: from a wheel or a git URL, run from another directory."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import packlens
from replay.simulate.demo import write_demo
from replay.simulate.endurance import Scenario
from stream.jit.waiting import NOTICE
from tests.support.made_up import packlens as command
from tests.support.needs import program

ROOT = Path(__file__).parents[2]
SHIPPED = ("packlens", "replay", "stream", "dbc", "pyproject.toml", "README.md", "LICENSE", ".gitignore")


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    paths = (path for package in SHIPPED[:4] for path in (folder / package).rglob("*"))
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in paths
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_a_wheel_and_a_git_url_install_every_file_and_run_the_demo_elsewhere(tmp_path):
    source, git = tmp_path / "source", program("git", "git")
    source.mkdir()
    for name in SHIPPED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, source)
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "All"],
    ):
        run(git, *arguments, cwd=source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    install = (
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
    )
    run(*install, tmp_path / "from-wheel", *tmp_path.glob("*.whl"))
    run(*install, tmp_path / "from-git", f"git+{source.as_uri()}")
    assert files_in(tmp_path / "from-wheel") == files_in(tmp_path / "from-git") == files_in(source)

    # -S skips the editable install of this checkout, and leaves only the dependencies beside the wheel.
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    path = os.pathsep.join([str(tmp_path / "from-wheel"), sysconfig.get_path("purelib")])
    script = tmp_path / "from-wheel" / "bin" / "packlens"
    env = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    first = [sys.executable, "-S", script, "demo", "--out", "out"]
    done = subprocess.run(first, cwd=elsewhere, env=env, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, NOTICE + "\n")
    assert "simulated" in done.stdout
    assert json.loads((elsewhere / "out" / "summary.json").read_text())["finish"]["outlook"] == "finished"


def test_the_public_api_is_what_the_docs_say_and_their_example_runs(tmp_path):
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in packlens.__all__:
        assert getattr(packlens, name)
        assert f"`{name}" in page
    truth = write_demo(tmp_path, Scenario(duration_s=60))
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    socs = {
        line.split()[0]: float(line.split()[1])
        for line in run(sys.executable, "-c", example, cwd=tmp_path).splitlines()
    }
    assert socs["adaptive"] == pytest.approx(truth.soc[-1].mean(), abs=0.015)
    assert 1 - socs["from-full"] == pytest.approx((truth.soc[0] - truth.soc[-1]).mean(), abs=0.002)


def test_bench_prints_a_row_for_each_chosen_estimator():
    done = command(
        "bench", "--estimator", "coulomb", "--estimator", "adaptive", "--cells", "6", "--ticks", "10"
    )
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines()[-2:]]
    assert [row[0] for row in rows] == ["coulomb", "adaptive"]
    assert all(0 < float(row[1]) <= float(row[3]) for row in rows)
