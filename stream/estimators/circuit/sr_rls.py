"""`sr-rls`: square-root RLS on the one-RC circuit, with SOC from the regressed OCV (Ahmed, section 5.6).

    V[k] = theta · [J[k-1], J[k], V[k-1], 1]       J = -I
    R0 = t2,   R1 = (t1 + t2 t3) / (1 - t3),   R1 C1 = -dt / ln(t3),   OCV = t4 / (1 - t3)
    z += alpha (OCV⁻¹(OCV) - z)

A sample is the mean over a window of readings, since t3 is too near 1 at 10 Hz. The regression assumes a
constant OCV, so the OCV that coulomb counting expects is first subtracted from V.
"""

import math
from collections.abc import Mapping
from enum import IntEnum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from stream.blocks import Array, Estimates, Mask, Ticks
from stream.compiled import equation, kernel
from stream.config.pack import Pack
from stream.estimators.learned import Learned
from stream.estimators.parts.cellwise import Cellwise, set_known
from stream.estimators.parts.drive import Drive, counted_soc, pairing_weight, rested_v
from stream.estimators.parts.outputs import Out, write_one_rc
from stream.models.circuit import SHORT_STEP_S, Circuit, ocv, relax, soc_at
from stream.models.lumped import lump, rc_rise, read_maps
from stream.records import UNKNOWN, Record, Records, new_records

MIN_ROWS = 20  # before a regression of four coefficients is used
MIN_STEP_C = 0.05  # a smaller change of current between windows, as a C-rate, is no excitation
UNEXCITED_LIMIT_S = 20.0  # the regression freezes this long after the last excitation, or it would wind up
PLAUSIBLE = 10.0  # a regressed resistance lies within this factor of the cell file's
INITIAL_WEIGHT_S = 10.0  # the first SOC weighs as much as this many seconds of readings


class Cell(Record):
    soc: float = 0.5
    # The circuit of the latest plausible regression. All three are 0 until there is one.
    r0_ohm: float = 0.0
    r1_ohm: float = 0.0
    tau_s: float = 0.0
    resistance_multiple: float = UNKNOWN  # `resistance_ohm` over the cell file's: regressed or adopted
    branch_a: float = 0.0  # through R1
    counted_ocv_v: float = 0.0  # the first OCV, plus the changes that coulomb counting expects
    ocv_offset_v: float = 0.0  # the regressed OCV less `counted_ocv_v`
    age_s: float = 0.0  # since SOC was initialised


class Window(Record):
    """One cell's open window of readings, and the regression's progress. Currents are J = -I."""

    weight: float = 0.0  # the sum of the readings' weights
    sum_a: float = 0.0  # weighted, like the next two
    sum_v: float = 0.0  # of V less hysteresis and `counted_ocv_v`
    sum_open_v: float = 0.0  # of the same, with the circuit's drop added back
    elapsed_s: float = 0.0
    last_a: float = 0.0  # the previous window's mean current
    last_v: float = 0.0  # the previous window's mean voltage
    has_last: bool = False
    rows: int = 0  # windows regressed so far
    spacing_s: float = 0.0  # their mean length
    unexcited_s: float = 0.0  # since the current last changed by MIN_STEP_C


class Layer(IntEnum):
    """The maps of the cell file's circuit."""

    REFERENCE_OHM = 0
    R0_OHM = auto()
    R1_OHM = auto()
    TAU_S = auto()


class Term(IntEnum):
    """The regression's columns. The first four also index theta."""

    LAST_A = 0
    MEAN_A = auto()
    LAST_V = auto()
    CONSTANT = auto()
    MEAN_V = auto()  # the regressand


class Own(IntEnum):
    R0_OHM = len(Out)
    R1_OHM = auto()
    C1_F = auto()
    OCV_V = auto()
    CIRCUIT_LEARNED = auto()  # 0 while the circuit is only the cell file's, and otherwise 1


class Times(NamedTuple):
    window_s: float
    memory_s: float  # of the regression
    blend_s: float  # 1 / alpha: how long SOC takes to follow the regressed OCV


