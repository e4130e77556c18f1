"""The outcome of one setting, with its chance of finishing.

One race is simulated with the most likely car and pack. Each uncertainty then moves its result, in a few
thousand random draws. The draws are the same for every setting, so that settings compare without noise.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from replay.plan.basis import Basis
from replay.plan.demand import Demand, Setting, demand_of
from replay.plan.heating import warm
from replay.plan.race import STANDING_COOLING_SHARE, Conditions, run_race
from stream.blocks import Array, Integers
from stream.estimators.learned import Learned
from stream.health.energy.forecast import FULL_STD, LEFT_STD
from stream.health.thermal import LEAST_COOLING_PER_S
from stream.records import Records

DRAWS = 4000  # a chance of 95% is then exact to half a point
JOULES_PER_KWH = 3.6e6
SLOWEST_TIME_SHARE = 1.3  # the most that a useful cap adds to the lap time, where no car is fitted

# Standard deviations.
START_SOC_STD = 0.007  # a rested voltage gives it this well
CUT_OFF_STD_V = 0.03  # the model's error near empty
UNSEEN_WEAKEST_SOC = (
    0.04  # where only the pack's voltage is sent: how far its weakest cell lies below the mean
)
# A small cell's shortfall is learned from above. What is still unseen, as a share of it and at most:
UNSEEN_SHORTFALL = (0.35, 0.025)
GIVEN_AMBIENT_STD_K = 1.0
LOGGED_AMBIENT_STD_K = 4.0  # the race is on another day
HEAT_STD = 0.04  # as a share: the heat changes with SOC and temperature
ADDED_REGENERATION_STD = 0.4  # of what regeneration would save in a car that logged none
CATCH_UP_STD = 0.03  # of what a cap saves; a driver who does not catch up saves more


@dataclass(frozen=True)
class Outcome:
    setting: Setting
    energy_kwh: float  # that the race takes
    margin_kwh: float  # until cut-off at the flag; negative if the car stops before
    margin_std_kwh: float
    cut_off_m: float  # the distance to cut-off
    cut_off_std_m: float
    cut_off_cell: int  # counts from 1
    hottest_c: float  # until the flag or cut-off; NaN without a temperature
    hottest_std_c: float
    too_hot_m: float  # NaN if that does not come before the flag or cut-off
    driving_s: float
    chance: float
    chance_of_cut_off: float
    chance_too_hot: float  # NaN without a temperature
    spread: dict[str, float]  # each source's standard deviation in the distance to cut-off, as a share
    periods: Records  # the most likely race


class Simulator:
    """Races one pack under any setting."""

    def __init__(self, basis: Basis, learned: Learned) -> None:
        self._basis = basis
        self._learned = learned
        self._cells = basis.cells_of(learned)
        self._outcomes: dict[Setting, Outcome] = {}
        heating = basis.heating
        self._conditions = Conditions(
            ambient_c=float(basis.ambient_c),
            heating_k_per_j=heating.gain / basis.bounds.heat_j_per_k if heating else 0.0,
            cooling_per_s=heating.cooling_per_s if heating else LEAST_COOLING_PER_S,
            mean_share=heating.mean_share if heating else 0.0,
            stop_at_m=0.5 * basis.distance_m,
            stop_s=float(basis.stop_s),
        )

    def outcome(self, setting: Setting) -> Outcome:
        if setting not in self._outcomes:
            self._outcomes[setting] = self._simulate(setting)
        return self._outcomes[setting]

    def _simulate(self, setting: Setting) -> Outcome:
        basis = self._basis
        rng = np.random.default_rng(0)
        demand = demand_of(basis.driving.course, basis.driving.car, setting)
        periods = run_race(basis.circuit, basis.bounds, self._cells, demand, self._conditions)
        lows = _RecordLows(periods)
        cut_off_m = float(lows.reached_m(np.array(basis.bounds.min_v), 0.5))
        last = lows.first_below(basis.bounds.min_v)
        usage = _usage_factors(basis, setting, demand, rng)
        factors = {name: 1.0 / factor[0] for name, factor in usage.items()}
        factors |= self._supply_factors(lows, last, cut_off_m, rng)
        reached_m = cut_off_m * np.prod(list(factors.values()), axis=0)
        stopped = reached_m < basis.distance_m

        hottest_c = hottest_std_c = too_hot_m = chance_too_hot = np.nan
        too_hot = np.zeros(DRAWS, bool)
        if basis.heating is not None:
            heat = np.prod([factor[1] for factor in usage.values()], axis=0)
            drawn_c = _hottest_c(basis, periods, heat, np.minimum(reached_m, basis.distance_m), rng)
            too_hot = drawn_c > basis.bounds.temperature_c
            chance_too_hot = float(too_hot.mean())
            hottest_std_c = float(drawn_c.std())
            raced = periods[: np.searchsorted(periods["end_m"], min(cut_off_m, basis.distance_m)) + 1]
            likely_c = raced["hottest_c"] + basis.heating.peak_k
            hottest_c = float(likely_c.max())
            if hottest_c > basis.bounds.temperature_c:
                too_hot_m = float(raced["end_m"][np.argmax(likely_c > basis.bounds.temperature_c)])

        # The cells' own count, since a full pack takes less regeneration than the laps offer.
        kwh_per_m = last["energy_j"] / last["distance_m"] / JOULES_PER_KWH
        return Outcome(
            setting=setting,
            energy_kwh=kwh_per_m * basis.distance_m,
            margin_kwh=kwh_per_m * (cut_off_m - basis.distance_m),
            margin_std_kwh=kwh_per_m * float(reached_m.std()),
            cut_off_m=cut_off_m,
            cut_off_std_m=float(reached_m.std()),
            cut_off_cell=int(last["lowest_cell"]) + 1,
            hottest_c=hottest_c,
            hottest_std_c=hottest_std_c,
            too_hot_m=too_hot_m,
            driving_s=demand.s_per_m * basis.distance_m,
            chance=float(np.mean(~stopped & ~too_hot)),
            chance_of_cut_off=float(stopped.mean()),
            chance_too_hot=chance_too_hot,
            spread={name: float(factor.std()) for name, factor in factors.items()},
            periods=periods,
        )

    def _supply_factors(
        self, lows: "_RecordLows", last: Records, cut_off_m: float, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draws of the pack's part in the distance to cut-off, each over the most likely one."""
        basis = self._basis
        learned = self._learned
        cell = int(last["lowest_cell"])
        used_soc = max(last["drawn_ah"] / learned.capacity_ah[cell], 0.01)
        # The current sensor's gain cancels, because the same sensor measured the laps.
        gain_std = basis.day.pack.settings.sensors.current_gain_std
        capacity_variance = (learned.capacity_std_ah[cell] / learned.capacity_ah[cell]) ** 2 - gain_std**2
        balance_std = float(np.nan_to_num(learned.soc_offset_std[cell]))
        unseen_soc = UNSEEN_WEAKEST_SOC if basis.day.layout.representative == "pack voltage" else 0.0
        sag_std = hypot(
            learned.resistance_std_ohm[cell] / learned.resistance_ohm[cell],
            basis.day.pack.cell.error.load_fraction,
        )
        cut_off_v = basis.bounds.min_v + rng.normal(0.0, hypot(CUT_OFF_STD_V, sag_std * last["sag_v"]), DRAWS)
        charge_soc = rng.normal(0.0, hypot(START_SOC_STD, balance_std), DRAWS)
        charge_soc -= np.abs(rng.normal(0.0, unseen_soc, DRAWS))
        shortfall = max(1.0 - learned.capacity_ah[cell] / np.median(learned.capacity_ah), 0.0)
        log_capacity = rng.normal(0.0, np.sqrt(max(capacity_variance, 0.0)), DRAWS)
        log_capacity -= np.abs(
            rng.normal(0.0, min(UNSEEN_SHORTFALL[0] * shortfall, UNSEEN_SHORTFALL[1]), DRAWS)
        )
        model_std = hypot(LEFT_STD, FULL_STD / used_soc, basis.mismatch_soc / used_soc)
        return {
            "capacity": np.exp(log_capacity),
            "charge": np.maximum(1.0 + charge_soc / used_soc, 0.0),
            "cell_model": np.maximum(rng.normal(1.0, model_std, DRAWS), 0.0),
            "cut_off": lows.reached_m(cut_off_v, rng.random(DRAWS)) / cut_off_m,
        }


