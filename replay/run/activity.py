"""What a run was, a drive, a charge or a stay, and the SOC that it began with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream.blocks import Results
from stream.config.pack import Pack
from stream.events import Kind
from stream.health.load import IDLE_C_RATE

DRIVE, CHARGE, PARKED, NO_DATA = "drive", "charge", "parked", "no_data"
LEAST_DRIVING_S = 1.0  # precharging the inverter takes less
LEAST_DISTANCE_KM = 0.2  # less may be the car being pushed
LEAST_CHARGING_C_RATE = 0.03  # as the run's mean
LEAST_CHARGED_SOC = 0.02  # for a charge that is followed by a long rest
MOST_DRAWN_IN_CHARGE = 0.1  # of the energy that was put in
LONGEST_SWEEP_S = 40.0  # the slowest BMS has sent every cell by then
SETTLING_S = 10.0
SETTLING_TICKS = 10
# Without a current, the median cell's voltage must tell. A rested pack's moves by far less.
SAG_V = 0.04
RISE_V = 0.1
VOLTAGE_STEP_S = 1.0
_START_SOCS = ("soc", "soc_median")  # the pack's columns that the summary also gives at the start


class Activity:
    def __init__(self, pack: Pack) -> None:
        self._capacity_ah = pack.cell.capacity_ah * pack.size
        self._stride = max(round(VOLTAGE_STEP_S / pack.dt_s), 1)
        self.has_voltage = False  # any valid one
        self._first_reading_s = np.inf
        self._cells_read = 0
        self._swept_s = -np.inf
        self._settling_s = max(SETTLING_S, SETTLING_TICKS * pack.dt_s)
        self._start = dict.fromkeys(_START_SOCS, np.nan)
        self._first_v = np.nan
        self._highest_v = np.nan
        self._sag_v = 0.0

    def add(self, results: Results) -> None:
        self.has_voltage = self.has_voltage or bool(np.isfinite(results.cells["voltage_v"]).any())
        self._find_start(results)
        voltage_v = results.cells["voltage_v"][-results.first_tick % self._stride :: self._stride]
        read = np.isfinite(voltage_v).sum(axis=1)
        enough = 2 * read > voltage_v.shape[1]
        if enough.any():
            median_v = np.sort(voltage_v[enough])[
                np.arange(enough.sum()), read[enough] // 2
            ]  # NaN sorts last
            highest_v = np.fmax(np.maximum.accumulate(median_v), self._highest_v)
            self._first_v = median_v[0] if np.isnan(self._first_v) else self._first_v
            self._highest_v = highest_v[-1]
            self._sag_v = max(self._sag_v, float((highest_v - median_v).max()))

    def summary(self, totals: Mapping[str, Any]) -> dict[str, Any]:
        """`totals` is the rest of the run's summary."""
        kind = self._kind(totals)
        start = self._start
        if kind == PARKED and Kind.CURRENT_SENSOR_FAULT.published in totals["event_counts"]:
            start = totals["energy"]  # the first estimates rested on a current that was false
        return {"kind": kind} | {
            f"{name}_start": None if np.isnan(self._start[name]) else start[name] for name in _START_SOCS
        }

    def _find_start(self, results: Results) -> None:
        """Take the SOC once it has settled, and add back the charge that was drawn until then.

        The first ticks' SOC may be the last run's, or rest on a few cells. The pack's needs them all.
        """
        if results.time_s[0] > self._first_reading_s + LONGEST_SWEEP_S + self._settling_s:
            return
        time_s = results.time_s
        read = np.isfinite(results.cells["voltage_v"]).sum(axis=1) * np.isfinite(results.pack["soc"])
        if read.any():
            self._first_reading_s = min(self._first_reading_s, time_s[np.argmax(read > 0)])
        in_sweep = read * (time_s <= self._first_reading_s + LONGEST_SWEEP_S)
        if in_sweep.max() > self._cells_read:
            self._cells_read = in_sweep.max()
            self._swept_s = time_s[in_sweep.argmax()]
        if (settled := np.flatnonzero((read > 0) & (time_s <= self._swept_s + self._settling_s))).size:
            drawn_soc = np.nan_to_num(results.pack["charge_ah"][settled[-1]]) / self._capacity_ah
            for name in _START_SOCS:
                self._start[name] = float(np.clip(results.pack[name][settled[-1]] + drawn_soc, 0.0, 1.0))

    def _kind(self, totals: Mapping[str, Any]) -> str:
        """A current counts only as far as the voltages have borne it out, as in the totals."""
        has_moved = (totals["finish"]["distance_km"] or 0.0) > LEAST_DISTANCE_KM
        is_unchecked = totals["rules"]["current"]["kept"] is None
        if has_moved or (is_unchecked and self._sag_v > SAG_V):
            return DRIVE
        if totals["charge_ah"] is None or totals["energy_kwh"] is None:
            return CHARGE if self._highest_v - self._first_v > RISE_V else PARKED
        charged_soc = -totals["charge_ah"] / self._capacity_ah
        least_soc = min(LEAST_CHARGED_SOC, LEAST_CHARGING_C_RATE * max(totals["duration_s"], 1.0) / 3600)
        put_in_kwh = totals["energy"]["regenerated_kwh"] or 0.0
        drawn_kwh = totals["energy_kwh"] + put_in_kwh
        least_ah = IDLE_C_RATE * self._capacity_ah * LEAST_DRIVING_S / 3600
        has_drawn = abs(totals["charge_ah"]) > least_ah and drawn_kwh > MOST_DRAWN_IN_CHARGE * put_in_kwh
        has_driven = has_drawn and totals["finish"]["driven_s"] >= LEAST_DRIVING_S
        if charged_soc > least_soc and not has_driven:
            return CHARGE
        return DRIVE if has_driven else PARKED
