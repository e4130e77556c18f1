"""`rom-kalman`: an extended Kalman filter on the reduced-order model, corrected by the measured voltage.

The model's modes follow from the current, so they run open loop. The filter's state is

    z   SOC                              z' = z - c I dt / (3600 Q0)
    r   resistance beyond the model's    V  = V_model(z, I, T) - r I + b
    b   the model's slow error           decays, and is driven harder under load
    c   Q0 over the capacity

r is corrected only while the current swings. c is never corrected under load, where model error would
bias it: it comes from the charge between two rests. A state that is not corrected still adds to
SOC's variance.
The ageing states are integrated open loop in `exposure`, because nothing on a car measures them.
"""

from collections.abc import Mapping
from enum import IntEnum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from stream.blocks import Array, Mask
from stream.compiled import equation, kernel
from stream.config.pack import Pack
from stream.estimators.learned import Learned
from stream.estimators.parts.cellwise import set_known
from stream.estimators.parts.drive import Drive, NoiseModel, reading_variance, soc_noise
from stream.estimators.parts.electrochemical import (
    SpmeOut,
    TwoElectrodes,
    excites,
    soc_when_read,
    swings,
    write_inside,
    write_soc_and_resistances,
)
from stream.estimators.parts.outputs import Out
from stream.models.circuit import Circuit, relax
from stream.models.electrochemical.ageing import Thermal, build_thermal, warm
from stream.models.electrochemical.realization import realized_particle
from stream.models.electrochemical.spme import DEPLETED, Spme, advance, look_inside, rested_v, soc_slope_v
from stream.models.electrochemical.wear import Wear, wear_at
from stream.records import UNKNOWN, Record, Records

OVERLOAD_ERROR_V = 1.0  # a reading's error while the salt is depleted: it can only initialise SOC
NOISE_MEMORY_S = (
    20.0  # the voltage sensor's noise is estimated over this long, in case it exceeds its setting
)
INITIAL_NOISE_V = 0.03  # where that estimate starts
# The OCV's slope is taken over this much SOC. Finer detail would make z look more observable than it is.
SLOPE_REACH = 0.04
MIDDLE_REACH = 0.3  # the OCV's middle part lies this far to either side of half charge
# A capacity measurement needs two rests, with a change of SOC between them.
RESTING_C = 0.05  # a smaller C-rate counts as rest
REST_S = 150.0
MIN_SOC_CHANGE = 0.3
MIN_C = 0.6  # a measurement of c outside this range is rejected
MAX_C = 2.0
RESTED_ERROR_V = 0.005  # the error of one rest's voltage that is independent of the next one's
# Of an aged OCV and a biased sensor. Like the fit's own error it never averages out: a floor under soc_std.
BIAS_V = 0.008
UNSTATED_ERROR_V = 0.025  # for parameters without a fit's error, such as those published for a similar cell
MAX_MODELLED_C = 60.0  # the thermal model alone never takes a cell above this


class X(IntEnum):
    """The filter's states, as in the equations above."""

    SOC = 0
    R = auto()
    B = auto()
    C = auto()


class Cell(Record):
    """What a cell remembers beside its filter."""

    temperature_c: float = 0.0  # measured, or modelled while there is no sensor
    last_error_v: float = 0.0  # what the previous correction left
    noise_variance: float = INITIAL_NOISE_V**2  # of the voltage, from consecutive errors
    rested_s: float = 0.0  # the length of the present rest
    rest_soc: float = UNKNOWN  # from the voltage, at the rest where the present capacity measurement began
    rest_variance: float = 0.0  # of `rest_soc`
    counted_soc: float = 0.0  # since that rest, at the cell file's capacity


class Own(IntEnum):
    SOC_STD = len(Out) + len(SpmeOut)
    CAPACITY_STD_AH = auto()
    RESISTANCE_STD_OHM = auto()
    MODELLED_TEMPERATURE_C = auto()


class Tuning(NamedTuple):
    rest_error_v: float = 0.004  # b's standard deviation without load
    load_error: float = 0.08  # b's standard deviation under load, as a share of the overpotential
    error_s: float = 300.0  # b's time constant
    soc_walk: float = 5e-5  # SOC's process noise, per square root of a second
    resistance_walk: float = 1e-3  # r's process noise, as a share of the cell file's resistance
    resistance_std: float = 0.3  # at the start, as a share of the cell file's
    capacity_std: float = 0.06  # at the start, as a share of the cell file's