class SrRls(Cellwise):
    columns = (*Out, *Own)
    default_tuning: ClassVar[Mapping[str, float | bool | str]] = {
        **Cellwise.default_tuning,
        **Times(window_s=1.0, memory_s=300.0, blend_s=1000.0)._asdict(),
    }

    def __init__(self, pack: Pack, cells: int) -> None:
        super().__init__(pack, cells)
        self._times = Times(*map(self.number, Times._fields))
        lumped = lump(self.circuit, rc_rise)
        tau_s = np.full_like(lumped.series_ohm, lumped.tau_s)
        self._maps = np.stack([lumped.reference_ohm, lumped.series_ohm, lumped.slow_ohm, tau_s], axis=-1)
        self._cells = self.add_records("cell", Cell)
        self._windows = self.add_records("window", Window)
        self._factors = self.add_array("factor", np.zeros((len(Term), len(Term))))
        self.soc = self._cells["soc"]

    def parameters(self) -> dict[str, Array]:
        return {"resistance_ohm": self._cells["resistance_multiple"] * self.reference_ohm}

    def set_parameters(self, learned: Learned) -> None:
        multiple = np.clip(learned.resistance_ohm / self.reference_ohm, 1.0 / PLAUSIBLE, PLAUSIBLE)
        set_known(self._cells["resistance_multiple"], multiple)

    def set_soc(self, cells: Mask, soc: Array, soc_std: Array) -> None:
        super().set_soc(cells, soc, soc_std)
        for name in ("branch_a", "counted_ocv_v", "ocv_offset_v", "age_s"):
            self._cells[name][cells] = 0.0
        self._factors[cells] = 0.0
        self._windows[cells] = new_records(Window)

    def step(self, ticks: Ticks) -> Estimates:
        """The cell file's own resistance is no estimate, even where the cross-check agrees with it."""
        found = super().step(ticks)
        if self.tuning["cross_check"]:
            for column in (found.resistance_ohm, found.resistance_10s_ohm, found.soh_resistance):
                assert column is not None
                column[found.parameters["circuit_learned"] == 0.0] = np.nan
        return found

    def advance(self, drive: Drive, first: int, last: int, out: Array) -> None:
        _advance(
            self.circuit, self._maps, self._times, self.dt_s, drive, self._cells, self._factors,
            self._windows, first, last, out,
        )  # fmt: skip


@kernel
def _advance(
    circuit: Circuit,
    maps: Array,
    times: Times,
    dt_s: float,
    drive: Drive,
    cells: Records,
    factors: Array,
    windows: Records,
    first: int,
    last: int,
    out: Array,
) -> None:
    model = np.zeros(maps.shape[2])
    theta = np.zeros(factors.shape[1] - 1)
    for t in range(first, last):
        for n in range(len(cells)):
            cell = cells[n]
            window = windows[n]
            temperature_c = drive.temperature_c[t, n]
            read_maps(maps, cell.soc, temperature_c, model)
            out[Own.CIRCUIT_LEARNED, t, n] = cell.tau_s > 0.0 or not np.isnan(cell.resistance_multiple)
            if cell.tau_s > 0.0:
                model[Layer.R0_OHM] = cell.r0_ohm
                model[Layer.R1_OHM] = cell.r1_ohm
                model[Layer.TAU_S] = cell.tau_s
            elif not np.isnan(cell.resistance_multiple):
                model[Layer.R0_OHM] *= cell.resistance_multiple
                model[Layer.R1_OHM] *= cell.resistance_multiple
            moved = counted_soc(circuit, drive, t, n, dt_s)
            before_v = ocv(circuit, cell.soc, temperature_c)
            cell.counted_ocv_v = (before_v if cell.age_s == 0.0 else cell.counted_ocv_v) - before_v
            cell.soc += moved
            open_v = ocv(circuit, cell.soc, temperature_c)
            cell.counted_ocv_v += open_v
            cell.branch_a = relax(cell.branch_a, drive.current_a[t], model[Layer.TAU_S], dt_s)
            cell.age_s += dt_s
            window.elapsed_s += dt_s
            if not np.isnan(drive.voltage_v[t, n]):
                current_a = drive.paired_current_a[t, n]
                hysteresis_v = rested_v(circuit, drive, t, n, cell.soc) - open_v
                load_v = model[Layer.R0_OHM] * current_a + model[Layer.R1_OHM] * cell.branch_a
                out[Out.PREDICTED_V, t, n] = open_v + hysteresis_v - load_v
                weight = pairing_weight(model[Layer.R0_OHM] * drive.paired_std_a[t, n])
                above_v = drive.voltage_v[t, n] - hysteresis_v - cell.counted_ocv_v
                window.weight += weight
                window.sum_a -= weight * current_a
                window.sum_v += weight * above_v
                window.sum_open_v += weight * (above_v + load_v)
                if window.elapsed_s > times.window_s - 0.5 * dt_s:
                    _close_window(
                        circuit,
                        times,
                        temperature_c,
                        model[Layer.REFERENCE_OHM],
                        cell,
                        factors[n],
                        window,
                        theta,
                    )
            out[Out.SOC, t, n] = cell.soc
            out[Own.OCV_V, t, n] = cell.counted_ocv_v + cell.ocv_offset_v
            out[Own.R0_OHM, t, n] = model[Layer.R0_OHM]
            out[Own.R1_OHM, t, n] = model[Layer.R1_OHM]
            out[Own.C1_F, t, n] = model[Layer.TAU_S] / model[Layer.R1_OHM]
            write_one_rc(
                out,
                t,
                n,
                model[Layer.R0_OHM],
                model[Layer.R1_OHM],
                model[Layer.TAU_S],
                model[Layer.REFERENCE_OHM],
            )


