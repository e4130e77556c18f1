"""How each cell differs from its pack, what causes it, and what mending it would gain."""

from math import nan
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Flag, Integers, Mask, State
from stream.columns import Cause
from stream.compiled import lean_kernel
from stream.health.bounds import Bounds
from stream.health.cell_estimates import CellEstimates
from stream.health.debounce import Alarm, Delay, debounce
from stream.records import UNKNOWN, Record, Records, new_records, view

FEWEST_CELLS = 3  # with fewer, the median cannot say which cell is the odd one
LEAST_STDS = 3.0  # with so many cells tested, two standard deviations would name healthy ones
STD_PER_QUARTILE = 1.4826  # a normal distribution's standard deviation over its upper quartile
LOWEST_RESISTANCE_SOC = 0.08  # below this, a point of error in SOC passes for a tenth of the resistance
TINY_SOC = 1e-9  # avoids dividing by zero
FINDING_DELAY = Delay(begin_s=20.0, end_s=60.0)  # several updates of the slow loop must agree
CLEAR_SHARE = 0.5  # hysteresis: a finding ends below this share of the least difference that is reported
# A difference changes with the SOC. So once a finding has come back, it must all but vanish to end again.
RETURNED_CLEAR_SHARE = 0.15
TEMPERATURE_STD_K = 1.0  # the usual difference between two thermistors
CAPACITY_SOC_RANGE = 0.35  # over less SOC than this, slow polarisation can pass for a change of capacity
WRONG_FILE_SOC = 0.04  # the usual error of SOC with another cell's file
UNIDENTIFIED_CAPACITY_STD = 0.1  # as a share: how far a capacity may be off before any SOC has been covered
# Near empty, a small cell is only a point or two below the others, but its rested voltage is far lower.
EMPTY_SHORTFALL_V = 0.2  # on a sound pack's plateau, this would be a fifth of the charge
EMPTY_SCATTERS = 4.0  # about one healthy pack of 140 cells in 200 has a cell this far out


class Criterion(NamedTuple):
    flag: Flag  # set while the finding is active
    setting: str  # the field of `Bounds` with the least difference that is reported
    # The least difference, in standard deviations of the pack's own scatter. This guards against an
    # estimator that understates its error. SOC is measured most directly, and so needs least.
    least_scatters: float


CRITERIA = {
    Cause.LOW_CAPACITY: Criterion(Flag.LOW_CAPACITY, "capacity_shortfall", least_scatters=3.0),
    Cause.HIGH_RESISTANCE: Criterion(Flag.HIGH_RESISTANCE, "resistance_excess", least_scatters=3.0),
    Cause.OUT_OF_BALANCE: Criterion(Flag.UNBALANCED, "soc_shortfall", least_scatters=1.5),
    Cause.HOT: Criterion(Flag.HOT, "temperature_excess_k", least_scatters=3.0),
    Cause.LOW_CHARGE: Criterion(Flag.WEAK, "soc_shortfall", least_scatters=1.5),
}
CAUSES = {cause.value: cause.label for cause in CRITERIA}
WEAK_CAUSES = (Cause.LOW_CAPACITY, Cause.OUT_OF_BALANCE, Cause.LOW_CHARGE)  # the more specific first

_ROW = {cause: row for row, cause in enumerate(CRITERIA)}
_WEAK_ROWS = [_ROW[cause] for cause in WEAK_CAUSES]
_FROM_VOLTAGE = np.array([cause != Cause.HOT for cause in CRITERIA])
_FLAGS = np.array([criterion.flag.value for criterion in CRITERIA.values()])
_LEAST_SCATTERS = np.array([criterion.least_scatters for criterion in CRITERIA.values()])
FINDING_FLAGS = int(_FLAGS.sum())


class Finding(Record):
    """One cell, tested for one cause."""

    value: float = UNKNOWN  # its capacity in Ah, resistance in Ω, temperature in °C or SOC
    difference: float = (
        UNKNOWN  # from the median cell; positive is worse; a share for capacity and resistance
    )
    difference_std: float = UNKNOWN
    strength: float = 0.0  # the difference over the least that is both large and significant
    ended: bool = False  # at some time in this run
    alarm: Alarm