class Setup(NamedTuple):
    wear: Wear
    thermal: Thermal
    noise_model: NoiseModel
    ambient_c: float
    reference_ohm: float
    gain_std: float
    bias_v: float
    middle_slope_v: float
    dt_s: float


class RomKalman(TwoElectrodes):
    columns = (*Out, *SpmeOut, *Own)
    default_tuning: ClassVar[Mapping[str, float | bool | str]] = {
        **TwoElectrodes.default_tuning,
        **Tuning()._asdict(),
        "cell_age_days": 365.0,
    }

    def __init__(self, pack: Pack, cells: int) -> None:
        super().__init__(pack, cells, realized_particle())
        gains = Tuning(*map(self.number, Tuning._fields))
        sensors = pack.settings.sensors
        self.gains = gains
        self.setup = Setup(
            wear_at(self.model.wear, 0.0, 1.0),
            build_thermal(self.chemistry, pack.size),
            NoiseModel(sensors.voltage_noise_v, gains.rest_error_v, 4.0 * gains.load_error, gains.soc_walk),
            sensors.assumed_temperature_c,
            self.reference_ohm,
            sensors.current_gain_std,
            float(np.hypot(BIAS_V, self.chemistry.error_v or UNSTATED_ERROR_V)),
            soc_slope_v(self.model, wear_at(self.model.wear, 0.0, 1.0), 0.5, MIDDLE_REACH),
            self.dt_s,
        )
        std = [0.3, gains.resistance_std * self.reference_ohm, gains.rest_error_v, gains.capacity_std]
        self.add_filter(X, np.array([0.5, 0.0, 0.0, 1.0]), np.diag(std) ** 2)
        self._cells = self.add_records("cell", Cell, temperature_c=sensors.assumed_temperature_c)

    def parameters(self) -> dict[str, Array]:
        c = self.mean[:, X.C]
        new_ah = self.setup.wear.capacity_ah
        return {
            "capacity_ah": new_ah / c,
            "capacity_std_ah": new_ah / c**2 * np.sqrt(self.covariance[:, X.C, X.C]),
            "resistance_std_ohm": np.sqrt(self.covariance[:, X.R, X.R]),
            **self.resistances(self.mean[:, X.R]),
        }

    def set_parameters(self, learned: Learned) -> None:
        c = self.mean[:, X.C]
        new_ah = self.setup.wear.capacity_ah
        set_known(c, np.clip(new_ah / learned.capacity_ah, MIN_C, MAX_C))
        set_known(self.covariance[:, X.C, X.C], (learned.capacity_std_ah * c**2 / new_ah) ** 2)
        set_known(self.mean[:, X.R], learned.resistance_ohm - self.reference_ohm)
        set_known(self.covariance[:, X.R, X.R], learned.resistance_std_ohm**2)

    def set_soc(self, cells: Mask, soc: Array, soc_std: Array) -> None:
        super().set_soc(cells, soc, soc_std)
        self._cells["rested_s"][cells] = 0.0
        self._cells["rest_soc"][cells] = np.nan

    def advance(self, drive: Drive, first: int, last: int, out: Array) -> None:
        known = np.ascontiguousarray(self.ticks.temperature_known)
        _advance(
            self.model, self.circuit, self.gains, self.setup, drive, self.gap_s(), self.age_s(), known, first,
            last, self.mean, self.covariance, self.lags, self.recent, self._cells, out,
        )  # fmt: skip


@kernel
def _predict(
    gains: Tuning,
    setup: Setup,
    mean: Array,
    covariance: Array,
    counted: float,
    load_v: float,
    current_std_a: float,
) -> None:
    kept = np.exp(-setup.dt_s / gains.error_s)
    mean[X.SOC] += counted * mean[X.C]
    mean[X.B] *= kept
    for k in range(len(mean)):
        covariance[X.SOC, k] += counted * covariance[X.C, k]
        covariance[X.B, k] *= kept
    for k in range(len(mean)):
        covariance[k, X.SOC] += counted * covariance[k, X.C]
        covariance[k, X.B] *= kept
    variance = covariance[X.SOC, X.SOC]
    covariance[X.SOC, X.SOC] += soc_noise(
        variance, gains.soc_walk, current_std_a, setup.wear.capacity_ah, setup.dt_s
    )
    covariance[X.B, X.B] += (gains.rest_error_v**2 + (gains.load_error * load_v) ** 2) * (1.0 - kept**2)
    if covariance[X.R, X.R] < (gains.resistance_std * setup.reference_ohm) ** 2:
        covariance[X.R, X.R] += (gains.resistance_walk * setup.reference_ohm) ** 2 * setup.dt_s


