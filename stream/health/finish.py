"""The forecast for the flag: the energy needed, the margin, the power to aim for, and the temperature."""

from math import hypot, isfinite, isnan
from typing import NamedTuple

from stream.columns import PackRow
from stream.health.bounds import Bounds
from stream.health.load import MEAN_TAU_S, STOP_S, Load, exceeds_limit
from stream.health.pace import LEAST_DRIVING_S, Pace
from stream.health.thermal import Thermal
from stream.records import UNKNOWN, Record

LEAST_SPEED_M_S = 1.0  # a lower mean while driving means that the speed signal is wrong
PACE_STD = 0.06  # of the energy still needed: the second driver, traffic, tyres
LARGEST_PACE_CHANGE = 0.3  # as a share; a run whose mean differs more includes charging or hours of standing
CURRENT_GAIN_STD = 0.01  # of the energy already drawn: a current sensor's usual error of gain
PART_LAP_STD_S = 5.0  # an unfinished lap misstates the energy by this long at the mean power
STOP_OVERDUE_SHARE = 0.45  # with less of the duration left, a stop that has not come grows less likely
UNCERTAIN_STOP_STD = 0.5  # of the stopped time that is assumed and was not seen
FINISHED_PROGRESS = 0.99  # a car that stops past this has finished: wheel speeds are no more exact
FINISHED_TIME_SHARE = 0.1  # of the time driven; with less to go, a car that waits out the clock has finished


class Finish(Record):
    finished: bool = False  # the car has passed the flag
    driving_left_s: float = UNKNOWN  # until the flag, without stops
    switched_off: bool = False  # the power was cut during a stop, which is taken for the driver change
    margin_kwh: float = UNKNOWN  # the energy left at the flag
    margin_std_kwh: float = UNKNOWN
    start_soc: float = UNKNOWN  # the pack's, at its highest in this run
    pace_kw: float = UNKNOWN  # the mean power that is forecast for the rest of the race
    pace_std: float = UNKNOWN  # as a share of it


class _ToGo(NamedTuple):
    progress: float  # 0..1
    driving_s: float  # until the flag
    driving_std_s: float


def forecast_finish(
    bounds: Bounds, load: Load, pace: Pace, race_laps: float, finish: Finish, row: PackRow
) -> None:
    """Set the row's forecasts of energy. Its energy left must be up to date. `race_laps` have been driven."""
    if isnan(finish.start_soc) or row.soc > finish.start_soc:
        finish.start_soc = row.soc
    by_laps = _by_laps(bounds, pace, race_laps)
    if isfinite(by_laps.driving_s) or (isnan(bounds.distance_m) and isnan(bounds.duration_s)):
        to_go = by_laps
    elif isfinite(bounds.distance_m) and (load.travelled_m > 0.0 or isnan(bounds.duration_s)):
        to_go = _by_distance(bounds, load, pace)
    else:
        to_go = _by_duration(bounds, load, finish.switched_off)
    if not finish.finished and to_go.progress >= (FINISHED_PROGRESS if load.pause_s >= STOP_S else 1.0):
        finish.finished = True
        finish.margin_kwh = row.energy_left_kwh
        finish.margin_std_kwh = row.energy_left_std_kwh
    if finish.finished:
        to_go = _ToGo(progress=1.0, driving_s=0.0, driving_std_s=0.0)
    elif load.driven_s < LEAST_DRIVING_S:
        to_go = to_go._replace(driving_s=UNKNOWN)
    row.race_progress = to_go.progress
    finish.driving_left_s = to_go.driving_s
    _forecast_energy(bounds, load, pace, to_go, finish, row)


def _by_laps(bounds: Bounds, pace: Pace, race_laps: float) -> _ToGo:
    lap_s = pace.lap_s
    if isnan(lap_s) and pace.speed_m_s > LEAST_SPEED_M_S:
        lap_s = bounds.lap_m / pace.speed_m_s
    return _ToGo(race_laps / bounds.laps, max(bounds.laps - race_laps, 0.0) * lap_s, 0.0)


def _by_distance(bounds: Bounds, load: Load, pace: Pace) -> _ToGo:
    left_m = max(bounds.distance_m - load.travelled_m, 0.0)
    left_s = left_m / pace.speed_m_s if pace.speed_m_s > LEAST_SPEED_M_S else UNKNOWN
    return _ToGo(load.travelled_m / bounds.distance_m, left_s, 0.0)


