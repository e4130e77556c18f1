"""Where the run ends: the distribution of that point over a set of scenarios.

In each scenario the recent peaks return in their own order, since hard laps come in runs. The scenarios
differ in the peak that comes first, in how much harder the peaks are, and in the model's error of the sag.
So the spread is wide where the stopping point depends on these: in the cold, and with a high cut-off.
"""

from math import exp, sqrt
from statistics import NormalDist

import numpy as np

from stream.blocks import Array
from stream.compiled import lean_kernel
from stream.health.cell_model import Cell
from stream.health.energy.descent import STEP_SOC
from stream.health.energy.loads import Loads
from stream.health.energy.voltages import Step, cut_off_chance, under_load
from stream.models.circuit import Circuit
from stream.records import Records

SCENARIOS = 32
LATEST_ONE_IN = 6  # one scenario in so many keeps to the latest peaks, like a car that has changed its pace
LATEST_PEAKS = 6  # about two laps
DRIFT_SOC = 0.05  # a scenario departs from the present by 1 - 1/e of its way over this
LEAST_SURVIVAL = 1e-9  # a scenario has ended below this, which allows for rounding

# A lattice of normal quantiles covers the scenarios more evenly than random draws would.
_QUANTILES = np.array([NormalDist().inv_cdf((n + 0.5) / SCENARIOS) for n in range(SCENARIOS)])
HARDNESS_SIGMAS = _QUANTILES[(13 * np.arange(SCENARIOS) + 5) % SCENARIOS]
SAG_SIGMAS = _QUANTILES[(7 * np.arange(SCENARIOS) + 11) % SCENARIOS]
MOST_SIGMAS = float(_QUANTILES[-1])


@lean_kernel
def find_stop(
    circuit: Circuit, cell: Cell, loads: Loads, steps: Records, branch_a: Array, sag_std: float
) -> tuple[float, float, float]:
    """The mean and standard deviation of the mean cell's energy until cut-off, and the mean charge."""
    ceiling = loads.ceiling
    last = len(steps) - 1

    # Skip the steps that even the worst scenario survives.
    first = 0
    hardest = exp(MOST_SIGMAS * loads.hardness_std)
    while first < last:
        step: Step = steps[first]
        _, sag_v = under_load(
            circuit, cell, step, branch_a[first], ceiling, loads.envelope_w, hardest, step.at_cut_off_v
        )
        if cut_off_chance(step, exp(MOST_SIGMAS * sag_std) * step.sag_gain * sag_v) > 0.0:
            break
        first += 1

    mean_wh = 0.0
    mean_square_wh2 = 0.0
    mean_ah = 0.0
    for scenario in range(SCENARIOS):
        peaks = len(loads.peaks_w)
        if scenario % LATEST_ONE_IN == LATEST_ONE_IN // 2:
            peaks = min(peaks, LATEST_PEAKS)
        survival = 1.0
        for n in range(first, last + 1):
            step = steps[n]
            drift = 1.0 - exp(-step.drawn_ah / (DRIFT_SOC * cell.capacity_ah))
            hardness = exp(drift * HARDNESS_SIGMAS[scenario] * loads.hardness_std)
            peak_w = loads.peaks_w[(scenario * peaks // SCENARIOS + n) % peaks - peaks]
            _, sag_v = under_load(
                circuit, cell, step, branch_a[n], ceiling, peak_w, hardness, step.at_cut_off_v
            )
            sag_v *= exp(drift * SAG_SIGMAS[scenario] * sag_std) * step.sag_gain
            hazard = 1.0 if n == last else cut_off_chance(step, sag_v) * min(step.size_soc / STEP_SOC, 1.0)
            chance = survival * hazard / SCENARIOS
            mean_wh += chance * step.until_wh
            mean_square_wh2 += chance * step.until_wh * step.until_wh
            mean_ah += chance * step.drawn_ah
            survival *= 1.0 - hazard
            if survival < LEAST_SURVIVAL:
                break
    return mean_wh, sqrt(max(mean_square_wh2 - mean_wh * mean_wh, 0.0)), mean_ah