@equation
def _close_window(
    circuit: Circuit,
    times: Times,
    temperature_c: float,
    reference_ohm: float,
    cell: Cell,
    factor: Array,
    window: Window,
    theta: Array,
) -> None:
    """Regress on a finished window, and move SOC toward the OCV that results."""
    elapsed_s = window.elapsed_s
    weight = window.weight
    mean_a = window.sum_a / weight
    mean_v = window.sum_v / weight
    excited = abs(mean_a - window.last_a) > MIN_STEP_C * circuit.capacity_ah
    window.unexcited_s = 0.0 if excited else window.unexcited_s + elapsed_s
    cell.ocv_offset_v = window.sum_open_v / weight  # unless the regression replaces it below
    if window.has_last and window.unexcited_s < UNEXCITED_LIMIT_S:
        keep = math.exp(-0.5 * elapsed_s / times.memory_s)
        root = math.sqrt(min(weight, 1.0))
        row = len(factor) - 1
        factor[row, Term.LAST_A] = root * window.last_a
        factor[row, Term.MEAN_A] = root * mean_a
        factor[row, Term.LAST_V] = root * window.last_v
        factor[row, Term.CONSTANT] = root
        factor[row, Term.MEAN_V] = root * mean_v
        absorb_row(factor, keep, theta)
        window.rows += 1
        window.spacing_s += (elapsed_s - window.spacing_s) * max(1.0 / window.rows, 1.0 - keep**2)
        if window.rows >= MIN_ROWS and 0.0 < theta[Term.LAST_V] < 1.0:
            r0, r1, tau_s, offset_v = one_rc(theta, window.spacing_s)
            if 1.0 / PLAUSIBLE < r0 / reference_ohm < PLAUSIBLE and 0.0 < r1 / reference_ohm < PLAUSIBLE:
                cell.r0_ohm = r0
                cell.r1_ohm = r1
                cell.tau_s = tau_s
                cell.ocv_offset_v = offset_v
                cell.resistance_multiple = (r0 + relax(0.0, r1, tau_s, SHORT_STEP_S)) / reference_ohm
    # For the first `blend_s`, SOC is the running mean of the values that the OCV gives.
    weighted_s = elapsed_s * min(weight, 1.0)
    alpha = weighted_s / (weighted_s + min(times.blend_s, INITIAL_WEIGHT_S + cell.age_s))
    cell.soc += alpha * (soc_at(circuit, cell.counted_ocv_v + cell.ocv_offset_v, temperature_c) - cell.soc)
    window.last_a = mean_a
    window.last_v = mean_v
    window.has_last = True
    window.weight = 0.0
    window.sum_a = 0.0
    window.sum_v = 0.0
    window.sum_open_v = 0.0
    window.elapsed_s = 0.0


@equation
def absorb_row(factor: Array, keep: float, theta: Array) -> None:
    """Rotate the last row of `factor` into the triangle [S | y] above it, and solve S theta = y.

    The triangle is first multiplied by `keep`, the square root of the forgetting factor. Where the rows
    so far leave a coefficient open, theta is NaN.
    """
    size = len(theta)
    for i in range(size):
        length = math.hypot(keep * factor[i, i], factor[size, i])
        cos, sin = (keep * factor[i, i] / length, factor[size, i] / length) if length > 0.0 else (1.0, 0.0)
        for j in range(i, size + 1):
            upper = keep * factor[i, j]
            lower = factor[size, j]
            factor[i, j] = cos * upper + sin * lower
            factor[size, j] = cos * lower - sin * upper
    for i in range(size - 1, -1, -1):
        total = factor[i, size]
        for j in range(i + 1, size):
            total -= factor[i, j] * theta[j]
        theta[i] = total / factor[i, i] if factor[i, i] > 0.0 else np.nan


@equation
def one_rc(theta: Array, dt_s: float) -> tuple[float, float, float, float]:
    """R0, R1, R1 C1 and the OCV, from the regression's coefficients."""
    decay = theta[Term.LAST_V]
    r0_ohm = theta[Term.MEAN_A]
    r1_ohm = (theta[Term.LAST_A] + r0_ohm * decay) / (1.0 - decay)
    return r0_ohm, r1_ohm, -dt_s / math.log(decay), theta[Term.CONSTANT] / (1.0 - decay)
