"""A folder's replay as the terminal sums it up, in under 60 lines however many sessions it has."""

from collections.abc import Iterator, Sequence

from replay.card import rows
from replay.card.folder import Replayed
from replay.card.listing import PassedOver
from replay.card.rows import Row
from replay.card.sessions import by_reason
from replay.report.console import aligned
from replay.run.activity import CHARGE, DRIVE, NO_DATA
from stream.learning.naming import counted
from stream.run_time import format_run_time

LISTED_PASSED_OVER = 4
LISTED_NO_DATA = 3
LISTED_NOTES = 3
LISTED_RUNS = 8
LISTED_FINDINGS = 4
LISTED_ADVICE = 2


def describe_folder(done: Replayed) -> Iterator[str]:
    """What matters most comes last, where it stays on the screen."""
    overview = done.overview
    yield from (f"Passed over {line}" for line in by_reason(done.passed_over, LISTED_PASSED_OVER))
    empty = [PassedOver(row.run, row.note) for row in done.rows if row.kind == NO_DATA]
    yield from (f"No data in {line}" for line in by_reason(empty, LISTED_NO_DATA))
    yield from _first([f"Note: {note}" for note in overview.notes], LISTED_NOTES, "note")
    if done.kept:
        yield f"{counted(done.kept, 'run')} kept from an earlier replay of the same logs and settings."
    yield from _runs([row for row in done.rows if row.kind in (DRIVE, CHARGE)])
    yield overview.headline
    yield from (f"  {sentence}" for sentence in overview.stops)
    yield from (f"  SENSOR: {warning}" for warning in overview.warnings)
    yield from (f"  {sentence}" for sentence in overview.verdict)
    if health := overview.health:
        yield f"The pack, from {counted(health['runs'], 'run')}:"
        sentences = [finding["headline"] for finding in health["findings"]] or health["verdict"][:1]
        yield from (
            f"  {line}" for line in _first([*sentences, *health["changes"]], LISTED_FINDINGS, "finding")
        )
    yield from _first(overview.advice, LISTED_ADVICE, "setting")
    yield f"Page: {done.index}"
    yield f"Table: {done.index.with_name(rows.NAME)}"
    if done.history:
        yield f"Every cell: {done.history.page}"


def _first(lines: Sequence[str], most: int, noun: str) -> list[str]:
    more = len(lines) - most
    return [*lines[:most], *([f"The page has {counted(more, f'more {noun}')}."] if more > 0 else [])]


def _runs(active: Sequence[Row]) -> Iterator[str]:
    by_energy = sorted(active, key=lambda row: -abs(row.figures["energy_kwh"] or 0.0))[:LISTED_RUNS]
    if listed := [_fields(row) for row in active if row in by_energy]:
        yield from aligned(listed)
    if len(active) > LISTED_RUNS:
        yield f"These are the {LISTED_RUNS} largest of {len(active)} drives and charges. The page has all."


def _fields(row: Row) -> list[str]:
    def shown(column: str, form: str, scale: float = 1.0) -> str:
        value = row.figures[column]
        return "" if value is None else form.format(scale * value)

    return [
        f"{row.run}:",
        f"{format_run_time(row.duration_s or 0.0)} {row.kind}",
        shown("energy_kwh", "{:z.3f} kWh") or "current lost",
        shown("power_max_kw", "peak {:z.1f} kW") if row.kind == DRIVE else "",
        shown("voltage_min_v", "lowest cell {:.3f} V"),
        shown("temperature_max_c", "{:.1f} °C"),
        row.ended_by,
    ]
