"""The files of a card that are no session: copies, what a team made from its logs, and other things."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from replay.card.probe import AnyLog, Probe, Prober
from replay.logs.registry import NOTHING_RECORDED
from replay.run.copies import FIRST_READINGS, SAME_START_S
from replay.run.source import COMPRESSED_ENDINGS

SAME_SPAN_S = 2.0  # a decoded table ends with the last frame that it has a signal of
NAMED_AFTER_LOG = "it is named after a log, as a parser's output would be, and cannot be read as one."


@dataclass(frozen=True, eq=False)
class CardFile:
    path: Path
    shown: str  # its path within the card
    digest: str | None
    probe: Probe
    log: AnyLog | None  # if it has been opened

    @property
    def folder(self) -> PurePosixPath:
        return PurePosixPath(self.shown).parent

    @cached_property
    def shape(self) -> str:
        """A logger numbers its files, so their names differ only in their digits."""
        return _digits_alike(self.plain_name)

    @property
    def plain_name(self) -> str:
        """Its name in lower case, without the ending of its compression."""
        return (
            self.path.stem if self.path.suffix.lower() in COMPRESSED_ENDINGS else self.path.name
        ).casefold()


def find_leftovers(files: Sequence[CardFile], prober: Prober) -> dict[CardFile, str]:
    """The reason for each file that is not part of a session."""
    logs = [file for file in files if file.probe.first_s is not None]
    reasons = dict(_copies(logs, prober))
    reasons |= dict(_derived([log for log in logs if log not in reasons]))
    logs = [log for log in logs if log not in reasons]
    endings = {Path(log.plain_name).suffix for log in logs}
    shapes = {log.shape for log in logs}
    stems = {Path(log.plain_name).stem for log in logs}
    for file in files:
        probe = file.probe
        if probe.first_s is not None:
            continue
        if not probe.problem or NOTHING_RECORDED in probe.problem:
            name = Path(file.plain_name)
            if file.shape not in shapes and (name.suffix not in endings or len(name.suffixes) > 1):
                reasons[file] = "it is empty, and is not named like the logs."
        elif file.shape not in shapes:  # else it is a damaged session, which gets a row
            is_named_after_log = not probe.opens and stems.intersection(_stems(file))
            reasons[file] = NAMED_AFTER_LOG if is_named_after_log else probe.problem
    return reasons


def _stems(file: CardFile) -> list[str]:
    """The names of the logs that it may be named after: LOGS0.skipped.txt gives LOGS0 and LOGS0.skipped."""
    return [file.plain_name[: cut.start()] for cut in re.finditer("[._ -]", file.plain_name)]


def _digits_alike(name: str) -> str:
    return re.sub("[0-9]+", "0", name)


def _copies(logs: Sequence[CardFile], prober: Prober) -> Iterator[tuple[CardFile, str]]:
    """The longest copy is kept; and among equals, the one that lies where the logger's other files do."""
    places = Counter(_digits_alike(log.shown) for log in logs)

    def originality(log: CardFile) -> tuple[int, ...]:
        kind = (not log.probe.recorded_run, log.probe.is_table)
        place = (-places[_digits_alike(log.shown)], len(log.folder.parts), len(log.path.name))
        return -log.probe.readings, *kind, *place

    originals: dict[str | None, list[CardFile]] = defaultdict(list)
    for log in sorted(logs, key=originality):
        probe = log.probe
        candidates = originals[probe.beginning if probe.voltages else log.digest]
        original = next((other for other in candidates if _begins_with(other, log, prober)), None)
        if original is None:
            candidates.append(log)
        elif probe.readings == original.probe.readings:
            yield log, f"it holds the same readings as {original.shown}, which is counted once."
        else:
            yield log, f"it is a copy of the beginning of {original.shown}, which is counted once."


def _begins_with(original: CardFile, log: CardFile, prober: Prober) -> bool:
    """Equal readings at another time on the same kind of clock are a pack that stood still."""
    own = log.probe
    other = original.probe
    if own.dated == other.dated and abs((own.first_s or 0.0) - (other.first_s or 0.0)) >= SAME_START_S:
        return False
    if own.readings == other.readings:
        return own.fingerprint == other.fingerprint
    return (
        own.readings >= FIRST_READINGS and prober.fingerprint(original.path, own.readings) == own.fingerprint
    )


def _derived(logs: Sequence[CardFile]) -> Iterator[tuple[CardFile, str]]:
    """A team's parser leaves decoded tables, and the lines that it skipped, under names like the log's."""
    sources = [log for log in logs if not log.probe.is_table]
    by_extremes = {log.probe.extremes: log for log in sources if log.probe.voltages}
    by_stem = defaultdict(list)
    for source in sources:
        by_stem[Path(source.plain_name).stem].append(source)
    for log in logs:
        probe = log.probe
        same = by_extremes.get(probe.extremes) if probe.is_table else None
        if same and abs(same.probe.duration_s - probe.duration_s) < SAME_SPAN_S:
            yield log, f"it is a decoded table of {same.shown}, which is counted once."
        elif probe.is_table or not probe.voltages:
            namesakes = [
                each for stem in _stems(log) for each in by_stem.get(stem, ()) if each.shape != log.shape
            ]
            if origin := _source_of(log, namesakes):
                yield log, f"by its name and its times it was made from {origin.shown}."
            elif not probe.voltages and any(_has_added_ending(log, each) for each in namesakes):
                yield log, "it has no cell voltage, and is named as a parser names what it makes from a log."


def _has_added_ending(file: CardFile, log: CardFile) -> bool:
    """As LOGS0.skipped.txt has, beside LOGS0.TXT. Its own log may no longer be on the card."""
    return Path(file.plain_name).stem.startswith(f"{Path(log.plain_name).stem}.")


def _source_of(log: CardFile, namesakes: Sequence[CardFile]) -> CardFile | None:
    """Where every power-on has a LOGS0, the folder's name tells which one."""
    own = log.probe
    covering = [
        each
        for each in namesakes
        if (each.probe.first_s or 0.0) - SAME_SPAN_S <= (own.first_s or 0.0) <= own.last_s
        and own.last_s <= each.probe.last_s + SAME_SPAN_S
        and (each.folder.name == log.folder.name or len(namesakes) == 1)
    ]
    return covering[0] if covering else None
