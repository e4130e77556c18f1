"""The estimator `adaptive`: it runs the kernel, and steps in at starts, gaps and resets."""

from operator import attrgetter

import numpy as np

from stream.blocks import Estimates, Mask, Ticks
from stream.config.pack import Pack
from stream.estimators.adaptive.advice import advise
from stream.estimators.adaptive.checkpoint import checkpoint_state, keep_checkpoint
from stream.estimators.adaptive.divergence import diverged_cells, pack_diverged
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.fingerprint import SWAP_S, adopt_soc_offsets, review, take_fingerprint
from stream.estimators.adaptive.gaps import check_roughly, note_gap, resume_after_gap, too_early_to_check
from stream.estimators.adaptive.initialise import (
    awaits_second_reading,
    follow_into_knee,
    forget_cell_socs,
    initialise_soc,
    reset_cells,
    reset_pack,
    start_again,
)
from stream.estimators.adaptive.lull import DRIVING_C_RATE
from stream.estimators.adaptive.memory import Inputs, Mode, Reported, named_filters
from stream.estimators.adaptive.noise import noise_model_for
from stream.estimators.adaptive.offset import new_detector
from stream.estimators.adaptive.physical import PhysicalUnits
from stream.estimators.adaptive.publish import CELL_COLUMNS, OWN_CELL_COLUMNS, PACK_COLUMNS, new_outputs
from stream.estimators.adaptive.reading import median_reading
from stream.estimators.adaptive.states import PERSISTENT, CellState, PackState, pack_state_names
from stream.estimators.adaptive.track import track
from stream.estimators.adaptive.withdraw import withdraw_current
from stream.estimators.base import Estimator
from stream.estimators.learned import Learned
from stream.events import Event, Kind
from stream.records import by_name, new_records

RESET_FLAG_S = 60.0  # a reset cell is flagged for this long, and further resets meanwhile are one event
FULL_WEIGHT_S = 1.0  # a reading this long after the last has its full weight, as the first after a gap must

# What may change unobserved between two runs, as standard deviations.
BETWEEN_RUNS_CAPACITY_STD = 0.003
BETWEEN_RUNS_RESISTANCE_STD = 0.03
BETWEEN_RUNS_OFFSET_RATIO = 0.5  # over the sensor's `offset_std_a`

_required_inputs = attrgetter(*Inputs._fields[: Inputs._fields.index("current_confirmed")])