class _RecordLows:
    """The moments at which the lowest cell falls lower than ever before. Cut-off comes at one of them."""

    def __init__(self, periods: Records) -> None:
        lowest_v = periods["lowest_v"]
        self._lows = periods[np.r_[True, lowest_v[1:] < np.minimum.accumulate(lowest_v)[:-1]]]

    def first_below(self, cut_off_v: float) -> Records:
        return self._lows[self._index(np.array(cut_off_v))]

    def reached_m(self, cut_off_v: Array, wait: Array | float) -> Array:
        """A peak could reach cut-off somewhere between two lows. The next one comes `wait` of a gap later."""
        distance_m = self._lows["distance_m"]
        gap_m = np.diff(distance_m, prepend=0.0)[self._index(cut_off_v)]
        return np.minimum(
            np.interp(-cut_off_v, -self._lows["lowest_v"], distance_m) + wait * gap_m, distance_m[-1]
        )

    def _index(self, cut_off_v: Array) -> Integers:
        return np.minimum(np.searchsorted(-self._lows["lowest_v"], -cut_off_v), len(self._lows) - 1)


def _usage_factors(
    basis: Basis, setting: Setting, demand: Demand, rng: np.random.Generator
) -> dict[str, Array]:
    """(2, DRAWS) for each source: the energy and the heat of a kilometre, over the most likely ones."""
    driving = basis.driving
    course = driving.course
    car = driving.car

    def change(other: Demand) -> Array:
        return np.log([[other.j_per_m / demand.j_per_m], [other.heat_per_m / demand.heat_per_m]])

    # Energy goes with the square of the speed. A cap damps that, so the car is driven at both paces.
    faster, slower = (
        change(demand_of(course, car, setting, (1.0 + driving.pace_std) ** power)) for power in (0.5, -0.5)
    )
    pace = rng.normal(size=DRAWS)
    uncapped = change(demand_of(course, car, setting._replace(cap_w=max(setting.cap_w, basis.top_w))))
    if car is None:  # anything from all that was clipped to none of it is saved, within what the cap can give
        flat_out = SLOWEST_TIME_SHARE * demand.s_per_m * setting.cap_w
        most = np.log([[flat_out / demand.j_per_m], [flat_out * setting.cap_w / demand.heat_per_m]])
        of_car = np.minimum(uncapped, most) * rng.random(DRAWS)
    else:
        changes = [change(demand_of(course, variant, setting)) for variant in car.variants]
        if setting.added_regeneration:
            without = demand_of(course, car, setting._replace(regeneration_w=0.0))
            changes.append(ADDED_REGENERATION_STD * change(without))
        of_car = np.hstack([*changes, CATCH_UP_STD * uncapped]) @ rng.normal(size=(len(changes) + 1, DRAWS))
    return {
        "pace": np.exp(np.where(pace > 0.0, pace * faster, -pace * slower)),
        "car": np.exp(of_car),
        "distance": np.exp(np.tile(rng.normal(0.0, driving.distance.std, DRAWS), (2, 1))),
    }


