"""What the three electrochemical estimators share: their parameters, outputs and the test for excitation."""

from enum import IntEnum, auto

import numpy as np

from stream.blocks import Array, Estimates, Mask, Ticks
from stream.compiled import equation, kernel
from stream.config.electrochemistry import Electrochemistry, Shell
from stream.config.pack import Pack
from stream.errors import InputError
from stream.estimators.parts.cellwise import UNKNOWN_SOC_STD, Cellwise
from stream.estimators.parts.drive import Drive
from stream.estimators.parts.exposure import Exposure
from stream.estimators.parts.outputs import Out, write_resistances
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, Circuit, relax, step_resistance
from stream.models.electrochemical.particle import Particle
from stream.models.electrochemical.spme import Inside, build_spme, lag_count
from stream.records import UNKNOWN, Record, new_records

SWING_S = 10.0  # a swing is a departure from the mean over this long
# A smaller swing, as a C-rate, may be the current sensor's noise, which would bias resistance to zero.
MIN_SWING_C = 0.2
MIN_RESISTANCE = 0.1  # the least that is published, as a share of the cell file's
LONGEST_GAP_S = 1e7  # every mode has died out by then
EVIDENCE_AFTER_GAP = 0.6  # seconds times SOC: a gap that could hide a point of SOC leaves a minute


class SpmeOut(IntEnum):
    """The columns of both estimators that model two electrodes."""

    OUT_OF_RANGE = len(Out)
    ANODE_V = auto()  # for `Exposure` only
    MODELLED_PLATING_MARGIN_V = auto()
    MODELLED_ANODE_SURFACE = auto()
    MODELLED_CATHODE_SURFACE = auto()
    CAPACITY_AH = auto()


class RecentMeans(Record):
    """One cell's means over about SWING_S. They are unknown until its first reading."""

    current_a: float = UNKNOWN
    error_v: float = UNKNOWN


def shell_of(pack: Pack) -> Shell:
    if pack.cell.shell is None:
        raise _missing(pack, "shell", "a drive cycle", "--shell", "samsung-30t, a123-26650 or lg-m50t")
    return pack.cell.shell


def electrochemistry_of(pack: Pack) -> Electrochemistry:
    if pack.cell.electrochemistry is None:
        raise _missing(
            pack,
            "electrochemistry",
            "a drive cycle or pulses",
            "--electrochemistry lg-m50",
            "lg-m50t or lg-m50",
        )
    return pack.cell.electrochemistry


def _missing(pack: Pack, table: str, test: str, option: str, built_in: str) -> InputError:
    return InputError(
        f'{pack.path}, cell: "{pack.settings.cell}" has no electrochemical parameters in a [{table}] table, '
        f"and this model needs them. Fit them to {test} with `packlens fit FILE... "
        f"--cell {pack.settings.cell} {option} --out cell.toml`, use a built-in cell that has them "
        f"({built_in}), or choose --estimator adaptive."
    )


class Electrochemical(Cellwise):
    """An estimator whose model has diffusion modes, and a range outside which it is not valid."""

    ticks: Ticks  # the block being run

    def add_modes(self, count: int) -> None:
        """Give every cell the model's `count` modes, and its recent means."""
        self.lags = self.add_array("lags", np.zeros(count))
        self.recent = self.add_records("recent", RecentMeans)

    def step(self, ticks: Ticks) -> Estimates:
        self.ticks = ticks
        return super().step(ticks)

    def set_soc(self, cells: Mask, soc: Array, soc_std: Array) -> None:
        super().set_soc(cells, soc, soc_std)
        self.recent[cells] = new_records(RecentMeans)

    def resistances(self, extra_ohm: Array) -> dict[str, Array]:
        """The resistances of `Learned` for cells that have `extra_ohm` more than the cell file."""
        extra_ohm = np.maximum(extra_ohm, (MIN_RESISTANCE - 1.0) * self.reference_ohm)
        return {
            "resistance_ohm": self.reference_ohm + extra_ohm,
            "resistance_10s_ohm": self.reference_10s_ohm + extra_ohm,
        }

    def gap_s(self) -> Array:
        """Each tick's gap, made finite."""
        return np.minimum(self.ticks.gap_s, LONGEST_GAP_S)

    def age_s(self) -> Array:
        return np.ascontiguousarray(self.ticks.voltage_age_s)


