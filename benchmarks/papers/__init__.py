"""The source papers' experiments, rerun with this product's estimators.

An experiment is a module of this package with a docstring and `run() -> Iterable[Finding]`.
"""

from typing import NamedTuple

# The name on the command line, and its module.
EXPERIMENTS = {
    "joint-ukf": "joint_ukf",
    "spectra": "spectra",
    "identifiability": "identifiability",
    "rls-svsf": "rls_svsf",
    "shell-model": "shell_model",
    "interconnected": "interconnected",
    "ageing-rom": "ageing_rom",
    "measured": "measured",
}


class Finding(NamedTuple):
    """One row of an experiment's table."""

    what: str
    paper: str  # the figure that the paper reports
    ours: str  # the figure just measured
