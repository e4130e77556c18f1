"""A user's own `replay.py` or `stream.py` does not hide our packages, nor ours the user's."""

import subprocess
import sys

import pytest

from tests.support.made_up import packlens
from tests.support.toy_car import write_pack, write_table

# Under other names every kernel is compiled again, which one worker should do once.
pytestmark = pytest.mark.xdist_group("name clash")

SCRIPT = """
{before}
import packlens
run = packlens.replay("log.csv", "pack.toml", "out", estimator="coulomb")
try:
    packlens.replay("absent.csv", "pack.toml")
except packlens.InputError:
    print(len(run.pack()))
{after}
"""


@pytest.fixture
def folder(tmp_path):
    write_table(tmp_path / "log.csv", duration_s=5.0)
    write_pack(tmp_path)
    return tmp_path


def run_script(path):
    done = subprocess.run(
        [sys.executable, path], cwd=path.parent, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_script_may_be_called_replay(folder):
    (folder / "replay.py").write_text(SCRIPT.format(before="", after=""))
    assert run_script(folder / "replay.py") == ["50"]


@pytest.mark.parametrize("before", ["import stream", ""])
def test_a_stream_module_beside_the_script_stays_the_users(folder, before):
    (folder / "stream.py").write_text("OWNER = 'team'\n")
    (folder / "main.py").write_text(SCRIPT.format(before=before, after="import stream\nprint(stream.OWNER)"))
    assert run_script(folder / "main.py") == ["50", "team"]


def test_the_command_runs_neither_of_the_users_modules(folder):
    for name in ("replay", "stream"):
        (folder / f"{name}.py").write_text("raise SystemExit('the wrong module')\n")
    done = packlens("replay", "log.csv", "--pack", "pack.toml", "--estimator", "coulomb", cwd=folder)
    assert done.returncode == 0 and "report.html" in done.stdout, done.stderr