class Observer(Electrochemical):
    """An estimator without a covariance. Its gain is high at first, and falls as `evidence_s` grows."""

    def add_modes(self, count: int) -> None:
        super().add_modes(count)
        self.evidence_s = self.add_array("evidence_s", np.zeros(()))  # weighted seconds of readings

    def allow_for_gap(self, soc_std: float) -> None:
        """Raise the gain again, by cutting the evidence. A long gap leaves none."""
        left_s = 0.0 if soc_std >= UNKNOWN_SOC_STD else EVIDENCE_AFTER_GAP / soc_std
        np.minimum(self.evidence_s, left_s, out=self.evidence_s)


class TwoElectrodes(Electrochemical):
    """An estimator on the single-particle model with electrolyte. It reports plating and ageing."""

    capacity_from_cross_check = True

    def __init__(self, pack: Pack, cells: int, particle: Particle) -> None:
        super().__init__(pack, cells)
        self.chemistry = electrochemistry_of(pack)
        self.model = build_spme(self.chemistry, particle, pack.size)
        self.add_modes(lag_count(self.model))
        self.exposure = Exposure(self.chemistry, self.model, pack, cells, self.number("cell_age_days"))
        self.state.update(self.exposure.state)

    def begin_run(self) -> None:
        super().begin_run()
        self.exposure.begin_run()

    def step(self, ticks: Ticks) -> Estimates:
        return self.exposure.add_to(super().step(ticks), ticks)


@kernel
def soc_when_read(drive: Drive, t: int, n: int, age_s: float, soc: float, capacity_ah: float) -> float:
    """The SOC `age_s` ago, when the reading was measured."""
    return soc + drive.current_a[t] * age_s / (3600.0 * capacity_ah)


@equation
def swings(means: RecentMeans, current_a: float, error_v: float, interval_s: float) -> tuple[float, float]:
    """How far a reading's current and error depart from their recent means, which are then updated.

    An error in SOC or diffusion is slow, so what swings with the current is an error in resistance.
    """
    if np.isnan(means.current_a):
        means.current_a = current_a
        means.error_v = error_v
    swing_a = current_a - means.current_a
    swing_v = error_v - means.error_v
    means.current_a = relax(means.current_a, current_a, SWING_S, interval_s)
    means.error_v = relax(means.error_v, error_v, SWING_S, interval_s)
    return swing_a, swing_v


@kernel
def excites(swing_a: float, current_std_a: float, capacity_ah: float) -> bool:
    return abs(swing_a) > MIN_SWING_C * capacity_ah + 3.0 * current_std_a


@kernel
def write_soc_and_resistances(
    circuit: Circuit, out: Array, t: int, n: int, soc: float, temperature_c: float, extra_ohm: float
) -> None:
    """The resistances are the cell file's plus `extra_ohm`."""
    reference_ohm = step_resistance(circuit, soc, temperature_c, SHORT_STEP_S)
    extra_ohm = max(extra_ohm, (MIN_RESISTANCE - 1.0) * reference_ohm)
    long_ohm = step_resistance(circuit, soc, temperature_c, LONG_STEP_S)
    out[Out.SOC, t, n] = soc
    write_resistances(out, t, n, reference_ohm + extra_ohm, long_ohm + extra_ohm, reference_ohm)


@kernel
def write_inside(out: Array, t: int, n: int, inside: Inside, capacity_ah: float) -> None:
    out[SpmeOut.OUT_OF_RANGE, t, n] = 0.0 if inside.valid else 1.0
    out[SpmeOut.ANODE_V, t, n] = inside.anode_v
    out[SpmeOut.MODELLED_PLATING_MARGIN_V, t, n] = inside.plating_margin_v
    out[SpmeOut.MODELLED_ANODE_SURFACE, t, n] = inside.anode_surface
    out[SpmeOut.MODELLED_CATHODE_SURFACE, t, n] = inside.cathode_surface
    out[SpmeOut.CAPACITY_AH, t, n] = capacity_ah
