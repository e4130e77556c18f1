"""Find the car's position and its lap signal."""

from typing import Any

import numpy as np

from replay.propose import singles
from replay.propose import words as w
from replay.propose.draft import Line
from replay.propose.evidence import Evidence
from replay.propose.spelling import name_of
from stream.blocks import Quantity
from stream.bus.catalog import Catalog, Signal
from stream.bus.names import SignalError
from stream.config.signals import Source
from stream.units import find_unit, is_stated

_AXES = {
    Quantity.LATITUDE: (w.word_set("latitude lat gpslat breitengrad"), 90.0),
    Quantity.LONGITUDE: (w.word_set("longitude lon long lng gpslon gpslong laengengrad"), 360.0),
}
_NOT_A_POSITION = (w.DERIVED | w.NOT_A_VALUE) - {"status"} | w.word_set(
    "accel acceleration acc g force speed velocity vel accuracy direction dir hemisphere sign minutes home"
)
_LEAST_POSITION_BITS = 24  # fewer cannot resolve a track
_WHOLE_NUMBER_SCALE = 1e-7  # receivers count degrees in these steps
_LAP_WORDS = w.word_set("lap laps beacon")
_LAP_KINDS = w.word_set("count counter cnt number num nr no index beacon trigger marker pulse completed")
_NOT_A_LAP_COUNT = w.DERIVED | w.word_set(
    "time timer laptime ms distance dist best last previous remaining left total energy fuel gain loss split"
)
_SHORTEST_LAP_S = 3.0  # a skidpad's circle takes longer


def track_lines(catalog: Catalog, evidence: Evidence | None) -> dict[str, Line]:
    position = {quantity.name.lower(): _axis_line(quantity, catalog, evidence) for quantity in _AXES}
    lines = {key: line for key, line in position.items() if line} if all(position.values()) else {}
    if lap := _lap_line(catalog, evidence):
        lines["lap"] = lap
    return lines


def _axis_line(quantity: Quantity, catalog: Catalog, evidence: Evidence | None) -> Line | None:
    names, most_deg = _AXES[quantity]
    unproven = None
    for _, signal in singles.ranked(catalog, lambda signal: _axis_score(signal, names)):
        setting: dict[str, Any] = {"signal": name_of(signal, catalog)}
        try:
            values = evidence.trace(quantity, Source(**setting)).value if evidence else np.empty(0)
        except SignalError:
            continue
        fixes = np.abs(values[np.isfinite(values) & (values != 0)])
        if not len(fixes):
            unproven = unproven or Line(setting, check="confirm that it is in degrees; no log shows a fix.")
        elif np.median(fixes) <= most_deg:
            return Line(setting)
        elif 1.0 < np.median(fixes) * _WHOLE_NUMBER_SCALE <= most_deg:
            return Line(setting | {"scale": _WHOLE_NUMBER_SCALE}, check="`scale` was set to give degrees.")
    return unproven


def _axis_score(signal: Signal, names: frozenset[str]) -> float | None:
    own = w.own(signal)
    if not own & names or own & _NOT_A_POSITION or signal.bits.length < _LEAST_POSITION_BITS:
        return None
    is_angle = find_unit(signal.unit, "angle") is not None
    if w.measures(signal) or (is_stated(signal.unit) and not is_angle and "deg" not in signal.unit.lower()):
        return None
    from_receiver = bool(w.context(signal) & {"gps", "gnss", "position", "pos"})
    spelt_out = bool(own & {"latitude", "longitude"})
    score = is_angle + from_receiver + spelt_out + (own <= names | {"deg"})
    return score or None


def _lap_line(catalog: Catalog, evidence: Evidence | None) -> Line | None:
    """A lap signal is trusted over the position, so one that the log does not bear out is a comment."""
    unproven = None
    for _, signal in singles.ranked(catalog, _lap_score):
        setting = {"signal": name_of(signal, catalog)}
        if evidence is None:
            return Line(setting, check="confirm that it counts laps, or pulses once in each.")
        trace = evidence.raw(signal).without_spikes() if signal.bits.length > 1 else evidence.raw(signal)
        rises_s = trace.time_s[1:][np.diff(trace.value) > 0]
        if not len(rises_s):
            rises_s = (raw := evidence.raw(signal)).time_s[1:][np.diff(raw.value) > 0]  # a short pulse
        if len(rises_s) == 1 or (len(rises_s) and np.median(np.diff(rises_s)) > _SHORTEST_LAP_S):
            return Line(setting, f"It marks {len(rises_s)} lap{'s' * (len(rises_s) > 1)} in the log.")
        unproven = unproven or Line(setting, "If this counts laps. It marks none in the log.", active=False)
    return unproven


def _lap_score(signal: Signal) -> float | None:
    own = w.own(signal)
    if not own & _LAP_WORDS or own & _NOT_A_LAP_COUNT or w.measures(signal):
        return None
    return 2.0 if own & _LAP_KINDS else 1.0 if own <= _LAP_WORDS | {"current"} else None
