"""The files that each release wrote, in a folder of its number. `write.py` says how they were made."""

import shutil
from pathlib import Path

import pytest

from stream.config.pack import load_pack
from stream.estimators.registry import ELECTROCHEMICAL

FIRST_RELEASE = Path(__file__).with_name("1.0.0")
RELEASES = sorted(Path(__file__).parent.glob("*.*.*/"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=[path.name for path in RELEASES])
ESTIMATORS = (
    "adaptive", "ukf", "ukf-randles", "ekf", "bar-delta", "rls", "sr-rls", "svsf", "imm-svsf", "coulomb",
    "shell-svsf", "interconnected", "rom-kalman",
)  # fmt: skip


def copy_to(folder, release=FIRST_RELEASE):
    """Opening state migrates it, so tests work on a copy."""
    return Path(shutil.copytree(release, folder / "released"))


def pack_with_state(folder, estimator="adaptive", **settings):
    suffix = "-m50" if estimator in ELECTROCHEMICAL else ""
    given = {"estimator": estimator, "state_dir": str(folder / f"state{suffix}"), **settings}
    return load_pack(folder / f"pack{suffix}.toml", given)
