"""What a card's sessions add up to, in sentences for its page and for the terminal."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

from replay.card.rows import Row
from replay.card.sessions import LONGEST_BOOT_S, a_few
from replay.run.activity import CHARGE, DRIVE, NO_DATA, PARKED
from stream.events import Kind
from stream.health.verdict import RULE_DIGITS, RULE_NAMES, cells_soc, usable_text
from stream.learning.naming import counted, joined
from stream.run_time import format_run_time

UNLOGGED_SOC = 0.15  # a rested pack's SOC is read far better than this
LISTED_ENDINGS = 3
_SENSOR_FAULTS = {
    "current_sensor_fault": "the current sensor",
    "voltage_sensor_fault": "a cell's voltage",
    "temperature_sensor_fault": "a thermistor",
    "signal_frozen": "a frozen signal",
    "signal_lost": "a silent signal",
    "corrupt_frames": "corrupt frames",
}


@dataclass(frozen=True)
class Overview:
    headline: str
    stops: Sequence[str]  # those that were not ordinary
    warnings: Sequence[str]  # what undermines the figures
    verdict: Sequence[str]
    health: Mapping[str, Any] | None  # as in health.json
    notes: Sequence[str]  # what was repaired or guessed, each once
    advice: Sequence[str]  # the settings that would tell more


def describe_card(rows: Sequence[Row], health: Mapping[str, Any] | None) -> Overview:
    replayed = [row for row in rows if row.folder]
    return Overview(
        _headline(rows),
        list(_endings(replayed)),
        [*_implausible(replayed), *_sensor_faults(replayed), *_unmeasured(replayed)],
        [
            *_limits(replayed),
            *_totals(replayed),
            *_unlogged(replayed),
            *_last_state(replayed),
            *_misfits(replayed),
        ],
        health,
        _notes(replayed),
        list(dict.fromkeys(advice for row in replayed for advice in row.advice)),
    )


def total(rows: Sequence[Row], column: str) -> float | None:
    known = [value for row in rows if (value := row.figures[column]) is not None]
    return sum(known) if known else None


def _names(rows: Sequence[Row]) -> str:
    return a_few([row.run for row in rows])


def _headline(rows: Sequence[Row]) -> str:
    kinds = Counter(row.kind for row in rows)
    parts = {
        DRIVE: counted(kinds[DRIVE], "drive"),
        CHARGE: counted(kinds[CHARGE], "charge"),
        PARKED: f"{kinds[PARKED]} parked",
        NO_DATA: f"{kinds[NO_DATA]} without battery data",
    }
    listed = [text for kind, text in parts.items() if kinds[kind]]
    logged = format_run_time(sum(row.duration_s or 0.0 for row in rows))
    ending = "" if kinds[DRIVE] or kinds[NO_DATA] == len(rows) else " No log shows the car driving."
    return f"{counted(len(rows), 'session')}, {logged} of logs: {joined(listed)}.{ending}"


def _implausible(rows: Sequence[Row]) -> Iterator[str]:
    if doubted := [row for row in rows if row.summary["implausible"]]:
        yield f"Do not trust the figures of {_names(doubted)}. {doubted[0].summary['implausible']}"


def _sensor_faults(rows: Sequence[Row]) -> Iterator[str]:
    """A fault that the pack file acknowledges is not among a run's doubts."""
    doubted = [row for row in rows if set(row.summary["doubts"]) - {row.summary["implausible"]}]
    kinds = Counter(kind for row in doubted for kind in row.summary["event_counts"])
    if listed := [f"{what} in {kinds[kind]}" for kind, what in _SENSOR_FAULTS.items() if kinds[kind]]:
        yield (
            f"{counted(len(doubted), 'session')} had sensor faults ({_names(doubted)}): {joined(listed)}. "
            "Their reports say what to check."
        )


def _unmeasured(rows: Sequence[Row]) -> Iterator[str]:
    if blind := [row for row in rows if row.figures["voltage_min_v"] is None]:
        yield (
            f"The BMS sent no measured cell voltage in {counted(len(blind), 'session')} ({_names(blind)}), "
            "so no cell was watched there."
        )


def _endings(rows: Sequence[Row]) -> Iterator[str]:
    """The sessions that did not end in an ordinary way, the drives first."""
    endings: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row.kind != DRIVE):
        if row.ended_badly:
            endings.setdefault(row.ended_by, []).append(row)
    for label, ended in list(endings.items())[:LISTED_ENDINGS]:
        yield f"{_names(ended)} did not end in an ordinary stop ({label})."
    if others := [row for ended in list(endings.values())[LISTED_ENDINGS:] for row in ended]:
        yield f"Neither did {_names(others)}."


def _limits(rows: Sequence[Row]) -> Iterator[str]:
    any_broken = False
    for name, label in RULE_NAMES.items():
        if broken := [row for row in rows if row.summary["rules"][name]["kept"] is False]:
            any_broken = True
            rule, row = _worst(broken, name)
            others = [each for each in broken if each is not row]
            yield (
                f"{label} passed its limit of {rule['limit']:g} {rule['unit']}: {_figure(rule)} in {row.run}."
                + (f" It also did in {_names(others)}." if others else "")
            )
    if rows and not any_broken:
        wording = {
            "power": "at most",
            "lowest_cell_voltage": "no cell below",
            "temperature": "no sensor above",
        }
        measured = {
            name: [row for row in rows if row.summary["rules"][name]["worst"] is not None] for name in wording
        }
        seen = [
            f"{wording[name]} {_figure(_worst(some, name)[0])}" for name, some in measured.items() if some
        ]
        yield f"No limit was seen broken{': ' if seen else ''}{', '.join(seen)}."
    if unchecked := [row for row in rows if row.kind == DRIVE and row.figures["power_max_kw"] is None]:
        yield f"Power and current could not be checked in {_names(unchecked)}."


