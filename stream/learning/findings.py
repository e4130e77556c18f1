"""A diagnosis in words: what is wrong, the evidence, the remedy, and the energy to be won."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

import numpy as np

from stream.blocks import Mask
from stream.health.wording import energy_text
from stream.learning.diagnosis import Diagnosis
from stream.learning.energy import CellLines, usable_kwh
from stream.learning.naming import (
    cells_named,
    counted,
    figures,
    lower_first,
    numbers_of,
    ranges,
    span,
    upper_first,
)
from stream.learning.patterns import Pattern
from stream.learning.profile import Profile
from stream.learning.significance import POSSIBLE_STDS

Mending: TypeAlias = Callable[[CellLines, Mask], CellLines]

LEAST_GAIN = 0.002  # of the pack's energy: less is none
WHAT_WOULD_TELL = "Log a few seconds of the parked car after a full charge, and again at about 30%."
LEAK_REMEDY = (
    "Leave it for a few days with the BMS unplugged. If it still falls, replace it: an internal short can "
    "start a fire. If not, its balancing switch or sense input leaks."
)


class Cause(StrEnum):
    """Gravest first."""

    LOST_PARALLEL_CELL = "lost_parallel_cell"
    HIGH_RESISTANCE = "high_resistance"
    LOW_CAPACITY = "low_capacity"
    SELF_DISCHARGE = "self_discharge"
    BOARD_PATTERN = "board_pattern"
    OUT_OF_BALANCE = "out_of_balance"


@dataclass(frozen=True)
class Finding:
    cause: Cause
    cells: list[int]  # counting from 1
    headline: str
    evidence: str
    remedy: str
    energy_kwh: float  # won by mending this alone; NaN if that is not known
    gain: str  # that in words
    certain: bool = True  # false where another cause would look the same

    @property
    def message(self) -> str:
        return " ".join(filter(None, [self.headline, self.evidence, self.remedy, self.gain]))


class Findings:
    """`all` holds them, gravest first."""

    def __init__(self, profile: Profile, diagnosis: Diagnosis) -> None:
        self._profile = profile
        self._diagnosis = diagnosis
        self._lines = self._mended = CellLines.of(profile)
        self.usable_kwh = usable_kwh(profile, self._lines)
        sure = diagnosis.imbalance_sure
        self.all = [
            *self._lost_parallel(diagnosis.lost_parallel),
            *self._resistive(diagnosis.resistive),
            *self._small(diagnosis.small),
            *self._falling(diagnosis.falling),
            *self._wandering(diagnosis.leaking & ~diagnosis.falling),
            *self._resistance_pattern(diagnosis.resistance_pattern),
            *self._balance_pattern(diagnosis.balance_pattern),
            *self._ended_low(diagnosis.ended_low),
            *self._off_balance(diagnosis.emptier & sure, "emptier", certain=True),
            *self._off_balance(diagnosis.fuller & sure, "fuller", certain=True),
            *self._off_balance(diagnosis.emptier & ~sure, "emptier", certain=False),
            *self._off_balance(diagnosis.fuller & ~sure, "fuller", certain=False),
        ]
        self.mended_kwh = usable_kwh(profile, self._mended)  # with every finding mended

    def _lost_parallel(self, cells: Mask) -> Iterator[Finding]:
        if cells.any():
            parallel = self._profile.pack.settings.parallel
            has = "have each" if cells.sum() > 1 else "has"
            yield self._finding(
                Cause.LOST_PARALLEL_CELL,
                cells,
                f"Repair {self._named(cells)}: {_they(cells)} {has} probably lost one of {parallel} "
                "parallel cells.",
                f"{self._capacity_evidence(cells)} {self._resistance_evidence(cells)} Without one cell, the "
                f"capacity would be {1 - 1 / parallel:.0%} and the resistance up to "
                f"{parallel / (parallel - 1):.2f} times.",
                "Look for a broken weld, bond wire or fusible link. The other cells of the group carry its "
                "current meanwhile.",
                CellLines.replaced,
            )

    def _resistive(self, cells: Mask) -> Iterator[Finding]:
        if cells.any():
            diagnosis = self._diagnosis
            remedy = "Check the bolts, welds and bus bars between its sense wires, and look for heat marks."
            if diagnosis.small[cells].any():
                remedy += " If they are sound, the cell is worn: replace it."
            elif diagnosis.full_size[cells].all():
                remedy = f"The capacity is normal, which points to a joint. {remedy}"
            else:
                other = "A worn cell"
                if self._profile.pack.settings.parallel > 1:
                    other += ", or a parallel cell that has come loose,"
                remedy += f" {other} would look the same. To tell: {lower_first(WHAT_WOULD_TELL)}"
            yield self._finding(
                Cause.HIGH_RESISTANCE,
                cells,
                f"Check the joints of {self._named(cells)} before the next run: the resistance is high.",
                self._resistance_evidence(cells),
                remedy,
                CellLines.retightened,
            )

    def _small(self, cells: Mask) -> Iterator[Finding]:
        if cells.any():
            profile = self._profile
            action = "Replace"
            remedy = "Balancing cannot mend this."
            if self._diagnosis.perhaps_lost[cells].any():
                action = "Repair or replace"
                remedy += (
                    " Look first for a parallel cell that has come loose. "
                    "A few minutes of hard driving would show that, as a higher resistance."
                )
            capacity = span(100 * profile.balance.capacity[cells], 0)
            holds = "hold" if cells.sum() > 1 else "holds"
            yield self._finding(
                Cause.LOW_CAPACITY,
                cells,
                f"{action} {self._named(cells)}: {_they(cells)} {holds} {capacity}% "
                "of the median cell's charge.",
                self._capacity_evidence(cells),
                remedy,
                CellLines.replaced,
            )

    def _falling(self, cells: Mask) -> Iterator[Finding]:
        if not cells.any():
            return
        drift = self._diagnosis.drift
        fall = -100 * drift.change[cells]
        std = 100 * drift.change_std[cells]
        dated = self._profile.day is not None
        certain = dated and bool(np.isfinite(self._profile.balance.capacity[cells]).all())
        loses = ("lose" if cells.sum() > 1 else "loses") if certain else "may be losing"
        if dated:
            days = drift.span[cells]
            rate = f"{figures(fall / days, std / days, 2)} points a day, over {days.max():.0f} days"
            if not certain:
                rate += ". A small cell would look the same, if the pack was emptier each time"
        else:
            rate = (
                f"{figures(fall, std, 1)} points over these runs. "
                "The logs have no dates, so that holds only if they are in order, and the rate is not known"
            )
        yield self._finding(
            Cause.SELF_DISCHARGE,
            cells,
            f"Look at {self._named(cells)}: {_they(cells)} {loses} charge while the others keep theirs.",
            f"Against the median cell, the SOC fell by {rate}.",
            LEAK_REMEDY,
            CellLines.balanced,
            certain,
        )

    def _wandering(self, cells: Mask) -> Iterator[Finding]:
        if cells.any():
            offsets = span(100 * self._profile.balance.remainder[:, cells], 0)
            yield self._finding(
                Cause.SELF_DISCHARGE,
                cells,
                f"Look at {self._named(cells)}: {_they(cells)} may be losing charge by "
                f"{'themselves' if cells.sum() > 1 else 'itself'}.",
                f"Against the median cell, the SOC wanders from {offsets} points between runs. "
                "Balancing between them would look the same.",
                LEAK_REMEDY,
                CellLines.balanced,
                certain=False,
            )

    def _resistance_pattern(self, pattern: Pattern | None) -> Iterator[Finding]:
        if pattern:
            difference = pattern.difference[pattern.difference != 0.0]
            yield self._finding(
                Cause.BOARD_PATTERN,
                pattern.named(self._profile.ledger.cells),
                f"The resistance repeats a pattern every {pattern.board_cells} cells, at "
                f"{_positions(pattern)}.",
                f"It is {span(1 + difference, 2)} times the median cell's there, on most boards.",
                "A bus bar or cable probably lies between those sense wires. That is the layout, and no "
                "fault of the cells. Check that it stays cool.",
                None,
            )

    def _balance_pattern(self, pattern: Pattern | None) -> Iterator[Finding]:
        if pattern:
            difference = pattern.difference[pattern.difference != 0.0]
            cells = pattern.named(self._profile.ledger.cells)
            side = "fuller" if (difference > 0).all() else "emptier" if (difference < 0).all() else "off"
            yield self._finding(
                Cause.BOARD_PATTERN,
                cells,
                f"Look at the BMS boards: in every {pattern.board_cells} cells, {_positions(pattern)} "
                f"{'are' if len(difference) > 1 else 'is'} {span(100 * np.abs(difference), 0)} points "
                f"{side}.",
                f"It shows on most of the {-(-len(cells) // pattern.board_cells)} boards, so it does not "
                "come from the cells.",
                "A board may draw its own supply from only some of its cells. Compare a few with a meter, "
                "balance the pack, and unplug the boards when it is stored.",
                CellLines.balanced,
            )

    def _ended_low(self, cells: Mask) -> Iterator[Finding]:
        if cells.any():
            below_mv = span(1000 * self._diagnosis.below_median_v[cells], 0)
            if (self._profile.balance.mean_offset[cells] > 0.0).all():
                cause = (
                    f"Yet {_they(cells)} lay above it at a higher charge, as a small cell does. "
                    "To measure that:"
                )
            else:
                cause = "These runs cannot tell a small cell from one that was charged less. To tell:"
            yield self._finding(
                Cause.OUT_OF_BALANCE,
                cells,
                f"Look at {self._named(cells)}: {_they(cells)} ran empty before the others.",
                f"At rest near empty, {_they(cells)} lay {below_mv} mV below the median cell.",
                f"{cause} {lower_first(WHAT_WOULD_TELL)}",
                None,
                certain=False,
            )

    def _off_balance(self, cells: Mask, side: str, certain: bool) -> Iterator[Finding]:
        if not cells.any():
            return
        balance = self._profile.balance
        points = figures(100 * np.abs(balance.mean_offset[cells]), 100 * balance.mean_offset_std[cells], 1)
        evidence = (
            f"At rest, the SOC is {points} points {'below' if side == 'emptier' else 'above'} the median "
            "cell's."
        )
        verb = "are" if cells.sum() > 1 else "is"
        state = f"{self._named(cells)}: {_they(cells)} {verb} {side} than the rest"
        if certain:
            headline = f"Balance {state}."
            evidence += " Capacity does not explain it."
            remedy = "Charge the pack fully and let the BMS balance it, or even it out by hand."
            remedy += self._bleeding_time(cells)
        else:
            headline = f"Look at {state}, and it cannot yet be told whether from imbalance or from capacity."
            remedy = f"A small cell looks the same at these levels of charge. {WHAT_WOULD_TELL}"
        drift = self._diagnosis.drift
        if (
            side == "emptier"
            and (sinking := cells & (-drift.change > POSSIBLE_STDS * drift.change_std)).any()
        ):
            remedy += f" {upper_first(self._named(sinking))} may still be sinking: look again after a week."
        yield self._finding(
            Cause.OUT_OF_BALANCE, cells, headline, evidence, remedy, CellLines.balanced, certain
        )

    def _bleeding_time(self, cells: Mask) -> str:
        profile = self._profile
        bleed_a = profile.pack.settings.sensors.bleed_current_a
        if not bleed_a:
            return ""
        hours = np.abs(profile.balance.mean_offset[cells]).max() * profile.curve.capacity_ah / bleed_a
        return f" At {bleed_a:g} A, a BMS needs about {counted(max(round(hours), 1), 'hour')} for it."

    def _finding(
        self,
        cause: Cause,
        cells: Mask,
        headline: str,
        evidence: str,
        remedy: str,
        mending: Mending | None,
        certain: bool = True,
    ) -> Finding:
        """Without a `mending`, the energy to be won is not known."""
        if mending is None:
            return Finding(cause, numbers_of(cells), headline, evidence, remedy, np.nan, "", certain)
        self._mended = mending(self._mended, cells)
        gain_kwh = max(usable_kwh(self._profile, mending(self._lines, cells)) - self.usable_kwh, 0.0)
        if gain_kwh > LEAST_GAIN * self.usable_kwh > 0.0:
            energy = energy_text(gain_kwh, full_kwh=self.usable_kwh)
            action = "Mending this" if certain else "At best, mending this"
            gain = f"{action} wins about {energy}, or {gain_kwh / self.usable_kwh:.1%}."
        else:
            gain = "Mending this alone wins little energy." if certain else ""
        return Finding(cause, numbers_of(cells), headline, evidence, remedy, gain_kwh, gain, certain)

    def _named(self, cells: Mask) -> str:
        return cells_named(numbers_of(cells), self._profile.pack.settings.layout)

    def _capacity_evidence(self, cells: Mask) -> str:
        balance = self._profile.balance
        rests = int(np.isfinite(balance.remainder[:, cells]).sum(axis=0).max())
        capacity = figures(100 * balance.capacity[cells], 100 * balance.capacity_std[cells], 0)
        return (
            f"{upper_first(_their(cells))} capacity is {capacity}% of the median cell's, from "
            f"{counted(rests, 'rest')} between {balance.lowest_soc[cells].min():.0%} and "
            f"{min(balance.highest_soc[cells].max(), 1.0):.0%} SOC."
        )

    def _resistance_evidence(self, cells: Mask) -> str:
        resistances = self._profile.resistances
        drives = int(np.isfinite(resistances.series.value[:, cells]).sum(axis=0).max())
        times = figures(resistances.relative[cells], resistances.relative_std[cells], 2)
        return (
            f"{upper_first(_their(cells))} resistance is {times} times the median cell's, from "
            f"{counted(drives, 'drive')}."
        )


def _they(cells: Mask) -> str:
    return "they" if cells.sum() > 1 else "it"


def _their(cells: Mask) -> str:
    return "their" if cells.sum() > 1 else "its"


def _positions(pattern: Pattern) -> str:
    return ranges("position", numbers_of(pattern.difference != 0.0))
