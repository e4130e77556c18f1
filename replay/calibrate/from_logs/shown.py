"""What the logs of a fit have shown: the conditions that they cover, and the voltage at which they end."""

import math
from dataclasses import dataclass

import numpy as np

from replay.calibrate.from_logs.learn import Learned
from replay.calibrate.from_logs.model import Response
from replay.calibrate.from_logs.placement import DROP_STD_SHARE, covered_soc, measured_piece
from replay.calibrate.from_logs.stretches import STEP_C_RATE
from stream.config.pack import Pack

DRIVE_STEPS = 10  # of the load, in all stretches together, from which they count as driving
ONE_TEMPERATURE_K = 8.0
ANOTHER_CELL_RATIO = 1.3  # joints and age seldom move a cell's resistance further from its file's
ANOTHER_CELL_UNLIKENESS = 0.5  # half the usual difference between two cells' curves
# A run ended at its cut-off if its lowest voltage came below this SOC, and this near its last load.
CUT_OFF_SOC = 0.1
CUT_OFF_S = 3.0
VOLTAGE_STEP_V = 0.05  # to which a cut-off is set
VOLTAGE_SLACK_V = 0.02  # by which a reading may miss it


@dataclass(frozen=True)
class Shown:
    soc_range: tuple[float, float]
    range_c: tuple[float, float] | None  # None if the car sends no temperature
    longest_s: float  # of the stretches
    driven: bool  # the load varied, as against steady charges and discharges
    steady_only: bool  # some readings were left out because they lag the current
    another_cell: bool  # the resistance or the curve is far from the starting file's
    curve_std_v: float  # how much of the drop under load a fitted OCV may have taken up
    cut_off_v: float | None  # where it is above the starting file's
    representative: str | None
    spread_soc: tuple[float, float] | None = None  # over which the cells' spread at rest gave the OCV's shape

    @property
    def one_temperature(self) -> bool:
        return self.range_c is None or self.range_c[1] - self.range_c[0] < ONE_TEMPERATURE_K


def what_was_shown(learned: Learned, pack: Pack) -> Shown:
    solution = learned.solution
    model = solution.model
    stretches = [each.rows.stretch for each in solution.responses]
    soc = covered_soc(solution)
    celsius = np.concatenate([each.rows.readings.temperature_c for each in solution.responses])
    coldest_c, warmest_c = np.round(np.quantile(celsius, [0.01, 0.99])).tolist()
    steps = sum(each.step_count(solution.capacity_ah) for each in stretches if not each.steady_only)
    resized = solution.capacity_ah / (pack.size * pack.cell.capacity_ah)
    cut_offs_v = [_cut_off_v(each, solution.capacity_ah) for each in solution.responses]
    lowest_v = min(float(np.quantile(each.rows.readings.voltage_v, 0.002)) for each in solution.responses)
    cut_off_v = min((each for each in cut_offs_v if each and each < lowest_v + VOLTAGE_SLACK_V), default=0.0)
    other_resistance = abs(math.log(model.ohm_ratio / resized)) > math.log(ANOTHER_CELL_RATIO)
    other_curve = learned.placement is not None and learned.placement.unlikeness > ANOTHER_CELL_UNLIKENESS
    return Shown(
        soc_range=(float(soc.min()), float(soc.max())),
        range_c=(coldest_c, warmest_c) if any(each.session.temperature_known for each in stretches) else None,
        longest_s=max(each.duration_s for each in stretches),
        driven=steps >= DRIVE_STEPS,
        steady_only=any(each.steady_only for each in stretches),
        another_cell=other_resistance or other_curve,
        curve_std_v=float(DROP_STD_SHARE * np.median(measured_piece(solution).lightest_drop_v)),
        cut_off_v=cut_off_v if learned.curve_fitted and cut_off_v > pack.cell.voltage_min_v else None,
        representative=stretches[0].session.representative,
    )


def _cut_off_v(response: Response, capacity_ah: float) -> float | None:
    """The lowest voltage of a stretch, if the load ended for good there."""
    stretch = response.rows.stretch
    lowest = np.argmin(stretch.readings.voltage_v)
    loaded = np.flatnonzero(stretch.current_a > STEP_C_RATE * capacity_ah)
    if response.soc.min() > CUT_OFF_SOC or not len(loaded):
        return None
    if abs(loaded[-1] - stretch.readings.tick[lowest]) * stretch.session.dt_s > CUT_OFF_S:
        return None
    steps = math.floor((stretch.readings.voltage_v[lowest] + VOLTAGE_SLACK_V) / VOLTAGE_STEP_V)
    return round(VOLTAGE_STEP_V * steps, 2)
