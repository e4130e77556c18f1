"""What the papers' estimators share: start-up, gaps, recovery from divergence, and the outputs.

A subclass declares each cell's memory through `add_filter`, `add_records` or `add_array`. Its `advance` is
the filter's arithmetic alone. This class cuts each block wherever a cell must be initialised or reset.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array, Estimates, Flag, Integers, Mask, Ticks
from stream.compiled import equation, kernel
from stream.config.pack import Pack
from stream.errors import InputError
from stream.estimators.base import Estimator
from stream.estimators.learned import REFERENCE_C, REFERENCE_SOC, Learned
from stream.estimators.parts.cross_check import CrossCheck
from stream.estimators.parts.drive import Drive, NoiseModel, drive_state, follow_drive, initial_soc
from stream.estimators.parts.outputs import Out, names_of, to_estimates
from stream.events import Event, Kind
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, step_resistance
from stream.records import UNKNOWN, Record, Records, by_name, new_records

UNKNOWN_SOC_STD = 0.3  # of an SOC that could be anywhere
GAP_SOC_PER_S = 3 / 3600  # a gap may hide a 3C load
SOC_MARGIN = 0.25  # an SOC this far outside 0..1 has diverged
RESET_HOLD_S = 60.0  # resets closer together than this are one event
RETRY_TICKS = 16  # the block length after a divergence: short, because the block may have to be run again


class Status(Record):
    """Where one cell is in its start-up."""

    started: bool = False  # it has an SOC
    waiting: bool = True  # its next reading will set or check its SOC
    reset_ticks: int = 0  # until its last reset stops being flagged
    faulty: bool = False  # the sampler flags its sense line


class Adopted(Record):
    """The fields of `Learned` that one cell will start from. They are cleared at its first reading."""

    capacity_ah: float = UNKNOWN
    capacity_std_ah: float = UNKNOWN
    resistance_ohm: float = UNKNOWN
    resistance_std_ohm: float = UNKNOWN
    resistance_10s_ohm: float = UNKNOWN


ADOPTED_FIELDS = tuple(Adopted.__annotations__)


def set_known(target: Array, values: Array) -> None:
    """Copy `values` into `target`, except where they are NaN."""
    np.copyto(target, values, where=np.isfinite(values))


class Cellwise(Estimator):
    """An estimator that keeps a small filter for each cell."""

    columns: ClassVar[tuple[IntEnum, ...]] = tuple(Out)  # see outputs.py
    capacity_from_cross_check: ClassVar[bool] = False  # for a filter that counts no charge while driving
    default_tuning: ClassVar[Mapping[str, float | bool | str]] = {"start_soc": "voltage", "cross_check": True}

    soc: Array  # (N,) a view of each cell's SOC. `add_filter` sets it; without a filter, the subclass does.
    mean: Array  # (N, L), set by `add_filter`
    covariance: Array  # (N, L, L), likewise

    def __init__(self, pack: Pack, cells: int) -> None:
        super().__init__(pack, cells)
        self._check_tuning()
        self._names = names_of(self.columns)
        self._priors: list[tuple[NDArray[Any], NDArray[Any]]] = []  # each array, and one cell's prior
        self._soc_index: int | None = None  # in `mean` and `covariance`
        # The cell file's resistances at the SOC and temperature that `Learned` refers to.
        self.reference_ohm = step_resistance(self.circuit, REFERENCE_SOC, REFERENCE_C, SHORT_STEP_S)
        self.reference_10s_ohm = step_resistance(self.circuit, REFERENCE_SOC, REFERENCE_C, LONG_STEP_S)
        self.status = new_records(Status, cells)
        self.adopted = new_records(Adopted, cells)
        self.run_start = new_records(Adopted, cells)  # what was known before this run
        self.started: Mask = self.status["started"]
        self._waiting: Mask = self.status["waiting"]
        self._reset_ticks: Integers = self.status["reset_ticks"]
        self.state.update(drive_state(self.circuit, cells), status=self.status, adopted=self.adopted)
        self.cross_check = CrossCheck(self.circuit, self.dt_s, cells, self.capacity_from_cross_check)
        self.state.update(run_start=self.run_start, cross_check=self.cross_check.records)
        self.state.update(carried=self.cross_check.carried)

    @abstractmethod
    def advance(self, drive: Drive, first: int, last: int, out: Array) -> None:
        """Run all cells over ticks first..last-1, writing out[column, tick, cell].

        The predicted voltage is written only where there is a reading.
        """

    def parameters(self) -> dict[str, Array]:
        """The fields of `Learned` that the filters hold now, by name. Empty if they learn nothing."""
        return {}

    def set_parameters(self, learned: Learned) -> None:
        """The inverse of `parameters`, within the filters' ranges. A NaN must change nothing."""

    def learned(self) -> Learned | None:
        with np.errstate(all="ignore"):  # a cell that has not started may hold any value
            parameters = self.parameters()
        known = {name: np.where(self.started, now, self.adopted[name]) for name, now in parameters.items()}
        return Learned.of(self.cells, **known) if known else None

    def adopt(self, learned: Learned) -> None:
        """Keep the values in the state until each cell's first reading, which initialises its filter."""
        for name in ADOPTED_FIELDS:
            values = getattr(learned, name)
            self.adopted[name] = np.where(np.isfinite(values) & (values > 0), values, np.nan)
        self.run_start[:] = self.adopted
        # A filter that has run is handed its own figures back, which is no support for them.
        self.cross_check.carried["capacity"] |= ~self.started & np.isfinite(self.adopted["capacity_ah"])
        self.cross_check.carried["resistance"] |= ~self.started & np.isfinite(self.adopted["resistance_ohm"])

    def begin_run(self) -> None:
        if learned := self.learned():
            for name in ADOPTED_FIELDS:
                self.run_start[name] = getattr(learned, name)

    def add_array(self, key: str, prior: NDArray[Any], *axes: type[IntEnum]) -> NDArray[Any]:
        """Give every cell a copy of `prior`, to which a reset returns it. `axes` name its last axes."""
        array = np.repeat(prior[None], self.cells, axis=0)
        self._priors.append((array, prior))
        self.state[key] = by_name(array, *map(names_of, axes)) if axes else array
        return array

    def add_records(self, key: str, kind: type[Record], **priors: float) -> Records:
        """Give every cell a record. `priors` replace the defaults of its class."""
        prior = new_records(kind, ())
        for name, value in priors.items():
            prior[name] = value
        return self.add_array(key, prior)

    def add_filter(self, states: type[IntEnum], mean: Array, covariance: Array) -> None:
        """Give every cell a Kalman filter's mean and covariance. One of `states` is called SOC."""
        self.mean = self.add_array("mean", mean, states)
        self.covariance = self.add_array("covariance", covariance, states, states)
        self._soc_index = states["SOC"].value
        self.soc = self.mean[:, self._soc_index]

    def set_soc(self, cells: Mask, soc: Array, soc_std: Array) -> None:
        """Initialise some cells' SOC, and keep what they have learned of their parameters."""
        self.soc[cells] = soc
        if (z := self._soc_index) is not None:
            self.covariance[cells, z, :] = 0.0
            self.covariance[cells, :, z] = 0.0
            self.covariance[cells, z, z] = soc_std**2

    def allow_for_gap(self, soc_std: float) -> None:
        """Add the uncertainty of the charge that may have moved during a gap."""
        if (variance := self.soc_variance()) is not None:
            variance[:] = np.maximum(variance, np.minimum(variance + soc_std**2, UNKNOWN_SOC_STD**2))

    def soc_variance(self) -> Array | None:
        """A view of SOC's variance in the state. None if the estimator has none."""
        z = self._soc_index
        return None if z is None else self.covariance[:, z, z]

    def number(self, key: str) -> float:
        return float(self.tuning[key])

    def noise_model(self) -> NoiseModel:
        """A Kalman filter's noise, from its tuning."""
        return NoiseModel(
            sensor_v=self.pack.settings.sensors.voltage_noise_v,
            rest_error_v=self.number("voltage_error_v"),
            load_error=self.number("load_error"),
            soc_process_std=self.number("soc_walk"),
        )

    def step(self, ticks: Ticks) -> Estimates:
        count = len(ticks)
        withdrawn = ticks.current_withdrawn
        if withdrawn is not None and withdrawn.any():
            ticks = replace(ticks, gap_s=np.where(withdrawn, np.inf, ticks.gap_s))
        drive = follow_drive(ticks, self.circuit, self.dt_s, self.state)
        out = np.full((len(self._names), count, self.cells), np.nan)
        flags = np.zeros((count, self.cells), dtype=np.int32)
        events: list[Event] = []
        first = 0
        span = count
        while first < count:
            if ticks.gap_s[first] > 0:
                self.allow_for_gap(min(ticks.gap_s[first] * GAP_SOC_PER_S, UNKNOWN_SOC_STD))
                self._waiting[:] = True
                if withdrawn is not None and withdrawn[first]:
                    self.started[:] = False  # these filters keep no checkpoint, so they start the run again
                    self.adopted[:] = self.run_start
            _note_faults(ticks.flags, self.status, first)
            if self._waiting.any():
                self._start(drive, first, self._waiting & np.isfinite(drive.voltage_v[first]))
            last = _next_stop(
                ticks.gap_s, drive.voltage_v, ticks.flags, self.status, first, min(first + span, count)
            )
            last, diverged = self._run(drive, first, last, out)
            if not self.started.all():
                out[:, first:last, ~self.started] = np.nan
            if self._reset_ticks.any():
                events += self._count_down(ticks.time_s[first:last], flags[first:last])
            if diverged:
                events += self._reset(float(ticks.time_s[last - 1]), last - 1, out, flags)
            first = last
            span = RETRY_TICKS if diverged else 2 * span
        events.sort(key=lambda event: (event.time_s, event.cell or 0))
        estimates = to_estimates(self._names, out, flags, events, self.circuit.capacity_ah)
        if self.tuning["cross_check"]:
            self.cross_check.screen(estimates, ticks, drive)
        return estimates

    def _check_tuning(self) -> None:
        for key, value in self.pack.settings.tuning.items():
            number = value if isinstance(value, int | float) and not isinstance(value, bool) else math.nan
            if key == "start_soc":
                valid = value == "voltage" or 0 <= number <= 1
                wanted = 'a number from 0 to 1, or "voltage"'
            elif isinstance(self.default_tuning[key], bool):
                valid = isinstance(value, bool)
                wanted = "true or false"
            else:
                valid = 1e-12 <= number <= 1e6
                wanted = "a number above 0, from 1e-12 to 1e6"
            if not valid:
                raise InputError(f"{self.pack.path}, [tuning] {key}: this must be {wanted}. Correct it.")

    def _start(self, drive: Drive, tick: int, cells: Mask) -> None:
        """Take SOC from a cell's first reading. After a gap, keep the old SOC if the reading agrees."""
        if not cells.any():
            return
        soc, soc_std = initial_soc(self.circuit, drive, tick)
        if self.tuning["start_soc"] != "voltage":
            given = ~self.started & (self._reset_ticks == 0)
            soc[given] = self.number("start_soc")
            soc_std[given] = UNKNOWN_SOC_STD
        soc = np.where(self.started & (np.abs(self.soc - soc) < soc_std), self.soc, soc)
        new = cells & ~self.started
        self._restore_priors(new)  # these filters have been running without an SOC
        self.set_soc(cells, soc[cells], np.minimum(soc_std[cells], UNKNOWN_SOC_STD))
        self._apply_adopted(new)
        self.started |= cells
        self._waiting &= ~cells

    def _apply_adopted(self, cells: Mask) -> None:
        known = {name: np.where(cells, self.adopted[name], np.nan) for name in ADOPTED_FIELDS}
        if np.isfinite(list(known.values())).any():
            with np.errstate(all="ignore"):  # a cell that has not started may hold any value
                self.set_parameters(Learned.of(self.cells, **known))
            self.adopted[cells] = new_records(Adopted)

    def _restore_priors(self, cells: Mask | int) -> None:
        for array, prior in self._priors:
            array[cells] = prior

    def _run(self, drive: Drive, first: int, last: int, out: Array) -> tuple[int, bool]:
        """Advance to `last`, but stop after the first tick at which a cell diverges.

        Return the tick that was reached, and whether a cell diverged.
        """
        before = {key: array.copy() for key, array in self.state.items()} if last - first > 1 else {}
        self.advance(drive, first, last, out)
        diverged_at = _first_divergence(out, self.status, first, last)
        if diverged_at < last - 1:
            for key, array in before.items():
                self.state[key][...] = array
            self.advance(drive, first, diverged_at + 1, out)
        return min(diverged_at + 1, last), diverged_at < last

    def _reset(self, time_s: float, tick: int, out: Array, flags: Integers) -> list[Event]:
        """Return the cells that have just diverged to their priors. They are unknown until a reading."""
        events = []
        for cell in np.flatnonzero(self.started).tolist():
            if not _has_diverged(out, tick, cell):
                continue
            if self._reset_ticks[cell] == 0:
                message = (
                    f"Cell {cell + 1}'s filter diverged, and starts again from its next reading. "
                    "If this repeats, check its sense line, the current's sign and the cell file."
                )
                events.append(Kind.ESTIMATOR_RESET.begins(time_s, message, cell + 1))
            self._reset_ticks[cell] = math.ceil(RESET_HOLD_S / self.dt_s)
            self.started[cell] = False
            self._waiting[cell] = True
            self._restore_priors(cell)
            out[:, tick, cell] = np.nan
            flags[tick, cell] |= Flag.RESET.value
        return events

    def _count_down(self, time_s: Array, flags: Integers) -> list[Event]:
        """Flag the cells that were reset lately, and end the event of each whose time has run out."""
        remaining = self._reset_ticks
        events = []
        flags[np.arange(1, len(time_s) + 1)[:, None] < remaining] |= Flag.RESET.value
        for cell in np.flatnonzero((remaining > 0) & (remaining <= len(time_s))).tolist():
            message = f"Cell {cell + 1}'s filter has held since its reset."
            events.append(Kind.ESTIMATOR_RESET.ends(float(time_s[remaining[cell] - 1]), message, cell + 1))
        np.maximum(remaining - len(time_s), 0, out=remaining)
        return events