def _by_duration(bounds: Bounds, load: Load, switched_off: bool) -> _ToGo:
    if isnan(bounds.duration_s):
        return _ToGo(UNKNOWN, UNKNOWN, UNKNOWN)
    # The present pause counts only once it has ended, so that the forecast holds still while the car stands.
    stopped_s = max(load.stopped_s, bounds.stop_s if switched_off else 0.0)
    clock_left_s = max(bounds.duration_s - load.driven_s - stopped_s, 0.0)
    stop_left_s = max(bounds.stop_s - stopped_s, 0.0)
    stop_left_s *= min(clock_left_s / max(STOP_OVERDUE_SHARE * bounds.duration_s, bounds.stop_s), 1.0)
    left_s = clock_left_s - stop_left_s
    assumed_stop_s = stop_left_s + (stopped_s - load.stopped_s)
    if load.pause_s >= max(clock_left_s, STOP_S) and left_s < FINISHED_TIME_SHARE * load.driven_s:
        left_s = assumed_stop_s = 0.0
    progress = load.driven_s / max(load.driven_s + left_s, bounds.dt_s)
    return _ToGo(progress, left_s, UNCERTAIN_STOP_STD * assumed_stop_s)


def _forecast_energy(
    bounds: Bounds, load: Load, pace: Pace, to_go: _ToGo, finish: Finish, row: PackRow
) -> None:
    left_s = to_go.driving_s
    row.mean_power_kw = pace.recent_kw
    recent_kwh_per_s = pace.recent_kw / 3600.0 if pace.recent_kw > 0.0 else 0.0

    # The recent pace may last, or return to the race's mean.
    # Forecast with the middle of the two, and add their difference to the standard deviation.
    race_kwh_per_s = pace.race_kw / 3600.0
    largest_kwh_per_s = LARGEST_PACE_CHANGE * recent_kwh_per_s
    change_kwh_per_s = min(max(race_kwh_per_s - recent_kwh_per_s, -largest_kwh_per_s), largest_kwh_per_s)
    kwh_per_s = recent_kwh_per_s + 0.5 * change_kwh_per_s
    needed_kwh = kwh_per_s * left_s

    averaged_s = max(min(load.recent_s, MEAN_TAU_S), LEAST_DRIVING_S)
    pace_std = hypot(PACE_STD, PART_LAP_STD_S / averaged_s)
    finish.pace_kw = 3600.0 * kwh_per_s
    finish.pace_std = hypot(pace_std, change_kwh_per_s / kwh_per_s) if kwh_per_s else UNKNOWN
    time_std_s = hypot(to_go.driving_std_s, min(left_s, PART_LAP_STD_S))
    needed_std_kwh = hypot(pace_std * needed_kwh, kwh_per_s * time_std_s)
    needed_std_kwh = hypot(needed_std_kwh, change_kwh_per_s * left_s)

    row.energy_forecast_kwh = row.energy_kwh + needed_kwh
    row.energy_forecast_std_kwh = hypot(needed_std_kwh, CURRENT_GAIN_STD * row.energy_kwh)
    row.finish_margin_kwh = row.energy_left_kwh - needed_kwh
    row.finish_margin_std_kwh = hypot(row.energy_left_std_kwh, needed_std_kwh)
    row.target_power_kw = UNKNOWN
    if left_s > 0.0 and isfinite(row.energy_left_kwh):
        row.target_power_kw = min(3600.0 * row.energy_left_kwh / left_s, bounds.power_w / 1000.0)


def forecast_capped(bounds: Bounds, load: Load, finish: Finish, gain_kwh: float, row: PackRow) -> None:
    """The margin if the power were clipped at its limit, which would add `gain_kwh` to the energy left."""
    excess_kw = bounds.series * load.recent_excess_j / max(load.recent_s, bounds.dt_s) / 1000.0
    saved_kwh = excess_kw * finish.driving_left_s / 3600.0
    exceeds = exceeds_limit(load) and not finish.finished
    row.capped_margin_kwh = row.finish_margin_kwh + saved_kwh + gain_kwh if exceeds else UNKNOWN


def forecast_temperature(thermal: Thermal, heating_k_s: float, left_s: float, row: PackRow) -> None:
    if not (isfinite(left_s) and isfinite(row.temperature_max_c) and isfinite(thermal.temperature_c)):
        row.temperature_forecast_c = row.temperature_forecast_std_c = UNKNOWN
        return
    at_flag_c = thermal.temperature_c + thermal.rise_k(heating_k_s, left_s)
    row.temperature_forecast_c = max(at_flag_c, row.temperature_max_c)
    row.temperature_forecast_std_c = thermal.rise_std_k(heating_k_s, left_s)
