"""Sharma's Monte Carlo study, with 100 simulated runs of an LFP cell for each setting.

Each entry is the error of capacity, then of resistance, in percent: the mean (standard deviation) over the
runs, scored on their last hour. The paper's estimator is `rls`. `ekf` runs the first 20 seeds.
"""

from collections.abc import Iterator

from benchmarks.papers import Finding
from replay.evaluate.monte_carlo import SETTINGS, mean_and_std, run_case

# The paper's results, in the order of SETTINGS.
PAPER = (
    "2.5 (2.1); 5.0 (1.4)", "–; above 5", "–; below 5", "–; below 5", "1.2 (1.3); 13.2 (3.4)",
    "10.2 (6.8); 3.6 (1.2)", "0.7 (0.5); 1.0 (0.2)", "0.7 (0.5); 0.8 (0.3)", "11.7 (9.8); 12.7 (1.2)",
    "5.8 (10.9); 5.4 (4.6)", "1.9 (1.1); 5.3 (0.9)", "2.3 (1.4); 5.6 (0.8)", "31.5 (14.1); 4.8 (1.4)",
)  # fmt: skip


def run() -> Iterator[Finding]:
    for (setting, case), paper in zip(SETTINGS.items(), PAPER, strict=True):
        rls = "; ".join(map(mean_and_std, run_case(case)[:2]))
        ekf = run_case(case, range(20), "ekf")
        brief = f"{100 * ekf.capacity.mean():.2f}; {100 * ekf.resistance.mean():.2f}"
        yield Finding(setting, paper, f"{rls}. `ekf`: {brief}")