@equation
def _is_faulty(flags: Integers, t: int, n: int) -> bool:
    return bool(flags[t, n] & Flag.VOLTAGE_FAULT.value)


@kernel
def _note_faults(flags: Integers, status: Records, t: int) -> None:
    """A cell whose sense line has just been found faulty has its SOC checked by its next valid reading."""
    for n in range(len(status)):
        status[n].waiting |= _is_faulty(flags, t, n) and not status[n].faulty
        status[n].faulty = _is_faulty(flags, t, n)


@kernel
def _next_stop(
    gap_s: Array, voltage_v: Array, flags: Integers, status: Records, first: int, last: int
) -> int:
    """The next tick that follows a gap, changes a fault or brings a reading that a cell is waiting for."""
    for t in range(first + 1, last):
        if gap_s[t] > 0.0:
            return t
        for n in range(len(status)):
            if status[n].waiting and not np.isnan(voltage_v[t, n]):
                return t
            if status[n].faulty != _is_faulty(flags, t, n):
                return t
    return last


@equation
def _has_diverged(out: Array, tick: int, cell: int) -> bool:
    """Whether SOC is far outside 0..1, or any output but the predicted voltage is not finite."""
    total = 0.0
    for column in range(Out.SOC.value, out.shape[0]):
        total += out[column, tick, cell]
    return not (np.isfinite(total) and -SOC_MARGIN < out[Out.SOC, tick, cell] < 1.0 + SOC_MARGIN)


@kernel
def _first_divergence(out: Array, status: Records, first: int, last: int) -> int:
    for t in range(first, last):
        for n in range(len(status)):
            if status[n].started and _has_diverged(out, t, n):
                return t
    return last