def _hottest_c(basis: Basis, periods: Records, heat: Array, end_m: Array, rng: np.random.Generator) -> Array:
    """Draws of the highest temperature until `end_m`. `heat` holds each draw's factor."""
    heating = basis.heating
    assert heating is not None
    fitted = rng.multivariate_normal([heating.gain, heating.cooling_per_s], heating.covariance, DRAWS)
    k_per_j = (
        np.maximum(fitted[:, 0], 0.0) * heat * rng.normal(1.0, HEAT_STD, DRAWS) / basis.bounds.heat_j_per_k
    )
    cooling_per_s = np.maximum(fitted[:, 1], LEAST_COOLING_PER_S)
    standing_per_s = cooling_per_s * rng.uniform(0.01, 2.0, DRAWS) * STANDING_COOLING_SHARE
    ambient_std_k = LOGGED_AMBIENT_STD_K if basis.request.ambient_c is None else GIVEN_AMBIENT_STD_K
    air_c = rng.normal(basis.ambient_c, ambient_std_k, DRAWS)

    celsius = air_c
    hottest_c = air_c.copy()
    # A draw that gets further than the simulated race goes on with that race's mean heat.
    beyond = periods[:1].copy()
    for name in ("duration_s", "heat_j"):
        beyond[name] = periods[name].mean()
    step_m = periods["end_m"][-1] / len(periods)
    beyond = np.repeat(beyond, max(int((end_m.max() - periods["end_m"][-1]) / step_m) + 1, 0))
    beyond["end_m"] = periods["end_m"][-1] + step_m * np.arange(1, len(beyond) + 1)
    beyond["stop_s"] = 0.0
    start_m = 0.0
    for duration_s, heat_j, stop_s, period_end_m in np.concatenate([periods, beyond])[
        _THERMAL_FIELDS
    ].tolist():
        racing = end_m > start_m
        if not racing.any():
            break
        celsius = warm(celsius, air_c, k_per_j * (heat_j / duration_s), cooling_per_s, duration_s)
        np.maximum(hottest_c, celsius, out=hottest_c, where=racing)
        if stop_s:
            celsius = warm(celsius, air_c, 0.0, standing_per_s, stop_s)
        start_m = period_end_m
    return hottest_c + heating.peak_k


_THERMAL_FIELDS = ["duration_s", "heat_j", "stop_s", "end_m"]
