"""One fit of a set of stretches: decide what they can show, and fit only that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from replay.calibrate.from_logs.placement import (
    NOMINAL_STD,
    Placement,
    measured_piece,
    place,
    whole_curve,
    with_nominal,
)
from replay.calibrate.from_logs.problem import CAPACITY_STD, Effort, pose
from replay.calibrate.from_logs.rough import Rough, guess
from replay.calibrate.from_logs.solve import Solution, solve
from replay.calibrate.from_logs.start import levelled
from replay.calibrate.from_logs.stretches import Stretch
from stream.config.cell import CellFile
from stream.config.sensors import Sensors

EFFORT = Effort(cells=16, windows=400)
WHOLE_SPAN = 0.9  # logs that surely cover this much SOC have counted the capacity, and need no pack file's
KEPT_STDS = 0.5  # vague logs that would move the pack file's capacity by less than this leave it as it is
LEAST_CAPACITY_STD = 0.015  # the resistance near empty and the cells' spread blur the capacity by this
LEAST_CURVE_SCALE = 0.5  # of the usual difference between cells: what a placed curve may still change by


@dataclass(frozen=True)
class Learned:
    solution: Solution
    placement: Placement | None = None  # what the logs say of the capacity; None if they are all short
    capacity_fitted: bool = False  # else the pack file's was kept

    @property
    def curve_fitted(self) -> bool:
        return self.placement is not None


def solve_freely(
    stretches: Sequence[Stretch], cell: CellFile, rough: Rough, sensors: Sensors, effort: Effort
) -> Solution:
    """Fit the OCV over charge. Where that piece lies between empty and full is still arbitrary."""
    model, rows = pose(stretches, cell, rough, sensors, effort)
    return solve(replace(model, capacity_std=CAPACITY_STD, curve_scale=1.0), rows)


def learn(stretches: Sequence[Stretch], cell: CellFile, nominal_ah: float, sensors: Sensors) -> Learned:
    """`nominal_ah` is a series element's capacity by the pack file."""
    rough = guess(stretches, cell, nominal_ah)
    if not rough.long:
        return Learned(solve(*pose(stretches, cell, rough.resized(nominal_ah), sensors, EFFORT)))
    solution = solve_freely(stretches, cell, rough, sensors, EFFORT)
    start_v = solution.model.start_curve()
    # The resistances depend on where the piece lies, and the piece a little on them.
    for last in (False, True):
        piece = measured_piece(solution)
        placement = place(piece, start_v)
        std = float(np.linalg.norm([placement.capacity_std, LEAST_CAPACITY_STD, sensors.current_gain_std]))
        vague = std >= NOMINAL_STD
        placement = replace(placement, capacity_std=std)
        # The first pass is often vague only because its resistances are still placed wrongly.
        if piece.charge_ah[-1] < WHOLE_SPAN * placement.capacity_ah or (vague and last):
            placement = with_nominal(placement, piece, nominal_ah)
        moved = abs(np.log(placement.capacity_ah / nominal_ah))
        fitted = not vague or moved > KEPT_STDS * placement.capacity_std or piece.charge_ah[-1] > nominal_ah
        capacity_ah = placement.capacity_ah if fitted else nominal_ah
        similar = levelled(cell, placement.unlikeness)
        model, rows = pose(stretches, similar, rough.resized(capacity_ah), sensors, EFFORT)
        model = model.with_curve(whole_curve(piece, start_v, capacity_ah))
        # A curve that is held to an unlike cell's would push its difference into the resistances.
        solution = solve(replace(model, curve_scale=max(placement.unlikeness, LEAST_CURVE_SCALE)), rows)
    return Learned(solution, placement, bool(fitted))
