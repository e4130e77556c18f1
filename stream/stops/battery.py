"""Keep the battery's last seconds: its load, its extremes, and when a cell passed a limit."""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Mask, Ticks
from stream.compiled import equation
from stream.health.alarms import OVER_VOLTAGE_BEGIN_V
from stream.stops.memory import Excess, Limit, Memory, Moment, Settings, Timing

THERMISTOR_SWEEP_S = 5.0  # a usual BMS reads each thermistor at least this often


class Battery(NamedTuple):
    """The fields of `Ticks` that are needed."""

    time_s: Array
    gap_s: Array
    silent_s: Array
    corrupt: Mask
    current_a: Array
    current_known: Mask
    current_confirmed: Mask
    current_withdrawn: Mask
    voltage_v: Array
    voltage_age_s: Array
    latest_voltage_v: Array
    temperature_max_c: Array
    sensor_temperature_c: Array


def battery_of(ticks: Ticks) -> Battery:
    return Battery._make(getattr(ticks, name) for name in Battery._fields)


@equation
def _note_excess(
    memory: Memory, limit: int, index: int, value: float, earliest_s: float, latest_s: float
) -> None:
    excess: Excess = memory.excesses[limit]
    now_s = memory.timing[0].now_s
    begins = now_s - excess.last_s > memory.settings[0].clear_after_s
    if begins:
        excess.began.earliest_s = earliest_s
        excess.began.latest_s = latest_s
        excess.index = index
        excess.value = value
    worse = value < excess.worst if limit == Limit.UNDER_VOLTAGE.value else value > excess.worst
    if begins or worse:
        excess.worst_index = index
        excess.worst = value
    excess.last_s = now_s


@equation
def _follow_cells(memory: Memory, battery: Battery, t: int, moment: Moment) -> None:
    settings: Settings = memory.settings[0]
    moment.unread = 0
    for index in range(len(memory.measured_s)):
        previous_s = memory.measured_s[index]
        if not np.isnan(battery.voltage_v[t, index]):
            memory.measured_s[index] = battery.time_s[t] - battery.voltage_age_s[t, index]
        value_v = battery.latest_voltage_v[t, index]
        if np.isnan(value_v):
            moment.unread += 1
            continue
        if not value_v >= moment.lowest_v:
            moment.lowest_v = value_v
            moment.lowest_index = index
        if not value_v <= moment.highest_v:
            moment.highest_v = value_v
        if not settings.min_v <= value_v <= settings.max_v + OVER_VOLTAGE_BEGIN_V:
            limit = Limit.UNDER_VOLTAGE.value if value_v < settings.min_v else Limit.OVER_VOLTAGE.value
            memory.beyond_s[limit, index] = battery.time_s[t]
            _note_excess(memory, limit, index, value_v, previous_s, memory.measured_s[index])


@equation
def _follow_heat(memory: Memory, battery: Battery, t: int, moment: Moment) -> None:
    time_s = battery.time_s[t]
    hottest_c = battery.temperature_max_c[t]
    moment.hottest_c = np.fmax(moment.hottest_c, hottest_c)
    if hottest_c > memory.settings[0].hottest_c:
        hottest = 0
        for index in range(battery.sensor_temperature_c.shape[1]):
            if battery.sensor_temperature_c[t, index] == hottest_c:
                hottest = index
        earliest_s = time_s - max(THERMISTOR_SWEEP_S, memory.settings[0].dt_s)
        _note_excess(memory, Limit.OVER_TEMPERATURE.value, hottest, hottest_c, earliest_s, time_s)


@equation
def _follow_load(memory: Memory, battery: Battery, t: int, moment: Moment) -> None:
    timing: Timing = memory.timing[0]
    if battery.current_withdrawn[t]:
        for earlier in memory.moments:
            if earlier.time_s > timing.confirmed_load_s:
                earlier.current_a = np.nan
        timing.load_s = timing.confirmed_load_s
    current_a = battery.current_a[t]
    if battery.current_known[t]:
        if not abs(current_a) <= abs(moment.current_a):
            moment.current_a = current_a
        if abs(current_a) > memory.settings[0].least_load_a:
            timing.load_s = timing.now_s
            timing.has_news |= timing.awaits_load
    if battery.current_confirmed[t]:
        timing.confirmed_load_s = timing.load_s


@equation
def _follow_silence(timing: Timing, settings: Settings, gap_s: float, silent_s: float) -> None:
    if gap_s > 0.0 or silent_s > settings.clear_after_s or timing.now_s == 0.0:
        if timing.now_s - timing.blind.latest_s > settings.clear_after_s:
            timing.blind.earliest_s = timing.now_s - (
                settings.dt_s if gap_s > 0.0 else min(silent_s, timing.now_s)
            )
        timing.blind.latest_s = timing.now_s


@equation
def follow_battery(memory: Memory, battery: Battery, t: int, tick: int) -> None:
    settings: Settings = memory.settings[0]
    moment: Moment = memory.moments[tick // settings.ticks_per_moment % len(memory.moments)]
    if tick % settings.ticks_per_moment == 0:
        moment.current_a = np.nan
        moment.lowest_v = np.nan
        moment.highest_v = np.nan
        moment.hottest_c = np.nan
    moment.time_s = battery.time_s[t]
    _follow_silence(memory.timing[0], settings, battery.gap_s[t], battery.silent_s[t])
    _follow_cells(memory, battery, t, moment)
    _follow_heat(memory, battery, t, moment)
    _follow_load(memory, battery, t, moment)
