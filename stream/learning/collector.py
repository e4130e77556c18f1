"""Collects a run's evidence from its ticks. It needs no estimator, and its work per tick is constant."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from stream.blocks import Ticks
from stream.config.pack import Pack
from stream.estimators.learned import REFERENCE_C, REFERENCE_SOC
from stream.events import Event, Kind
from stream.learning.evidence import Evidence, Loads, Rests
from stream.learning.response import fit_response
from stream.learning.robust import median
from stream.learning.watch import (
    TERMS,
    CellReading,
    CellRest,
    CellSums,
    Inputs,
    Load,
    Memory,
    Rest,
    Scales,
    Watch,
    follow,
)
from stream.models.circuit import SHORT_STEP_S, Circuit, step_resistance
from stream.records import new_records, view

SHORTEST_REST_S = 10.0  # after a load: a shorter pause is part of the drive
FEWEST_READINGS = 2  # of the median cell that was read: one cannot show that the voltage is steady
JUMP_STDS = 7.5  # of a reading's noise: over five of a difference, and more than a 10 mV step by default
NEGLIGIBLE_SOC = 0.002  # this much charge need not be confirmed
VOLT_DECIMALS = 4
BLED_DECIMALS = 5
OHM_DIGITS = 4  # significant ones
NO_CHAIN = -1


class Collector:
    def __init__(self, pack: Pack, circuit: Circuit, cells: int) -> None:
        self._cells = cells
        self._memory = memory = Memory(
            new_records(Scales),
            new_records(Watch),
            new_records(CellRest, cells),
            new_records(CellReading, cells),
            new_records(CellSums, cells),
            np.zeros(TERMS),
        )
        self._scales = scales = view(Scales, memory.scales)
        scales.dt_s = pack.dt_s
        scales.capacity_ah = circuit.capacity_ah
        scales.resistance_ohm = step_resistance(circuit, REFERENCE_SOC, REFERENCE_C, SHORT_STEP_S)
        scales.noise_v = pack.settings.sensors.voltage_noise_v
        scales.jump_v = JUMP_STDS * scales.noise_v
        self._watch = view(Watch, memory.watch)
        self._blank = {kind: new_records(kind) for kind in (Rest, Load, CellRest, CellReading, CellSums)}
        self._rests: list[dict[str, Any]] = []
        self._loads: list[dict[str, Any]] = []
        self._last_taken: list[dict[str, Any]] = []  # the last rest that was handed over
        self._flagged: set[int] = set()
        self._chain = 0
        self._bled_ah = np.zeros(cells)  # since the last rest that was recorded

    @property
    def time_s(self) -> float:
        """Since the first tick, with any gaps of known length."""
        return self._watch.time_s

    @property
    def completed(self) -> int:
        """How many rests and stretches of load are complete."""
        return len(self._rests) + len(self._loads)

    def step(self, ticks: Ticks, events: Iterable[Event] = ()) -> None:
        """Take a block of ticks, and the estimator's events in it."""
        inputs = _inputs(ticks)
        watch = self._watch
        t = 0
        while t < len(ticks):
            if inputs.current_withdrawn[t]:
                self._withdraw(np.nan if ticks.true_charge_ah is None else float(ticks.true_charge_ah[t]))
            elif ticks.gap_s[t] > 0.0:
                self._begin_after_gap(float(ticks.gap_s[t]))
            first = t
            t = follow(self._memory, inputs, t)
            self._bled_ah += ticks.bleed_a[first:t].sum(axis=0) * (self._scales.dt_s / 3600.0)
            if watch.rest_due:
                self._end_rest(goes_on=watch.resting)
            if watch.load_due:
                self._end_load()
        self._flagged.update(event.cell or 0 for event in events if Kind.PACK_CHANGED.began(event))

    def evidence(self) -> Evidence:
        """All so far, as if the run ended now. This changes nothing."""
        resting = self._rest_so_far()
        evidence = self._as_evidence(self._rests + resting, self._loads + self._load_so_far())
        if resting or not self._bled_ah.any():
            return evidence
        return replace(evidence, bled_after_ah=self._bled_ah.round(BLED_DECIMALS))

    def take_completed(self) -> Evidence:
        """Hand over what is complete, and forget it, so that a run of any length needs bounded memory."""
        taken = self._as_evidence(self._rests, self._loads)
        self._last_taken = taken.rests.rows()[-1:] or self._last_taken
        self._rests = []
        self._loads = []
        return taken

    def begin_record(self) -> None:
        """Begin another run's evidence, without a gap.

        It opens with the last rest, so that a charge is counted from the rest before it.
        """
        watch = self._watch
        self._end_rest(goes_on=True)
        self._forget_load()
        last = (self._last_taken + self._rests)[-1:]
        self._bled_ah[:] = 0.0
        self._rests = [
            rest | {"time_s": round(rest["time_s"] - watch.time_s, 1), "bled_ah": np.zeros(self._cells)}
            for rest in last
        ]
        self._last_taken = []
        self._loads = []
        self._flagged.clear()
        self._memory.readings["time_s"] -= watch.time_s
        watch.confirmed_s -= watch.time_s
        watch.time_s = 0.0
        watch.false_charge_ah = 0.0

    def _as_evidence(self, rests: list[dict[str, Any]], loads: list[dict[str, Any]]) -> Evidence:
        watch = self._watch
        unconfirmed = watch.unconfirmed_ah > NEGLIGIBLE_SOC * self._scales.capacity_ah
        return Evidence(
            Rests.of(self._unchained(rests) if unconfirmed else rests, self._cells),
            Loads.of(loads, self._cells),
            false_charge_ah=round(watch.false_charge_ah + watch.unconfirmed_ah, 6),
            flagged=tuple(sorted(self._flagged)),
        )

    def _unchained(self, rests: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """No charge is counted to a rest that came after the last confirmed current."""
        confirmed_s = round(self._watch.confirmed_s, 1)
        return [rest | {"chain": NO_CHAIN} if rest["time_s"] > confirmed_s else rest for rest in rests]

    def _withdraw(self, true_charge_ah: float) -> None:
        watch = self._watch
        self._end_rest()
        self._rests = self._unchained(self._rests)
        self._loads = [load for load in self._loads if load["time_s"] <= watch.confirmed_s]
        self._forget_load()
        self._forget_current()
        watch.false_charge_ah += watch.unconfirmed_ah
        watch.unconfirmed_ah = 0.0
        if np.isnan(true_charge_ah):
            self._chain += 1
        else:
            watch.charge_ah = watch.confirmed_ah + true_charge_ah

    def _begin_after_gap(self, gap_s: float) -> None:
        self._end_rest()
        self._end_load()
        self._forget_current()
        self._chain += 1
        if np.isfinite(gap_s) and self._watch.time_s > 0.0:
            self._watch.time_s += gap_s

    def _forget_current(self) -> None:
        self._memory.readings[:] = self._blank[CellReading]
        self._watch.lagged_a[:] = 0.0
        self._watch.moving = 0.0
        self._watch.loaded = False

    def _end_rest(self, goes_on: bool = False) -> None:
        if rest := self._rest_so_far():
            self._rests += rest
            self._bled_ah[:] = 0.0
        self._memory.rests[:] = self._blank[CellRest]
        self._watch.rest_due = False
        self._watch.rest.piece_s = 0.0
        self._watch.rest.piece_ah = 0.0
        if not goes_on:
            self._memory.watch["rest"] = self._blank[Rest]

    def _end_load(self) -> None:
        self._loads += self._load_so_far()
        self._forget_load()

    def _forget_load(self) -> None:
        self._memory.sums[:] = self._blank[CellSums]
        self._memory.watch["load"] = self._blank[Load]
        self._watch.load_due = False

    def _rest_so_far(self) -> list[dict[str, Any]]:
        """The present rest as a row, or no row if it is too short."""
        rest = self._watch.rest
        if rest.duration_s < (SHORTEST_REST_S if rest.after_load else self._scales.dt_s):
            return []
        read = self._memory.rests[self._memory.rests["count"] > 0]
        if not len(read) or np.median(read["count"]) < FEWEST_READINGS:
            return []
        read = read[read["count"] >= FEWEST_READINGS]
        cells = np.arange(len(read))
        first = np.nanargmin(read["rested_s"], axis=1)
        last = np.nanargmax(read["rested_s"], axis=1)
        span_s = read["rested_s"][cells, last] - read["rested_s"][cells, first]
        change_v = read["voltage_v"][cells, last] - read["voltage_v"][cells, first]
        rested_s = float(median(median(read["rested_s"])))
        current_a = rest.charge_as / rest.duration_s
        row = {
            "time_s": round(rest.time_s, 1),
            "voltage_v": median(self._memory.rests["voltage_v"]).round(VOLT_DECIMALS),
            "temperature_c": round(rest.temperature_c, 1),
            "rested_s": round(rested_s, 1),
            "drift_v_per_s": round(float(np.median(change_v / span_s)), 8),
            "drift_span_s": round(float(np.median(span_s)), 1),
            "current_a": round(current_a, 4),
            "lagged_a": rest.lagged_a.round(4),
            "chain": self._chain,
            "charge_ah": round(rest.charge_ah - current_a * (rest.duration_s - rested_s) / 3600.0, 6),
            "charge_error_ah": round(rest.charge_error_ah, 6),
            "bled_ah": self._bled_ah.round(BLED_DECIMALS),
        }
        return [row]

    def _load_so_far(self) -> list[dict[str, Any]]:
        load = self._watch.load
        response = fit_response(self._memory.sums, self._scales) if load.steps else None
        if response is None:
            return []
        decimals = OHM_DIGITS - int(np.ceil(np.log10(self._scales.resistance_ohm)))
        row = {
            "time_s": round(load.time_s, 1),
            "resistance_ohm": response.resistance_ohm.round(decimals),
            "resistance_std_ohm": response.resistance_std_ohm.round(decimals),
            "pack_ohm": round(response.pack_ohm, decimals),
            "pack_std_ohm": round(response.pack_std_ohm, decimals),
            "voltage_v": round(load.voltage_v / load.steps, VOLT_DECIMALS),
            "current_a": round(load.current_a / load.steps, 4),
            "temperature_c": round(load.temperature_c / load.steps, 1),
            "interval_s": self._scales.dt_s,
        }
        return [row]


def _inputs(ticks: Ticks) -> Inputs:
    confirmed = ticks.current_confirmed
    withdrawn = ticks.current_withdrawn
    return Inputs(
        ticks.gap_s,
        ticks.current_a,
        ticks.current_std_a,
        ticks.current_known,
        ticks.voltage_v,
        ticks.paired_current_a,
        ticks.paired_std_a,
        ticks.voltage_age_s,
        ticks.temperature_c,
        ticks.flags,
        np.ones(len(ticks), dtype=bool) if confirmed is None else confirmed,
        np.zeros(len(ticks), dtype=bool) if withdrawn is None else withdrawn,
    )
