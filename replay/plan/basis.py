"""All that a plan rests on: the race, the driving, the pack and its heating, with the defaults filled in."""

from dataclasses import dataclass

import numpy as np

from replay.plan.cells import Cells, charged
from replay.plan.driving import CannotPlanError, Driving, driver_change_s, study_driving
from replay.plan.heating import Heating, fit_heating
from replay.plan.reading import TestDay
from replay.plan.request import Request
from replay.plan.stints import driving_spans, measured_spans
from stream.estimators.learned import Learned
from stream.formatting import plus_minus
from stream.health.bounds import Bounds, resolve_bounds
from stream.models.circuit import REFERENCE_C, Circuit, build_circuit, soc_at

LARGEST_CAPACITY_STD = 0.16  # well above the estimator's prior, so the logs contradict the pack file
TELLING_SOC = 0.25  # a smaller discharge says too little of the capacity to contradict it
CAPACITY_RATIO = 1.3  # more than a borrowed cell file explains
FULL_CHARGE_SHARE = 0.98  # of the SOC at the highest cell voltage: a charger stops a little short


@dataclass(frozen=True)
class Basis:
    day: TestDay
    request: Request
    circuit: Circuit
    bounds: Bounds
    full_wh: float  # the pack's nominal energy
    driving: Driving
    heating: Heating | None  # None without a temperature
    usual_c: float  # the cells' mean while the car drove
    distance_m: float
    start_soc: float
    ambient_c: float  # without a temperature: the one that the estimator assumed
    stop_s: float

    def cells_of(self, learned: Learned) -> Cells:
        return charged(self.circuit, learned, self.start_soc, self.usual_c)

    @property
    def top_w(self) -> float:
        """The highest cap that is legal, and that the logs can speak for."""
        return min(self.driving.selection.peak_w, self.bounds.power_w)

    @property
    def mismatch_soc(self) -> float:
        """What a wrong cell file adds to the standard deviation of SOC."""
        return max(float(np.nan_to_num(run.mismatch_soc[-1])) for run in self.day.runs)


def find_basis(day: TestDay, request: Request) -> Basis:
    """Raises CannotPlanError if the logs show too little."""
    pack = day.pack
    circuit = build_circuit(pack.cell, pack.size)
    bounds = resolve_bounds(pack, day.layout)
    middle_v = float(np.interp(0.5, pack.cell.ocv.soc, pack.cell.ocv.voltage_v))
    full_wh = circuit.capacity_ah * middle_v * bounds.series
    driving = study_driving(day, request, circuit.capacity_ah, full_wh)
    _check_capacity(day)
    driven_c = [
        run.mean_c[ticks] for run in day.runs for ticks in driving_spans(run, circuit.capacity_ah, pack.dt_s)
    ]
    usual_c = float(np.concatenate(driven_c).mean())
    start_soc = request.start_soc or FULL_CHARGE_SHARE * soc_at(circuit, bounds.max_v, REFERENCE_C)
    heating = fit_heating(day.runs, circuit, bounds, charged(circuit, day.learned, start_soc, usual_c))
    ambient_c = usual_c
    if heating is not None:
        ambient_c = _coolest_start_c(day) if request.ambient_c is None else request.ambient_c
    distance_m = _distance_m(day, request, driving)
    stop_s = pack.settings.race.stop_s if request.stop_s is None else request.stop_s
    return Basis(
        day=day,
        request=request,
        circuit=circuit,
        bounds=bounds,
        full_wh=full_wh,
        driving=driving,
        heating=heating,
        usual_c=usual_c,
        distance_m=distance_m,
        start_soc=start_soc,
        ambient_c=ambient_c,
        stop_s=driver_change_s(stop_s, distance_m / driving.course.speed_m_s.mean()),
    )


def _check_capacity(day: TestDay) -> None:
    """An estimate far from the pack file's is not carried on, so the logs' own count is checked too."""
    capacity_ah = float(np.median(day.learned.capacity_ah))
    std_ah = float(np.median(day.learned.capacity_std_ah))
    drawn_ah, fallen_soc = _largest_discharge(day)
    remedy = (
        "Check parallel, cell_capacity_ah and the current's scale in the pack file. Or fit a cell file to "
        "these logs, with `packlens fit LOG... --pack PACK --out cell.toml`. Then plan again."
    )
    expected_soc = drawn_ah / capacity_ah
    telling = max(fallen_soc, expected_soc) >= TELLING_SOC
    if telling and not 1.0 / CAPACITY_RATIO < fallen_soc / expected_soc < CAPACITY_RATIO:
        raise CannotPlanError(
            f"The capacity cannot be {capacity_ah:.3g} Ah: drawing {drawn_ah:.3g} Ah moved the SOC by "
            f"{100 * fallen_soc:.0f} points, and not {100 * expected_soc:.0f}.",
            remedy,
        )
    if std_ah > LARGEST_CAPACITY_STD * capacity_ah:
        known = plus_minus(capacity_ah, std_ah, 0)
        raise CannotPlanError(f"The pack's capacity is not known: the logs put it at {known} Ah.", remedy)


def _largest_discharge(day: TestDay) -> tuple[float, float]:
    """The most charge that was counted without a break or a fault, and how far the SOC fell with it."""
    found = [(0.0, 0.0)]
    for run in day.runs:
        for ticks in measured_spans(run, day.pack.dt_s):
            soc = run.median_soc[ticks]
            drawn_ah = float(run.current_a[ticks].sum()) * day.pack.dt_s / 3600.0
            if len(soc := soc[np.isfinite(soc)]):
                found.append((drawn_ah, float(soc[0] - soc[-1])))
    return max(found)


def _coolest_start_c(day: TestDay) -> float:
    firsts_c = [run.hottest_c[np.isfinite(run.hottest_c)][:1] for run in day.runs]
    return float(np.concatenate(firsts_c).min())


def _distance_m(day: TestDay, request: Request, driving: Driving) -> float:
    race = day.pack.settings.race
    if km := request.distance_km or race.distance_km:
        return 1000.0 * km
    lap_m = 1000.0 * race.lap_km if race.lap_km else driving.lap_m
    if not (race.laps and lap_m):
        raise CannotPlanError(
            "The race's length is given in laps, and the logs do not show how long a lap is.",
            "Add --distance-km, or set [race] lap_km.",
        )
    return race.laps * lap_m
