"""A block's ticks and estimates, in the form that the fast loop reads."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Estimates, Flag, Integers, Mask, Ticks


class Inputs(NamedTuple):
    """Each field before `soc` is taken from the field of that name in `Ticks`."""

    time_s: Array
    gap_s: Array
    current_a: Array
    current_std_a: Array
    current_known: Mask
    paired_current_a: Array
    paired_std_a: Array
    temperature_c: Array
    temperature_known: Mask
    temperature_max_c: Array
    pack_voltage_v: Array
    speed_m_s: Array
    distance_m: Array
    bms_soc: Array
    delay_s: Array
    flags: Integers
    soc: Array  # the estimator's; NaN for a cell that is left out
    voltage_v: Array  # NaN for a faulty cell
    latest_voltage_v: Array  # likewise
    capacity_ah: Array  # the estimator's; NaN where it has none
    soc_median: Array  # (T,)
    current_confirmed: Mask  # (T,)
    covered_s: Array  # (T,)
    temperature_peak_c: Array  # (T,) infinite if the sampler takes no reading back
    latitude_deg: Array  # (T,)
    longitude_deg: Array  # (T,)
    lap_signal: Array  # (T,)


_from_ticks = attrgetter(*Inputs._fields[: Inputs._fields.index("soc")])
_of_track = attrgetter("latitude_deg", "longitude_deg", "lap_signal")


def gather_inputs(ticks: Ticks, estimates: Estimates, dt_s: float) -> Inputs:
    soc = estimates.soc
    voltage_v = ticks.voltage_v
    latest_v = ticks.latest_voltage_v
    faulty = ticks.flags & Flag.VOLTAGE_FAULT.value != 0
    if faulty.any():
        soc = _without_faulty_cells(soc, faulty)
        voltage_v = np.where(faulty, np.nan, voltage_v)
        latest_v = np.where(faulty, np.nan, latest_v)
    confirmed = ticks.current_confirmed
    peak_c = ticks.temperature_peak_c
    arrays = (
        *_from_ticks(ticks),
        soc.astype(np.float64, copy=False),
        voltage_v,
        latest_v,
        np.full(soc.shape, np.nan) if estimates.capacity_ah is None else estimates.capacity_ah,
        _median_soc(soc),
        np.ones(len(soc), dtype=np.bool_) if confirmed is None else confirmed,
        np.full(len(soc), dt_s) if ticks.covered_s is None else ticks.covered_s,
        np.full(len(soc), np.inf) if peak_c is None else peak_c,
        *(np.full(len(soc), np.nan) if each is None else each for each in _of_track(ticks)),
    )
    # Numba would compile the kernel again for an array that is not contiguous, or not writeable.
    return Inputs._make(each if each.flags.carray else each.copy() for each in arrays)


def _without_faulty_cells(soc: Array, faulty: Mask) -> Array:
    """Leave the faulty cells out, unless the whole BMS has failed: then the pack goes on from the current."""
    sound_soc = np.where(faulty, np.nan, soc)
    most_estimated = 2 * np.isfinite(soc).sum(axis=1) > soc.shape[1]
    bms_failed = np.isnan(sound_soc).all(axis=1) & most_estimated
    return np.where(bms_failed[:, None], soc, sound_soc)


def _median_soc(soc: Array) -> Array:
    """As `np.nanmedian` gives it, which is many times slower, and within 0..1."""
    ordered = np.sort(soc, axis=1)  # NaN comes last
    count = np.isfinite(ordered).sum(axis=1)
    rows = np.arange(len(soc))
    middle = 0.5 * (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2])
    return np.minimum(np.maximum(middle, 0.0), 1.0)