def _worst(rows: Sequence[Row], name: str) -> tuple[Mapping[str, Any], Row]:
    sign = -1.0 if name == "lowest_cell_voltage" else 1.0
    row = max(rows, key=lambda row: sign * (row.summary["rules"][name]["worst"] or 0.0))
    return row.summary["rules"][name], row


def _figure(rule: Mapping[str, Any]) -> str:
    cell = f" (cell {rule['cell']})" if rule["cell"] else ""
    return f"{rule['worst'] or 0.0:z.{RULE_DIGITS[rule['unit']]}f} {rule['unit']}{cell}"


def _totals(rows: Sequence[Row]) -> Iterator[str]:
    for kind, verb, sign in ((DRIVE, "drew", 1.0), (CHARGE, "put in", -1.0)):
        own = [row for row in rows if row.kind == kind]
        measured = [row for row in own if row.figures["energy_kwh"] is not None]
        sentences = []
        if measured:
            kwh = sign * (total(measured, "energy_kwh") or 0.0)
            ah = sign * (total(measured, "charge_ah") or 0.0)
            km = total(measured, "distance_km") if kind == DRIVE else None
            over = f" over {km:.2f} km" if km and all(row.figures["distance_km"] for row in measured) else ""
            sentences.append(f"{counted(len(measured), kind)} {verb} {kwh:z.3f} kWh and {ah:z.3f} Ah{over}.")
        if lost := [row for row in own if row.figures["energy_kwh"] is None]:
            sentences.append(f"The current was lost in {_names(lost)}, which no total includes.")
        if sentences:
            yield " ".join(sentences)
    if unsure := [row for row in rows if row.kind == PARKED and row.figures["charge_ah"] is None]:
        yield f"The current was lost in {_names(unsure)}. Only steady voltages say that the car was parked."


def _unlogged(rows: Sequence[Row]) -> Iterator[str]:
    """The signs that logs are missing, which would make the totals too small."""
    known = [(row, socs) for row in rows if (socs := row.median_socs)]
    steps = [(end, start, a, b) for (a, (_, end)), (b, (start, _)) in pairwise(known)]
    if falls := [step for step in steps if step[0] - step[1] > UNLOGGED_SOC]:
        before, after, earlier, later = max(falls, key=lambda step: step[0] - step[1])
        others = f", and by over {100 * UNLOGGED_SOC:.0f} points {counted(len(falls) - 1, 'more time')}"
        yield (
            f"The median cell's SOC fell from {before:.0%} to {after:.0%} between {earlier.run} and "
            f"{later.run}{others if falls[1:] else ''}. No log here covers that, so the totals leave it out."
        )
    late = [row for row in rows if (row.clock_s or 0.0) > LONGEST_BOOT_S]
    if late and 2 * len(late) < len(rows):  # else this logger's counter does not begin at power-on
        yield (
            f"Earlier files of {_names(late)} are missing: by the logger's clock, {late[0].run} begins "
            f"{format_run_time(late[0].clock_s or 0.0)} after power-on."
        )


def _last_state(rows: Sequence[Row]) -> Iterator[str]:
    if measured := [row for row in rows if row.median_socs]:
        last = measured[-1]
        energy = last.summary["energy"]
        is_known = energy["left_kwh"] is not None and last.summary["energy_kwh"] is not None
        usable = f"It left {usable_text(energy, energy['nominal_kwh'])} to use;" if is_known else "There,"
        which = "session" if last is rows[-1] else "session with cell voltages"
        yield (
            f"{'The' if last.start_s else 'By name, the'} last {which} is {last.run}. "
            f"{usable} {cells_soc(last.summary)}."
        )


def _misfits(rows: Sequence[Row]) -> Iterator[str]:
    if misfit := [row for row in rows if Kind.CELL_FILE_MISMATCH.published in row.summary["event_counts"]]:
        yield (
            f"The cell file did not fit the cells in {_names(misfit)}, so SOC and the energy left are rough. "
            "`packlens fit` makes one from these logs."
        )


def _notes(rows: Sequence[Row]) -> list[str]:
    """A note that begins with its log's name is the same note for every log."""
    runs: dict[str, list[Row]] = {}
    general: dict[str, None] = {}
    for row in rows:
        prefixes = tuple(f"{PurePosixPath(log).name}: " for log in row.logs)
        for note in row.summary["notes"]:
            prefix = next((each for each in prefixes if note.startswith(each)), None)
            if prefix is None:
                general[note] = None
            elif row not in runs.setdefault(note.removeprefix(prefix), [])[-1:]:
                runs[note.removeprefix(prefix)].append(row)
    if torn := [row for row in rows if row.summary["skipped_lines"]]:
        lines = sum(row.summary["skipped_lines"] for row in torn)
        general[f"{_names(torn)}: skipped {counted(lines, 'torn or garbled line')}."] = None
    return [*general, *(f"{_names(own)}: {note}" for note, own in runs.items())]