class CellCharge(Record):
    room_ah: float = UNKNOWN  # what the cell can still take
    usable_ah: float = UNKNOWN  # what it can give before cut-off, under the run's load
    shortfall_v: float = UNKNOWN  # how far it reads below the median cell, while the pack rests
    first_shortfall: float = UNKNOWN  # its difference in capacity at the start: what earlier runs had shown


class SocRange(Record):
    """The median cell's extremes in this run."""

    lowest: float = UNKNOWN
    highest: float = UNKNOWN


@lean_kernel
def _debounce_findings(table: Records, strength: Array, size: Array, valid: Mask, dt_s: float) -> None:
    for row in range(table.shape[0]):
        for i in range(table.shape[1]):
            finding: Finding = table[row, i]
            present = valid[row, i] and strength[row, i] >= 1.0
            gone = valid[row, i] and size[row, i] < (RETURNED_CLEAR_SHARE if finding.ended else CLEAR_SHARE)
            if debounce(finding.alarm, present, gone, FINDING_DELAY, dt_s) and not finding.alarm.active:
                finding.ended = True


class Findings:
    """`table` has a `Finding` for each of `CRITERIA` and each cell. Masks of findings have its shape."""

    def __init__(self, bounds: Bounds, cells: int) -> None:
        self.table = new_records(Finding, (len(CRITERIA), cells))
        self.by_cause: dict[Cause, Records] = dict(zip(CRITERIA, self.table, strict=True))
        self.charge = new_records(CellCharge, cells)
        self.state: State = {
            **{f"findings.{cause.name.lower()}": row for cause, row in self.by_cause.items()},
            "cell_charge": self.charge,
            "soc_range": new_records(SocRange),
        }
        # What outlasts an update, and so has to be taken back with a false current.
        self.learned: State = {
            "findings": self.table["alarm"],
            "first_shortfall": self.charge["first_shortfall"],
            "soc_range": self.state["soc_range"],
        }
        self._soc_range = view(SocRange, self.state["soc_range"])
        self._settings = np.array([getattr(bounds, criterion.setting) for criterion in CRITERIA.values()])

    def of(self, index: int, cause: Cause) -> Finding:
        return view(Finding, self.by_cause[cause], index)

    @property
    def flags(self) -> Integers:
        return (_FLAGS @ self.table["alarm"]["active"]).astype(np.int32)

    @property
    def confirmed(self) -> Mask:
        """The active findings, without those that are only waiting to end."""
        alarms = self.table["alarm"]
        return alarms["active"] & (alarms["timer_s"] == 0)

    @property
    def pending(self) -> Mask:
        """The findings that are strong enough, but have not yet lasted long enough."""
        alarms = self.table["alarm"]
        return ~alarms["active"] & (alarms["timer_s"] > 0)

    @property
    def compared(self) -> bool:
        """Whether there have been enough cells with an estimate to compare them."""
        return not np.isnan(self.by_cause[Cause.LOW_CHARGE]["difference"]).all()

    def can_test(self, cause: Cause) -> bool:
        """Whether the estimator gives both the estimate and the uncertainty that this cause needs."""
        return bool(_is_known(self.by_cause[cause]).any())

    def withdraw(self, faulty: Mask) -> None:
        """End the findings that rest on the voltages of the `faulty` cells."""
        if faulty.any():
            self.table["alarm"][_FROM_VOLTAGE[:, None] & faulty] = new_records(Alarm)
            self.charge["first_shortfall"][faulty] = UNKNOWN

    def update(
        self, now: CellEstimates, usable_ah: Array, trusted: Mask, rested_v: Array, dt_s: float
    ) -> None:
        """Compare the cells. One whose sensors are not `trusted` keeps the alarms that it has.

        `rested_v` holds the latest readings while the pack rests, and is otherwise NaN.
        """
        self.charge["room_ah"] = (1.0 - now.soc) * now.capacity_ah
        self.charge["usable_ah"] = usable_ah
        count = int(np.count_nonzero(now.estimated))
        if count < FEWEST_CELLS:
            return
        self._set_differences(now)
        self._set_stds(now)
        known = _is_known(self.table)
        difference = self.table["difference"]
        # The scatter is taken on the bad side only, so that a few very good cells hide no bad one.
        scatter = STD_PER_QUARTILE * _nth_smallest(difference[:, now.estimated], 3 * (count - 1) // 4)
        least = np.fmax(self._settings, _LEAST_SCATTERS * scatter)[:, None]
        significant = np.fmax(least, LEAST_STDS * self.table["difference_std"])
        # A finding begins by its strength and ends by its size: a wider interval does not disprove it.
        shares = np.where(
            known, difference / np.array([significant, np.broadcast_to(least, known.shape)]), 0.0
        )
        low = _ROW[Cause.LOW_CHARGE]
        shares[:, low] = np.fmax(shares[:, low], self._strength_when_empty(rested_v, scatter[low]))

        # Any of the weak causes sets the WEAK flag. A cell that is too full has a negative strength here.
        weakness = shares[:, _WEAK_ROWS].max(axis=1)
        # That cell is out of balance all the same, and ends every charge early.
        balance = _ROW[Cause.OUT_OF_BALANCE]
        shares[:, balance] = np.abs(shares[:, balance])
        self.table["strength"] = shares[0]
        shares[:, low] = weakness
        valid = known & trusted
        valid[_ROW[Cause.HIGH_RESISTANCE]] &= now.soc > LOWEST_RESISTANCE_SOC
        strength, size = shares
        _debounce_findings(self.table, strength, size, valid, dt_s)

    def _strength_when_empty(self, rested_v: Array, scatter_soc: float) -> Array:
        read_v = np.sort(rested_v[np.isfinite(rested_v)])
        self.charge["shortfall_v"] = read_v[len(read_v) // 2] - rested_v if len(read_v) else UNKNOWN
        low = self.by_cause[Cause.LOW_CHARGE]
        # The readings are direct evidence here, so the estimate's standard deviation does not count.
        shortfall_v = self.charge["shortfall_v"]
        return np.minimum(
            shortfall_v / EMPTY_SHORTFALL_V, low["difference"] / max(EMPTY_SCATTERS * scatter_soc, TINY_SOC)
        )

    def _set_differences(self, now: CellEstimates) -> None:
        room_ah = self.charge["room_ah"]
        # Relative to the cell file, so that a cold or empty cell is not called a bad one.
        ratio = now.short_ohm / now.file_short_ohm
        figures = np.array([now.capacity_ah, ratio, room_ah, now.temperature_c, now.soc])[:, now.estimated]
        medians = _nth_smallest(figures, figures.shape[1] // 2)
        median_ah, median_ratio, median_room_ah, median_c, median_soc = medians
        self._soc_range.lowest = np.fmin(self._soc_range.lowest, median_soc)
        self._soc_range.highest = np.fmax(self._soc_range.highest, median_soc)

        # A small cell that is in balance has a low SOC, but fills up together with the others.
        # So only the part of a difference in SOC that would remain at full charge is imbalance.
        lower_soc = median_soc - now.soc
        unfilled_soc = (room_ah - median_room_ah) / median_ah
        imbalance_soc = np.maximum(unfilled_soc, np.minimum(lower_soc, 0.0))
        imbalance_soc = np.minimum(imbalance_soc, np.maximum(lower_soc, 0.0))
        for cause, value, difference in (
            (Cause.LOW_CAPACITY, now.capacity_ah, 1.0 - now.capacity_ah / median_ah),
            (Cause.HIGH_RESISTANCE, now.short_ohm, ratio / median_ratio - 1.0),
            (Cause.OUT_OF_BALANCE, now.soc, imbalance_soc),
            (Cause.HOT, now.temperature_c, now.temperature_c - median_c),
            (Cause.LOW_CHARGE, now.soc, lower_soc),
        ):
            self.by_cause[cause]["value"] = value
            self.by_cause[cause]["difference"] = difference

    def _set_stds(self, now: CellEstimates) -> None:
        # An error that all cells share cancels in a difference.
        # Where the estimator does not separate that part, its whole standard deviation counts.
        soc_std = _or_else(now.soc_relative_std, now.soc_std)
        capacity_std = _or_else(now.capacity_relative_std, now.capacity_std_ah / now.capacity_ah)
        resistance_std = _or_else(now.resistance_relative_std, now.resistance_std_ohm / now.short_ohm)

        # Until the run has covered enough SOC, what it has changed in a capacity counts as uncertainty.
        covered_soc = self._soc_range.highest - self._soc_range.lowest
        # So it does under a wrong cell file, whose slope makes an imbalance seem to grow or shrink.
        unidentified = max(
            1.0 - covered_soc / CAPACITY_SOC_RANGE, min(now.mismatch_soc / WRONG_FILE_SOC, 1.0)
        )
        shortfall = self.by_cause[Cause.LOW_CAPACITY]["difference"]
        self.charge["first_shortfall"] = _or_else(self.charge["first_shortfall"], shortfall)
        learned = np.abs(shortfall - self.charge["first_shortfall"])

        # Imbalance is judged at full charge, so it depends on the capacity too.
        filling_std = np.maximum(capacity_std, unidentified * UNIDENTIFIED_CAPACITY_STD)
        filling_std = _or_else(filling_std, UNIDENTIFIED_CAPACITY_STD)
        for cause, std in (
            (Cause.LOW_CAPACITY, np.maximum(capacity_std, unidentified * learned)),
            (Cause.HIGH_RESISTANCE, resistance_std),
            (Cause.OUT_OF_BALANCE, np.hypot(soc_std, (1.0 - now.soc) * filling_std)),
            (Cause.HOT, TEMPERATURE_STD_K),
            (Cause.LOW_CHARGE, soc_std),
        ):
            self.by_cause[cause]["difference_std"] = std

    def ranked(self, chosen: Mask) -> list[tuple[int, Cause]]:
        """The index and main cause of each cell with a `chosen` finding: strongest first, too full last."""
        difference = self.table["difference"]
        strength = self.table["strength"]

        def rank(index: int, cause: Cause) -> tuple[bool, float, int, Cause]:
            return difference[_ROW[cause], index] > 0, strength[_ROW[cause], index], index, cause

        ranks = [
            max(rank(index, cause) for cause in causes_of(chosen, index))
            for index in np.flatnonzero(chosen.any(axis=0)).tolist()
        ]
        return [(index, cause) for *_, index, cause in sorted(ranks, reverse=True)]

    def balancing_gain_ah(self) -> float:
        """The extra charge that each full charge would yield with all cells balanced.

        A charge ends when the first cell is full, and a run when the first reaches cut-off.
        """
        if not self.compared:
            return nan
        room_ah = self.charge["room_ah"]
        usable_ah = self.charge["usable_ah"]
        least = np.fmin.reduce
        return float(least(room_ah + usable_ah) - least(room_ah) - least(usable_ah))

    def gains_ah(self, index: int) -> tuple[float, float]:
        """The extra charge from each full charge with this cell alone balanced, and with it replaced."""
        room_ah = self.charge["room_ah"]
        usable_ah = self.charge["usable_ah"]
        others = np.isfinite(usable_ah)
        others[index] = False
        if not others.any():
            return nan, nan
        others_room_ah = room_ah[others].min()
        others_usable_ah = usable_ah[others].min()
        now_ah = np.minimum(others_room_ah, room_ah[index]) + np.minimum(others_usable_ah, usable_ah[index])
        replaced_ah = others_room_ah + others_usable_ah
        balanced_ah = np.minimum(replaced_ah, room_ah[index] + usable_ah[index])
        return float(balanced_ah - now_ah), float(replaced_ah - now_ah)


def causes_of(chosen: Mask, index: int) -> list[Cause]:
    """The causes of a cell that has a `chosen` finding. Low charge is given only if there is no other."""
    specific: list[Cause] = [
        cause for cause in CRITERIA if cause != Cause.LOW_CHARGE and chosen[_ROW[cause], index]
    ]
    return specific or [Cause.LOW_CHARGE]


def _is_known(findings: Records) -> Mask:
    return np.isfinite(findings["difference"] + findings["difference_std"])


def _nth_smallest(rows: Array, n: int) -> Array:
    return np.partition(rows, n, axis=1)[:, n]


def _or_else(values: Array, fallback: Array | float) -> Array:
    return np.where(np.isnan(values), fallback, values)