@kernel
def _correct(
    mean: Array, covariance: Array, error_v: float, slope_v: float, current_a: float, variance: float,
    adapting: bool, cross: Array, gain: Array,
) -> None:  # fmt: skip
    """The update with H = [slope, -I, 1, 0], in Joseph's form, which holds for gains forced to zero."""
    for k in range(len(mean)):
        cross[k] = slope_v * covariance[k, X.SOC] - current_a * covariance[k, X.R] + covariance[k, X.B]
    total = slope_v * cross[X.SOC] - current_a * cross[X.R] + cross[X.B] + variance
    for k in range(len(mean)):
        gain[k] = 0.0 if k == X.C or (k == X.R and not adapting) else cross[k] / total
        mean[k] += gain[k] * error_v
    for j in range(len(mean)):
        for k in range(len(mean)):
            covariance[j, k] += gain[j] * gain[k] * total - (gain[j] * cross[k] + cross[j] * gain[k])


@equation
def _measure_capacity(setup: Setup, mean: Array, covariance: Array, cell: Cell, slope_v: float) -> None:
    """Correct c by the change of SOC since the last rest, over the charge counted between the two."""
    soc = mean[X.SOC] + mean[X.B] / slope_v
    variance = (RESTED_ERROR_V / slope_v) ** 2
    moved = soc - cell.rest_soc
    if min(abs(moved), abs(cell.counted_soc)) < MIN_SOC_CHANGE and not np.isnan(moved):
        return
    ratio = moved / cell.counted_soc
    if MIN_C < ratio < MAX_C:
        prior = covariance[X.C, X.C]
        gain = prior / (prior + (variance + cell.rest_variance) / cell.counted_soc**2 + setup.gain_std**2)
        mean[X.C] += gain * (ratio - mean[X.C])
        for k in range(len(mean)):
            covariance[k, X.C] = covariance[X.C, k] = (1.0 - gain) * covariance[k, X.C]
        covariance[X.C, X.C] = max(covariance[X.C, X.C], min(setup.gain_std**2, prior))
    cell.rest_soc = soc
    cell.rest_variance = variance
    cell.counted_soc = 0.0


