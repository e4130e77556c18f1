"""Which sessions a folder of logs holds, and in what order."""

import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path, PurePosixPath

from replay.card.archives import without_archive_ending
from replay.card.leftovers import CardFile, find_leftovers
from replay.card.listing import OWN_OUTPUT, Entry, Listing, PassedOver, list_folder
from replay.card.probe import Probe, Prober, content_digest
from replay.files.draft import same_file
from replay.run.outputs import input_paths
from replay.run.source import log_name
from replay.run.threads import side_by_side
from stream.config.pack import Pack
from stream.errors import InputError
from stream.learning.naming import counted
from stream.names import file_name
from stream.sampling.timeline import LONGEST_SILENCE_S, MICROSECONDS, REORDER_US

REORDER_S = REORDER_US / MICROSECONDS
NEW_FILE_S = 2.0  # a logger needs less than this to begin its next file
LONGEST_BOOT_S = 60.0  # a counter that starts later than this did not start with the log
BOOT_SHARE = 0.25  # of a young counter's reading: a longer gap may as well be a new power-on
LISTED_REASONS = 8
LISTED_NAMES = 3


@dataclass(frozen=True)
class Session:
    """One power-on of the car, or one run of its recorder."""

    name: str
    files: Sequence[CardFile]

    @property
    def logs(self) -> list[Path]:
        return [file.path for file in self.files]

    @property
    def first(self) -> Probe:
        return self.files[0].probe

    @property
    def frames(self) -> int:
        return sum(file.probe.frames for file in self.files)

    @property
    def readings(self) -> int:
        return sum(file.probe.readings for file in self.files)

    @property
    def has_voltages(self) -> bool:
        return any(file.probe.voltages for file in self.files)

    @property
    def lack(self) -> str:
        """Why a session without voltages has none."""
        if self.frames and not self.first.problem:
            unit = "rows" if self.first.is_table else "frames"
            return f"none of its {unit} has a cell voltage."
        return self.first.problem or "it holds no frame that can be read."


@dataclass(frozen=True)
class Card:
    sessions: Sequence[Session]
    passed_over: Sequence[PassedOver]


@dataclass(frozen=True)
class Season:
    runs: dict[str, list[Path]]  # by name, in order
    passed_over: list[str]  # why each other file is not a run


def find_runs(folder: Path, pack: Pack) -> Season:
    """The logs of each session that has cell voltages, for a command that reads them itself."""
    card = find_sessions(folder, list_folder(folder), pack, Prober(pack), {})
    others = [PassedOver(each.files[0].shown, each.lack) for each in card.sessions if not each.has_voltages]
    return Season(
        {session.name: session.logs for session in card.sessions if session.has_voltages},
        [f"{folder / shown}: {reason}" for shown, reason in [*card.passed_over, *others]],
    )


def find_sessions(
    folder: Path,
    listing: Listing,
    pack: Pack,
    prober: Prober,
    probes: MutableMapping[str, Probe],
    on_progress: Callable[[float], None] = lambda _: None,
) -> Card:
    """Sessions go by their dates if all have dates, and else by name, with numbers compared as numbers.

    `probes` holds those that are known, by their files' digests. The new ones are added to it.
    """

    def read(entry: Entry) -> CardFile:
        digest = content_digest(path := entry.path)
        probe, log = (probes[digest], None) if digest and digest in probes else prober.probe(path)
        if digest and not probe.problem:
            probes[digest] = probe
        return CardFile(path, entry.shown, digest, probe, log)

    files = []
    for file in side_by_side(read, listing.files):
        files.append(file)
        on_progress(len(files) / len(listing.files))
    leftovers = find_leftovers(files, prober)
    passed_over = [PassedOver(file.shown, leftovers[file]) for file in files if file in leftovers]
    settings = input_paths([], pack)
    passed_over += [
        each
        for each in listing.passed_over
        if each.reason != OWN_OUTPUT and not any(same_file(folder / each.shown, path) for path in settings)
    ]
    groups = _grouped(_in_order([file for file in files if file not in leftovers]), pack)
    if not groups:
        raise _no_log(folder, list(dict.fromkeys([*passed_over, *listing.passed_over])))
    sessions_in = Counter(group[0].folder for group in groups)
    taken: set[str] = set()  # in lower case, as Windows and macOS compare folders' names
    sessions = []
    for group in groups:
        name = next(name for name in _names(group[0], sessions_in) if file_name(name).casefold() not in taken)
        taken.add(file_name(name).casefold())
        sessions.append(Session(name, group))
    return Card(sessions, passed_over)