class Adaptive(Estimator):
    """SOC, capacity and resistance of every cell, with uncertainties that allow for the model's error."""

    pools_cells = True

    def __init__(self, pack: Pack, cells: int) -> None:
        super().__init__(pack, cells)
        noise = noise_model_for(pack, cells, self.capacity_ah)
        self._filters = Filters(self.circuit, noise, cells, self.dt_s)
        self._physical = PhysicalUnits(self._filters)
        memory = self._filters.memory
        # What was known before this run, to go back to if the run misleads the pack's filter.
        self._run_start_x = memory.pack_x[PERSISTENT].copy()
        self._run_start_p = memory.pack_p[PERSISTENT, PERSISTENT].copy()
        persistent = pack_state_names(len(memory.branch_a))[PERSISTENT]
        self.state = {
            **named_filters(memory._asdict()),
            **checkpoint_state(self._filters.checkpoint),
            "run_start_x": by_name(self._run_start_x, persistent),
            "run_start_p": by_name(self._run_start_p, persistent, persistent),
        }

    def step(self, ticks: Ticks) -> Estimates:
        filters = self._filters
        count = len(ticks)
        inputs = _inputs_of(ticks)
        outputs = new_outputs(count, self.cells)
        events: list[Event] = []
        t = 0
        while t < count:
            if inputs.current_withdrawn[t]:
                self._withdraw(ticks, t)
            if ticks.gap_s[t] > 0.0 or filters.status.mode != Mode.TRACKING:
                if not inputs.current_confirmed[t]:
                    keep_checkpoint(filters.memory, filters.checkpoint)
                if ticks.gap_s[t] > 0.0:
                    self._begin_gap(float(ticks.gap_s[t]), float(ticks.current_a[t]))
                events += self._begin_tracking(ticks, t)
            t = track(
                filters.memory,
                filters.checkpoint,
                filters.work,
                self.circuit,
                filters.noise_records,
                inputs,
                t,
                outputs,
            )
            if filters.status.recovery_due:
                time_s = float(ticks.time_s[t - 1])
                if inputs.current_confirmed[t - 1] and filters.status.mode == Mode.TRACKING:
                    events += self._review(time_s)
                events += self._recover(time_s)
        # Iterating over an array to its end raises an exception inside NumPy, which is slow for one tick.
        columns = dict(zip(CELL_COLUMNS, outputs.cells, strict=False))
        return Estimates(
            parameters={name: columns.pop(name) for name in OWN_CELL_COLUMNS},
            shared=dict(zip(PACK_COLUMNS, outputs.pack, strict=False)),
            flags=outputs.flags,
            events=tuple(events),
            **columns,
        )

    def begin_run(self) -> None:
        memory = self._filters.memory
        noise = self._filters.noise
        p = memory.pack_p
        b = PackState.OFFSET
        memory.plateau[:] = new_detector(noise)
        p[b, b] = max(p[b, b], (BETWEEN_RUNS_OFFSET_RATIO * noise.offset_std_a) ** 2)
        p[PackState.INVERSE_CAPACITY, PackState.INVERSE_CAPACITY] += BETWEEN_RUNS_CAPACITY_STD**2
        p[PackState.JOINT, PackState.JOINT] += BETWEEN_RUNS_RESISTANCE_STD**2
        p[PackState.RESISTANCE, PackState.RESISTANCE] += BETWEEN_RUNS_RESISTANCE_STD**2
        if self.cells > 1:
            dq = CellState.INVERSE_CAPACITY
            dr = CellState.RESISTANCE
            memory.cell_p[:, dq, dq] += BETWEEN_RUNS_CAPACITY_STD**2
            memory.cell_p[:, dr, dr] += BETWEEN_RUNS_RESISTANCE_STD**2
        memory.reported[:] = new_records(Reported)  # each run has its own events
        take_fingerprint(self._filters)
        self._mark_run_start()

    def learned(self) -> Learned:
        return self._physical.learned()

    def adopt(self, learned: Learned) -> None:
        self._physical.adopt(learned)
        adopt_soc_offsets(self._filters, learned)
        take_fingerprint(self._filters)
        self._mark_run_start()

    def baseline(self) -> Learned | None:
        return self._physical.baseline()

    def set_baseline(self, baseline: Learned) -> None:
        self._physical.set_baseline(baseline)

    def store_baseline(self) -> None:
        x = self._filters.memory.pack_x
        cell_x = self._filters.memory.cell_x
        baseline = self._filters.memory.baseline
        baseline["is_set"] = True
        baseline["inverse_capacity"] = x[PackState.INVERSE_CAPACITY] + cell_x[:, CellState.INVERSE_CAPACITY]
        baseline["resistance_factor"] = 1.0 + x[PackState.RESISTANCE] + cell_x[:, CellState.RESISTANCE]
        baseline["joint"] = x[PackState.JOINT]

    def _mark_run_start(self) -> None:
        """Nothing that this run finds false takes the filters further back than this."""
        memory = self._filters.memory
        memory.cell_status["has_checkpoints"] = False
        self._filters.unconfirmed.pending = False
        self._run_start_x[:] = memory.pack_x[PERSISTENT]
        self._run_start_p[:] = memory.pack_p[PERSISTENT, PERSISTENT]

    def _begin_gap(self, gap_s: float, current_a: float) -> None:
        filters = self._filters
        parked = abs(current_a) < DRIVING_C_RATE * self.capacity_ah  # a car in motion was not being serviced
        if gap_s > SWAP_S and parked and filters.status.mode == Mode.TRACKING:
            if self.cells > 1 and not filters.watch.socs_pending:  # the cells may have cooled unevenly
                dr = CellState.RESISTANCE
                filters.memory.cell_p[:, dr, dr] += BETWEEN_RUNS_RESISTANCE_STD**2
            take_fingerprint(filters)
        note_gap(filters, gap_s)
        filters.unconfirmed.gap_s += gap_s

    def _review(self, time_s: float) -> list[Event]:
        """Say what no longer fits: the cell file, the settings, or what was learned before."""
        filters = self._filters
        events = advise(filters, time_s)
        due = filters.watch.active and filters.watch.review_s <= 0.0
        if due and (changes := review(filters, time_s)):
            self._mark_run_start()
            events += changes
        return events

    def _withdraw(self, ticks: Ticks, t: int) -> None:
        filters = self._filters
        if ticks.current_confirmed is None:  # nothing marks the fault's onset
            reset_pack(filters, self._run_start_x, self._run_start_p)
            return
        keep_checkpoint(filters.memory, filters.checkpoint)
        withdraw_current(filters, np.nan if ticks.true_charge_ah is None else float(ticks.true_charge_ah[t]))

    def _begin_tracking(self, ticks: Ticks, t: int) -> list[Event]:
        """Initialise the SOC, or check it after a gap, if tick t has a voltage that will do."""
        filters = self._filters
        memory = filters.memory
        status = filters.status
        reading = median_reading(filters, ticks, t)
        if reading is None:
            return []
        if status.mode == Mode.AFTER_GAP and too_early_to_check(filters, reading):
            check_roughly(filters, reading)
            return []
        if awaits_second_reading(filters, reading):
            return []
        events = []
        if status.mode == Mode.UNINITIALISED:
            initialise_soc(filters, reading)
        elif not resume_after_gap(filters, reading):
            stored_soc = memory.pack_x[PackState.SOC] + memory.cell_x[reading.cell, CellState.SOC]
            forget_cell_socs(filters)
            initialise_soc(filters, reading)
            jump = float(memory.pack_x[PackState.SOC] - stored_soc)
            events.append(Kind.SOC_RESTARTED.begins(float(ticks.time_s[t]), _restart_message(jump)))
        memory.cell_status["mode"][reading.cell] = Mode.TRACKING
        status.mode = Mode.TRACKING
        status.gap_s = 0.0
        status.gap_soc_std = 0.0
        status.outlier_s = 0.0
        status.since_voltage_s = FULL_WEIGHT_S
        return events

    def _recover(self, time_s: float) -> list[Event]:
        """Reset the filters that have diverged, and end the events of cells whose flag has run out."""
        filters = self._filters
        memory = filters.memory
        cells = memory.cell_status
        filters.status.recovery_due = False
        if filters.status.outvoted:
            start_again(filters)
        diverged = follow_into_knee(filters, diverged_cells(memory))
        reset_cells(filters, diverged)
        if pack_diverged(memory.pack_x[PackState.SOC], filters.status.outlier_s):
            reset_pack(filters, self._run_start_x, self._run_start_p)
            diverged[:] = True
        cells["reset_flag_s"][diverged] = RESET_FLAG_S

        flagged = cells["reset_flag_s"] > 0.0
        began = _subjects(diverged & ~cells["reset_reported"])
        ended = _subjects(cells["reset_reported"] & ~flagged)
        cells["reset_reported"] = flagged
        return [
            *(Kind.ESTIMATOR_RESET.begins(time_s, _reset_message(cell), cell) for cell in began),
            *(Kind.ESTIMATOR_RESET.ends(time_s, _recovered_message(cell), cell) for cell in ended),
        ]