@kernel
def _advance(
    model: Spme, circuit: Circuit, gains: Tuning, setup: Setup, drive: Drive, gap_s: Array, age_s: Array,
    temperature_known: Mask, first: int, last: int, means: Array, covariances: Array, all_lags: Array,
    recent: Records, cells: Records, out: Array,
) -> None:  # fmt: skip
    wear = setup.wear
    dt_s = setup.dt_s
    cross = np.empty(means.shape[1])
    gain = np.empty(means.shape[1])
    for t in range(first, last):
        for n in range(len(means)):
            mean = means[n]
            covariance = covariances[n]
            lags = all_lags[n]
            cell = cells[n]
            if gap_s[t] > 0.0:
                cell.temperature_c = warm(setup.thermal, cell.temperature_c, 0.0, setup.ambient_c, gap_s[t])
                advance(model, lags, 0.0, cell.temperature_c, gap_s[t], 1.0)
            if temperature_known[t]:
                cell.temperature_c = drive.temperature_c[t, n]
            cell_c = cell.temperature_c
            current_a = drive.current_a[t] + drive.bleed_a[t, n]
            advance(model, lags, current_a, cell_c, dt_s, 1.0)
            inside = look_inside(model, wear, lags, mean[X.SOC], current_a, cell_c)
            load_v = rested_v(model, wear, mean[X.SOC], cell_c) - inside.voltage_v
            counted = -current_a * dt_s / (3600.0 * wear.capacity_ah)
            _predict(gains, setup, mean, covariance, counted, load_v, drive.current_std_a[t])
            cell.counted_soc += counted
            if drive.current_std_a[t] > RESTING_C * wear.capacity_ah:
                cell.rest_soc = np.nan
                cell.rested_s = 0.0
            resting = abs(recent[n].current_a) < RESTING_C * wear.capacity_ah
            cell.rested_s = cell.rested_s + dt_s if resting else 0.0

            if not np.isnan(drive.voltage_v[t, n]):
                paired_a = drive.paired_current_a[t, n]
                interval_s = drive.interval_s[t, n]
                soc = soc_when_read(drive, t, n, age_s[t, n], mean[X.SOC], wear.capacity_ah)
                at_reading = look_inside(model, wear, lags, soc, paired_a, cell_c)
                out[Out.PREDICTED_V, t, n] = at_reading.voltage_v - mean[X.R] * paired_a + mean[X.B]
                error_v = drive.voltage_v[t, n] - out[Out.PREDICTED_V, t, n]
                if not np.isnan(recent[n].current_a):
                    noise_variance = 0.5 * (error_v - cell.last_error_v) ** 2
                    cell.noise_variance = relax(
                        cell.noise_variance, noise_variance, NOISE_MEMORY_S, interval_s
                    )
                swing_a = swings(recent[n], paired_a, error_v, interval_s)[0]
                unpaired_v = drive.paired_std_a[t, n] * setup.reference_ohm
                variance = (
                    reading_variance(setup.noise_model, load_v, unpaired_v, interval_s) + cell.noise_variance
                )
                variance += 0.0 if at_reading.salt > DEPLETED else OVERLOAD_ERROR_V**2
                slope_v = soc_slope_v(model, wear, soc, SLOPE_REACH + np.sqrt(covariance[X.SOC, X.SOC]))
                swinging = excites(swing_a, drive.paired_std_a[t, n], wear.capacity_ah)
                adapting = swinging and at_reading.valid
                # Without a swing, H takes the mean current. The current sensor's noise is in the error,
                # and having it in H as well would bias SOC.
                before = mean[X.SOC]
                jacobian_a = paired_a if swinging else paired_a - swing_a
                _correct(mean, covariance, error_v, slope_v, jacobian_a, variance, adapting, cross, gain)
                # A large correction has a linearisation error, so keep some variance for it.
                covariance[X.SOC, X.SOC] += (
                    (0.3 * (mean[X.SOC] - before)) ** 2 if abs(mean[X.SOC] - before) > 0.01 else 0.0
                )
                cell.last_error_v = error_v - slope_v * (mean[X.SOC] - before)
                if cell.rested_s > REST_S and at_reading.valid:
                    _measure_capacity(setup, mean, covariance, cell, slope_v)

            mean[X.SOC] = min(max(mean[X.SOC], -0.02), 1.02)
            inside = look_inside(model, wear, lags, mean[X.SOC], current_a, cell_c)
            write_soc_and_resistances(circuit, out, t, n, mean[X.SOC], cell_c, mean[X.R])
            write_inside(out, t, n, inside, wear.capacity_ah / mean[X.C])
            # Near empty the OCV is steep, but the model's error grows with it.
            bias_slope_v = min(soc_slope_v(model, wear, mean[X.SOC], SLOPE_REACH), setup.middle_slope_v)
            # So it does in the cold, with the cell file's resistance.
            file_ohm = out[Out.RESISTANCE_OHM, t, n] * out[Out.SOH_RESISTANCE, t, n]
            bias_soc = setup.bias_v * max(file_ohm / setup.reference_ohm, 1.0) / bias_slope_v
            out[Own.SOC_STD, t, n] = np.sqrt(covariance[X.SOC, X.SOC] + bias_soc**2)
            out[Own.CAPACITY_STD_AH, t, n] = wear.capacity_ah / mean[X.C] ** 2 * np.sqrt(covariance[X.C, X.C])
            out[Own.RESISTANCE_STD_OHM, t, n] = np.sqrt(covariance[X.R, X.R])
            out[Own.MODELLED_TEMPERATURE_C, t, n] = cell_c
            heat_w = max(current_a * (load_v + mean[X.R] * current_a), 0.0)
            warmed_c = warm(setup.thermal, cell_c, heat_w, setup.ambient_c, dt_s)
            cell.temperature_c = min(warmed_c, max(cell_c, MAX_MODELLED_C))