def by_reason(passed_over: Sequence[PassedOver], most: int = LISTED_REASONS) -> Iterator[str]:
    """A line for each reason, with a few of its files; and at most `most` lines."""
    names: dict[str, list[str]] = {}
    for shown, reason in passed_over:
        names.setdefault(reason, []).append(shown)
    listed = sorted(names.items(), key=lambda each: -len(each[1]))[: most if len(names) <= most else most - 1]
    for reason, files in listed:
        yield f"{a_few(files)}: {textwrap.shorten(reason, 300, placeholder=' ...')}"
    if others := len(passed_over) - sum(len(files) for _, files in listed):
        yield f"{counted(others, 'more file')}."


def a_few(names: Sequence[str]) -> str:
    more = len(names) - LISTED_NAMES
    return ", ".join(names[:LISTED_NAMES]) + (f" and {more} more" if more > 0 else "")


def _no_log(folder: Path, passed_over: Sequence[PassedOver]) -> InputError:
    if not passed_over:
        return InputError(f"{folder}: this folder holds no log, and no other file. Name one that holds logs.")
    first = f"{folder}: this folder holds no log that can be read. Name one that does. This is what it holds:"
    return InputError("\n  ".join([first, *by_reason(passed_over)]))


def _in_order(files: Sequence[CardFile]) -> list[CardFile]:
    """A file without cell voltages need not have a date. It stays behind the one that it follows by name."""
    if not all(file.probe.dated for file in files if file.probe.voltages):
        return list(files)
    date_s = 0.0
    dates_s = {}
    for file in files:
        date_s = (file.probe.first_s or 0.0) if file.probe.dated else date_s
        dates_s[file] = date_s
    return sorted(files, key=dates_s.__getitem__)


def _grouped(files: Sequence[CardFile], pack: Pack) -> list[list[CardFile]]:
    groups: list[list[CardFile]] = []
    recorded: dict[str | None, list[CardFile]] = {}
    latest: list[CardFile] = []  # the last group with a clock: an empty file parts no session
    for file in files:
        run = file.probe.recorded_run
        if run in recorded:
            recorded[run].append(file)
        elif latest and _continues(file, latest, pack):
            latest.append(file)
        else:
            groups.append([file])
            latest = latest if file.probe.first_s is None else groups[-1]
            if run is not None:
                recorded[run] = groups[-1]
    return groups


def _continues(file: CardFile, group: Sequence[CardFile], pack: Pack) -> bool:
    """A logger that starts a new file keeps its clock. At a power-on, the clock restarts or jumps."""
    before = group[-1]
    own = file.probe
    earlier = before.probe
    if own.first_s is None or earlier.first_s is None or own.recorded_run or earlier.recorded_run:
        return False
    if (own.is_table, own.dated) != (earlier.is_table, earlier.dated):
        return False
    share_subfolder = file.folder == before.folder and bool(file.folder.parts)
    if own.is_table and pack.settings.log.time_step_s:  # its rows are counted, and have no clock to tell by
        return share_subfolder
    gap_s = own.first_s - earlier.last_s
    if own.first_s - (group[0].probe.first_s or 0.0) < REORDER_S or gap_s < -REORDER_S:
        return False
    if not own.dated and own.first_s < LONGEST_BOOT_S and gap_s > BOOT_SHARE * own.first_s:
        return False
    period_s = earlier.duration_s / max(earlier.frames - 1, 1)
    return gap_s <= (LONGEST_SILENCE_S if share_subfolder else NEW_FILE_S + period_s)


def _names(file: CardFile, sessions_in: Mapping[PurePosixPath, int]) -> Iterator[str]:
    """Names for a session, the best first. A subfolder that holds one session gives it its name."""
    above = [without_archive_ending(part) for part in file.folder.parts]
    if file.probe.recorded_run is not None:
        yield file.probe.recorded_run
    if above and sessions_in[file.folder] == 1:
        yield "-".join(above)
    yield "-".join([*above, log_name(file.path)])
    yield "-".join([*above, file.path.name])
    yield from ("-".join([*above, file.path.name, str(number)]) for number in count(2))
