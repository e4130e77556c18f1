"""The profile's verdict: what to mend, what is getting worse and how fast, and what cannot be told."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from stream.events import Event, Kind
from stream.formatting import plus_minus
from stream.health.wording import energy_text
from stream.learning.curve import LOWEST_SOC
from stream.learning.diagnosis import FEWEST_CELLS, TOLD_APART, Diagnosis, is_outlier
from stream.learning.findings import LEAST_GAIN, WHAT_WOULD_TELL, Findings
from stream.learning.naming import cells_named, counted, figures, numbers_of, ranges, upper_first
from stream.learning.profile import Change, Profile
from stream.learning.reference import Comparison
from stream.learning.robust import median
from stream.learning.significance import CERTAIN_STDS, as_normal
from stream.learning.steps import recoveries
from stream.learning.trends import Figure, Series, cell_trends

MOST_CELLS = 0.9  # of the pack: with fewer measured, a fault may hide among the others
VAGUE_RESISTANCE = 0.25  # a standard deviation beyond this share of the pack's resistance says nothing
TREND_FREEDOM = 6.0  # of a cell's trend, besides one for each of its points
LEAST_CELL_CHANGE = 0.03  # against the median cell: a smaller change is not worth a sentence
WRONG_CURVE = 1.5  # times the error of a curve that is borrowed from a similar cell
MONTH_DAYS = 30.0


def write_verdict(
    profile: Profile, diagnosis: Diagnosis, findings: Findings, capacity: Comparison, resistance: Comparison
) -> list[str]:
    if not profile.taught.any():
        runs = "No run has" if profile.same_pack.all() else "No run since the pack was swapped has"
        return [
            f"{runs} a sound drive, or a rest that tells the SOC, so nothing can be told of the pack. "
            f"{WHAT_WOULD_TELL}"
        ]
    comparable = profile.ledger.cells >= FEWEST_CELLS
    return [
        *(finding.headline for finding in findings.all),
        *_recovered(profile, diagnosis),
        *_gain(profile, findings),
        *(_small_cells(profile, diagnosis) if comparable else ()),
        *(_joints(profile, diagnosis) if comparable else ()),
        *_worsening(profile, profile.capacities, -1.0, "capacity", "fallen"),
        *_worsening(profile, profile.resistances.series, 1.0, "resistance", "risen"),
        *_capacity(profile, capacity),
        *_resistance(profile, resistance),
    ]


def describe_change(profile: Profile, change: Change) -> str:
    runs = profile.runs
    when = f'before the run "{runs[change.run].run}"' if change.run < len(runs) else "after the last run"
    if change.rebalanced:
        return (
            f"The pack was balanced {when}: many cells moved at once. "
            "Its balance is taken from the runs since."
        )
    if change.cell is None:
        if change.declared:
            return f"The pack was swapped {when}, as declared. Earlier runs do not count."
        return (
            f"The pack seems to have been swapped {when}: its cells differ from each other in a new way. "
            "Only the runs of the latest pack count."
        )
    name = upper_first(cells_named([change.cell + 1], profile.pack.settings.layout))
    if change.step is None:
        return f"{name} was replaced {when}, as declared. Only later runs count for it."
    size = change.step.size
    moved = "rose" if size > 0 else "fell"
    if change.step.in_resistance:
        what = f"its resistance {moved} by {abs(size):.0%} of the median cell's"
    else:
        what = f"its SOC {moved} by {100 * abs(size):.0f} points against the others"
    return f"{name} changed {when}: {what}. If nobody worked on it, look at it. Only later runs count for it."


def unconfirmed_swap(profile: Profile) -> list[str]:
    """The estimator can see another pack in a run from which the ledger cannot tell."""
    last = len(profile.runs) - 1
    seen = any(change.cell is None and change.run >= last for change in profile.changes)
    if last < 1 or seen or profile.left_out[last] or 0 not in profile.runs[last].flagged:
        return []
    return [
        f'The run "{profile.runs[last].run}" may be of another pack, and the findings of the earlier one. '
        f"If so, add --swapped-pack '#{last + 1}' to `history` or `state`."
    ]


def change_events(before: Profile | None, after: Profile, time_s: float) -> list[Event]:
    """An event for each change that the latest evidence has shown, unless the estimator has raised one."""
    known = Counter(change.cell for change in _noticed(before)) if before else Counter()
    flagged = after.ledger.records[-1].flagged if after.ledger.records else ()
    events = []
    for change in _noticed(after):
        known[change.cell] -= 1
        number = None if change.cell is None else change.cell + 1
        if known[change.cell] < 0 and 0 not in flagged and number not in flagged:
            events.append(Kind.PACK_CHANGED.begins(time_s, describe_change(after, change), number))
    return events


def _noticed(profile: Profile) -> list[Change]:
    return [change for change in profile.changes if not (change.declared or change.rebalanced)]


def _recovered(profile: Profile, diagnosis: Diagnosis) -> Iterator[str]:
    small = diagnosis.small | diagnosis.lost_parallel | diagnosis.perhaps_small
    runs = recoveries(profile.levels, profile.balance.level_weight, small)
    for run in sorted(set(runs.values())):
        cells = [cell + 1 for cell in runs if runs[cell] == run]
        options = " ".join(f"--replaced-cell {cell}@#{run + 1}" for cell in cells)
        yield (
            f'From the run "{profile.runs[run].run}" on, the rests do not show {ranges("cell", cells)} as '
            f"small. If the pack was mended by then, add {options} to `history` or `state`."
        )


def _gain(profile: Profile, findings: Findings) -> Iterator[str]:
    gain_kwh = findings.mended_kwh - findings.usable_kwh
    if gain_kwh > LEAST_GAIN * findings.usable_kwh > 0.0:
        gain, usable = (
            energy_text(kwh, full_kwh=findings.usable_kwh) for kwh in (gain_kwh, findings.usable_kwh)
        )
        what = "all of this" if len(findings.all) > 1 else "this"
        basis = "" if profile.capacity_ah else ", by the cell file's capacity"
        would = "would" if all(finding.certain for finding in findings.all) else "might"
        yield f"Mending {what} {would} add about {gain} to the {usable} that a full charge gives now{basis}."


def _small_cells(profile: Profile, diagnosis: Diagnosis) -> Iterator[str]:
    """What was not found, and how much that says."""
    balance = profile.balance
    layout = profile.pack.settings.layout
    named = diagnosis.small | diagnosis.lost_parallel
    unclear = np.isnan(balance.capacity) & ~(diagnosis.fuller | diagnosis.ended_low | named)
    if diagnosis.balance_pattern:  # a large offset blurs the capacity, and has a finding of its own
        unclear &= ~diagnosis.balance_pattern.named(len(named))
    if diagnosis.perhaps_small.any():
        name = upper_first(cells_named(numbers_of(diagnosis.perhaps_small), layout))
        too = " too" * bool(named.any())
        yield f"{name} may be small{too}, but these runs cannot tell for certain. {WHAT_WOULD_TELL}"
    elif not named.any():
        unclear = ~(balance.capacity - 2.0 * balance.capacity_std >= 1.0 - TOLD_APART)
        if 1.0 - unclear.mean() < MOST_CELLS:
            yield f"These runs cannot tell whether any cell is small: {_why_not(profile)}. {WHAT_WOULD_TELL}"
            return
        smallest = int(np.nanargmin(np.where(unclear, np.nan, balance.capacity)))
        figure = plus_minus(100 * balance.capacity[smallest], 100 * balance.capacity_std[smallest], 0)
        yield (
            f"No cell stands out as small: the least, cell {smallest + 1}, holds {figure}% of the median "
            "cell's charge."
        )
    if unclear.any():
        yield f"These runs say too little about the capacity of {cells_named(numbers_of(unclear), layout)}."


def _joints(profile: Profile, diagnosis: Diagnosis) -> Iterator[str]:
    settings = profile.pack.settings
    more = "A few minutes of hard driving would."
    if diagnosis.perhaps_resistive.any():
        name = cells_named(numbers_of(diagnosis.perhaps_resistive), settings.layout)
        yield f"These runs cannot tell for certain whether the resistance of {name} is high. {more}"
    elif not (diagnosis.resistive | diagnosis.lost_parallel).any():
        measured = CERTAIN_STDS * profile.resistances.relative_std <= settings.limits.resistance_excess
        if measured.mean() >= MOST_CELLS:
            yield "No cell's resistance stands out."
        else:
            yield f"These runs cannot tell whether a joint is bad. {more}"


def _why_not(profile: Profile) -> str:
    soc = profile.levels.soc
    if not len(soc):
        return f"they hold no rest that is above {LOWEST_SOC:.0%} SOC and off the curve's flat parts"
    if np.ptp(soc) < TOLD_APART:
        others = ", or too near empty to measure by" if len(profile.near_empty) else ""
        return f"their rests all lie near {min(np.median(soc), 1.0):.0%} SOC{others}"
    return f"their rests, from {soc.min():.0%} to {min(soc.max(), 1.0):.0%} SOC, are too few or too unsure"


def _worsening(profile: Profile, series: Series, worse: float, quantity: str, verb: str) -> Iterator[str]:
    if profile.ledger.cells < FEWEST_CELLS:
        return
    trends = cell_trends(profile.time[series.run], series.value, series.std)
    change = worse * trends.change
    stds = as_normal(change / trends.change_std, TREND_FREEDOM + np.isfinite(series.value).sum(axis=0))
    cells = (stds >= CERTAIN_STDS) & (change >= LEAST_CELL_CHANGE) & is_outlier(change)
    if cells.any():
        per, period = _period(profile, float(trends.span[cells].max()))
        points = figures(100 * change[cells] / per, 100 * trends.change_std[cells] / per, 1)
        name = cells_named(numbers_of(cells), profile.pack.settings.layout)
        yield (
            f"Getting worse: the {quantity} of {name} has {verb} by {points}% of the median cell's {period}."
        )
    elif np.isfinite(trends.change).mean() >= MOST_CELLS:
        per, period = _period(profile, float(median(trends.span)))
        reach = 100 * CERTAIN_STDS * np.nanquantile(trends.change_std, MOST_CELLS) / per
        if reach * per <= 100 * TOLD_APART:
            yield f"No cell's {quantity} is worsening against the others by more than {reach:.1f}% {period}."
        else:
            yield f"These runs cannot tell whether a cell's {quantity} is worsening. More runs would."


def _capacity(profile: Profile, comparison: Comparison) -> Iterator[str]:
    figure = profile.capacity_ah
    if profile.wrong_setting_ah:
        yield (
            f"The counted charge gives a capacity of {profile.wrong_setting_ah:.3g} Ah, and the "
            f"pack file {profile.curve.capacity_ah:.3g} Ah. That is no ageing: "
            "check `parallel`, the cell file and "
            "the current's scale."
        )
    elif figure is None and profile.curve_error > WRONG_CURVE:
        yield (
            "The pack's capacity in Ah cannot be told: the counted charge does not follow the cell file's "
            "curve. `packlens fit LOG... --pack PACK` makes a cell file from these logs."
        )
    elif figure is None:
        yield (
            "The pack's capacity in Ah is not measured yet. One log that rests, draws or charges half the "
            "pack, and rests again would measure it."
        )
    else:
        amount = plus_minus(figure.value, figure.std, 1 if figure.value >= 10 else 2)
        yield f"The median cell holds {amount} Ah, {_against(comparison)} {_trend(profile, figure, -1.0)}"


def _resistance(profile: Profile, comparison: Comparison) -> Iterator[str]:
    if figure := profile.resistance_ohm:
        amount = plus_minus(1000 * figure.value, 1000 * figure.std, 1 if figure.value >= 0.01 else 2)
        if figure.std > VAGUE_RESISTANCE * figure.value:
            yield (
                f"The pack's resistance cannot be told: these runs say only {amount} mΩ a cell. "
                "Hard driving, with the current logged several times a second, would measure it."
            )
            return
        yield (
            f"The median cell's resistance is {amount} mΩ at 25 °C and half charge, {_against(comparison)} "
            + _trend(profile, figure, 1.0)
        )
    else:
        yield "The pack's resistance is not measured yet: that needs a drive with a sound current sensor."


def _against(comparison: Comparison) -> str:
    share = plus_minus(100 * comparison.ratio, 100 * comparison.std or None, 0)
    if comparison.against_baseline:
        return f"{share}% of the baseline's."
    return f"{share}% of the cell file's. That compares it with the file, and is not ageing."


def _trend(profile: Profile, figure: Figure, worse: float) -> str:
    if np.isnan(figure.change):
        return (
            f"A trend needs three runs that measure it, and there {'is' if len(figure.run) == 1 else 'are'} "
            f"{len(figure.run)}."
        )
    per, period = _period(profile, figure.span)
    change = f"{plus_minus(100 * figure.change / per, 100 * figure.change_std / per, 1, sign=True)}% {period}"
    if not figure.is_changing:
        return f"No change can be told: {change}."
    return f"It is getting worse: {change}." if worse * figure.change > 0 else f"It has improved: {change}."


def _period(profile: Profile, span: float) -> tuple[float, str]:
    """What to divide a change over `span` by, and the words for the result."""
    if profile.day is None:
        return 1.0, "over these runs"
    if span >= MONTH_DAYS:
        return span / MONTH_DAYS, "a month"
    return 1.0, f"over {counted(round(span), 'day')}" if span >= 1.0 else "within a day"