def _inputs_of(ticks: Ticks) -> Inputs:
    confirmed = ticks.current_confirmed
    withdrawn = ticks.current_withdrawn
    return Inputs._make(
        (
            *_required_inputs(ticks),
            np.ones(len(ticks), dtype=bool) if confirmed is None else confirmed,
            np.zeros(len(ticks), dtype=bool) if withdrawn is None else withdrawn,
        )
    )


def _subjects(which: Mask) -> list[int | None]:
    """The cells' numbers, or only None if they are a whole pack of several."""
    if len(which) > 1 and which.all():
        return [None]
    return [int(n) + 1 for n in np.flatnonzero(which)]


def _name(cell: int | None) -> str:
    return "the pack" if cell is None else f"cell {cell}"


def _reset_message(cell: int | None) -> str:
    return (
        f"The voltage of {_name(cell)} no longer fits its estimate, so the estimate was reset. "
        "If this repeats, check the sense lines, the current's sign and the cell file."
    )


def _recovered_message(cell: int | None) -> str:
    return f"The estimate of {_name(cell)} has needed no further reset for {RESET_FLAG_S:.0f} s."


def _restart_message(jump: float) -> str:
    side = "above" if jump > 0 else "below"
    cause = "charged" if jump > 0 else "used"
    return (
        f"The voltages put the SOC {abs(jump) * 100:.0f} points {side} the stored one: the pack was {cause} "
        "or swapped meanwhile. SOC restarts from the voltages; learned capacity and resistance are kept."
    )
