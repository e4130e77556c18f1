"""A run's values over time, thinned for the report's plots."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.report.thinning import Keep, Thinner, labelled, packed
from stream.blocks import Array, Flag, Results
from stream.columns import STD_COLUMNS
from stream.health.usefulness import is_useful

# Each group of series has buckets as fine as its plots need. These keep a report's data under 2 MB.
PEAK_BUCKETS = 6000
SLOW_BUCKETS = 1000
VOLTAGE_VALUES = 100_000  # over all cells
ESTIMATE_VALUES = 30_000
MOST_VOLTAGE_BUCKETS = 3000
MOST_ESTIMATE_BUCKETS = 500
LEAST_CELL_BUCKETS = 24
# A short log needs no finer buckets than these, and a card holds hundreds of them.
VOLTAGE_BUCKET_S = 0.4
ESTIMATE_BUCKET_S = 1.5
# Nothing moves quickly in a parked car. The extremes of its power, current and voltage are kept all the same.
PARKED_BUCKETS = {"peaks": 600, "slow": 200, "voltages": 40, "estimates": 16}
LAST_EDGE_S = 0.05  # gives a map's last bucket a width, should it hold only one tick

_LIMITS = (
    "discharge_limit_10s_kw",
    "discharge_limit_2s_kw",
    "charge_limit_10s_kw",
    "modelled_plating_margin_v",
)
_FORECASTS = ("finish_margin_kwh", "target_power_kw", "temperature_forecast_c")
_SLOW = (
    "soc", "soc_min", "soc_median", "soc_max", "bms_soc", "energy_kwh", "energy_left_kwh",
    "energy_left_std_kwh", "finish_margin_std_kwh", "temperature_forecast_std_c", "energy_forecast_kwh",
    *_FORECASTS,
)  # fmt: skip

Series = dict[tuple[str, Keep], NDArray[Any]]


class Curves:
    def __init__(self, cells: int) -> None:
        self._thinners = {
            "peaks": Thinner(PEAK_BUCKETS),
            "slow": Thinner(SLOW_BUCKETS),
            "voltages": Thinner(_buckets(VOLTAGE_VALUES // cells, MOST_VOLTAGE_BUCKETS)),
            "estimates": Thinner(_buckets(ESTIMATE_VALUES // cells, MOST_ESTIMATE_BUCKETS)),
        }

    def add(self, results: Results) -> None:
        groups = {
            "peaks": _peaks(results),
            "slow": _slow(results),
            "voltages": _voltages(results),
            "estimates": _estimates(results),
        }
        times: Series = {("time_s", "min"): results.time_s, ("time_s", "last"): results.time_s}
        for name, series in groups.items():
            self._thinners[name].add(times | series)

    def ever_read(self) -> list[bool]:
        """Whether each cell had a valid voltage at any time."""
        lowest_v = np.fmin.reduce(self._thinners["voltages"].get("voltage_v", "min"))
        return [isfinite(value) for value in lowest_v]

    def data(self, duration_s: float, is_parked: bool) -> dict[str, Any]:
        """For each group, its buckets' times and its packed series by "name:keep"."""
        for name, bucket_s in (("voltages", VOLTAGE_BUCKET_S), ("estimates", ESTIMATE_BUCKET_S)):
            self._thinners[name].coarsen(max(round(duration_s / bucket_s), LEAST_CELL_BUCKETS))
        data = {}
        for name, thinner in self._thinners.items():
            if is_parked:
                thinner.coarsen(PARKED_BUCKETS[name])
            series = {key: thinner.get(*key) for key in thinner.keys}
            end_s = series.pop(("time_s", "last"))
            start_s = series.pop(("time_s", "min"))
            if name == "slow":
                series |= _useful_forecasts(series)
            # An extreme may lie anywhere in its bucket, and a last value lies at its end.
            time_s = (start_s + end_s) / 2 if name in ("peaks", "voltages") else end_s
            data[name] = {"time_s": time_s.round(2), **_packed(series)}
            if name in ("voltages", "estimates"):
                data[name]["edges_s"] = np.append(start_s, end_s[-1] + LAST_EDGE_S).round(2)
        return data


def _buckets(affordable: int, most: int) -> int:
    return min(max(affordable, LEAST_CELL_BUCKETS), most)


def _peaks(results: Results) -> Series:
    pack = results.pack
    lowest_v = pack["cell_voltage_min_v"]
    highest_v = pack["cell_voltage_max_v"]
    voltage_v = results.cells["voltage_v"]
    return {
        ("power_kw", "min"): pack["power_kw"],
        ("power_kw", "max"): pack["power_kw"],
        ("current_a", "min"): pack["current_a"],
        ("current_a", "max"): pack["current_a"],
        ("cell_voltage_v", "min"): _with_source(lowest_v, voltage_v),
        ("cell_voltage_v", "max"): _with_source(highest_v, voltage_v),
        ("current_doubted", "max"): (results.cells["flags"][:, 0] & Flag.CURRENT_FAULT != 0).astype(float),
    }


def _slow(results: Results) -> Series:
    hottest_c = results.pack["temperature_max_c"]
    sensors_c = results.ticks.sensor_temperature_c
    if sensors_c is not None and sensors_c.shape[1]:
        hottest_c = _with_source(hottest_c, sensors_c)
    return {
        ("temperature_c", "max"): hottest_c,
        **{(name, "min"): results.pack[name] for name in _LIMITS if name in results.pack},
        **{(name, "last"): results.pack[name] for name in _SLOW},
    }


def _voltages(results: Results) -> Series:
    return {
        ("voltage_v", "min"): results.cells["voltage_v"],
        ("voltage_v", "max"): results.cells["voltage_v"],
    }


def _estimates(results: Results) -> Series:
    series: Series = {(name, "last"): results.cells[name] for name in (*STD_COLUMNS, *STD_COLUMNS.values())}
    series["faulty", "max"] = results.cells["flags"] & Flag.VOLTAGE_FAULT != 0
    if (sensors_c := results.ticks.sensor_temperature_c) is not None and sensors_c.shape[1]:
        series["sensor_c", "last"] = sensors_c
        if results.ticks.sensor_faulty is not None:
            series["sensor_faulty", "max"] = results.ticks.sensor_faulty
    return series


def _with_source(extreme: Array, values: Array) -> Any:
    """Label each tick's extreme with the cell or sensor that read it, from 1, or 0 if none did."""
    is_source = values == extreme[:, None]
    index = is_source.argmax(axis=1)
    return labelled(extreme, (index + 1) * is_source[np.arange(len(index)), index])


def _useful_forecasts(series: Series) -> Series:
    """Blank each forecast while its interval is too wide to act on."""
    columns = {name: values for (name, keep), values in series.items() if keep == "last"}
    useful: Series = {}
    for name in _FORECASTS:
        values = columns[name].copy()
        for bucket in np.flatnonzero(np.isfinite(values)):
            if not is_useful(name, {other: column[bucket] for other, column in columns.items()}):
                values[bucket] = np.nan
        useful[name, "last"] = values
    return useful


def _packed(series: Mapping[tuple[str, Keep], Array]) -> dict[str, Any]:
    """A labelled series also gives "name:keep:source"."""
    data = {}
    for (name, keep), values in series.items():
        data[f"{name}:{keep}"] = packed(values.real)
        if np.iscomplexobj(values):
            data[f"{name}:{keep}:source"] = packed(values.imag)
    return data
