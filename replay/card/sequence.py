"""The sessions one after another: each is replayed from the state before it, or kept as it was."""

import json
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from replay.card.carried import MemoryStore
from replay.card.journal import KEPT_STATES, Journal, Replayed
from replay.card.late_files import LateFiles
from replay.card.listing import reason_in
from replay.card.probe import Prober, is_j1939
from replay.card.rows import Row, empty_row, replayed_row
from replay.card.second_process import SecondProcess
from replay.card.sessions import Card, Session
from replay.files.draft import Draft
from replay.report.page import SCRIPT_NAME
from replay.run import evidence_file
from replay.run.destinations import has_sinks
from replay.run.outputs import ALWAYS_WRITTEN, CSV_FILES, earlier_run_files, replay_draft
from replay.run.runner import InFolder, NoBatteryDataError, Options, replay
from replay.run.solving import FolderSolver
from replay.run.source import Opened, Survey
from stream.config.pack import Pack
from stream.errors import InputError
from stream.estimators.registry import ESTIMATORS
from stream.learning.ledger import Declaration, Declared
from stream.names import file_name
from stream.storage.snapshot import Snapshot
from stream.storage.state import StateStore

FRAMES_BETWEEN_STATES = 500_000  # saving one takes a tenth as long as replaying a short session
NO_VALID_VOLTAGE = "it holds no usable cell voltage: all are invalid, or are the BMS's start-up values."
MOST_UNPLACED = 16  # sessions
MOST_UNPLACED_BYTES = 48e6


class Unplaced(NamedTuple):
    """A replayed session. It counts as done only once its files are in place."""

    session: Session
    row: int
    files: LateFiles
    state: Snapshot | None  # that it left for the next session


class Sequencer:
    def __init__(
        self,
        folder: Path,
        card: Card,
        pack: Pack,
        out: Path,
        options: Options,
        journal: Journal,
        prober: Prober,
        process: SecondProcess,
    ) -> None:
        self.errors: list[str] = []  # one for each session that failed
        self.kept = 0
        self._folder = folder
        self._card = card
        self._pack = pack
        self._out = out
        self._options = options
        self._journal = journal
        self._prober = prober
        self._process = process
        self._rows: list[Row] = []
        self._unplaced: deque[Unplaced] = deque()
        self._solver = FolderSolver(pack)
        self._store = StateStore(pack) if pack.settings.state_dir else MemoryStore(pack)
        self._earlier = dict(journal.sessions)
        self._state_keys: list[str] = []  # of the sessions so far that left a state
        self._state_is_loaded = True  # false after a session that was kept
        self._unsaved: tuple[str, Snapshot] | None = None  # the latest state, with its session's key
        self._unsaved_frames = 0
        self._last_sessions = [each for each in card.sessions if each.has_voltages][-KEPT_STATES:]
        # What is published or watched must be played, and a user's estimator may have changed unseen.
        is_built_in = isinstance(ESTIMATORS.get(pack.settings.estimator), str)
        self._may_keep = is_built_in and not (options.speed or has_sinks(pack))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def check(self, inputs: Sequence[Path]) -> None:
        """Raise InputError if a file that must be kept is in the way of a session's."""
        # Each session is checked only against the inputs in its own folder, as a card may have thousands.
        by_identity = {_identity(path): path for path in inputs}
        for session in self._card.sessions:
            if session.has_voltages and self._earlier_summary(session) is None:
                folder = self._out_of(session.name)
                own = [by_identity[each] for each in map(_identity, folder.glob("*")) if each in by_identity]
                replay_draft(folder, self._options.csv, own).check()

    def replay(
        self,
        showing: Callable[[Options], AbstractContextManager[Options]],
        on_progress: Callable[[float], None],
    ) -> list[Row]:
        self._withdraw_shorter_logs()
        frames = [session.frames for session in self._card.sessions]
        all_frames = max(sum(frames), 1)
        done_frames = 0
        rows = self._rows
        has_baseline = False
        try:
            for session, own_frames in zip(self._card.sessions, frames, strict=True):

                def follow(share: float, before: int = done_frames, own: int = own_frames) -> None:
                    on_progress((before + share * own) / all_frames)

                baseline = self._options.baseline and not has_baseline
                options = replace(self._options, baseline=baseline, on_progress=follow)
                rows.append(self._kept_row(session) or self._new_row(session, options, showing))
                has_baseline = has_baseline or rows[-1].folder is not None
                done_frames += own_frames
                self._place_written()
                follow(1.0)
            self._place_all()
            self._save_state()
            self._journal.keep_states(self._state_keys)
            self._remove_superseded(rows)
        finally:
            self._process.stop()
            for unplaced in self._unplaced:
                unplaced.files.drop()
            self._save_state()
            self._journal.save()
        return rows

    def _out_of(self, name: str) -> Path:
        return self._out / file_name(name)

    def _key(self, session: Session) -> str:
        return self._journal.key(session, [self._options.csv, self._options.baseline])

    def _run_name(self, session: Session) -> str:
        return f"{self._pack.settings.run} {session.name}" if self._pack.settings.run else session.name

    def _whole_path(self, shown: str) -> str:
        return str(self._folder.resolve() / shown)

    def _earlier_summary(self, session: Session) -> dict[str, Any] | None:
        """Of an earlier replay of these very logs with these settings, if its files are all there."""
        folder = self._out_of(session.name)
        names = [*ALWAYS_WRITTEN, *(CSV_FILES if self._options.csv else ())]
        summary = _summary_with_key(folder, self._key(session)) if self._may_keep else None
        return summary if summary and all((folder / name).is_file() for name in names) else None

    def _kept_row(self, session: Session) -> Row | None:
        earlier = self._earlier.get(session.name)
        if earlier and earlier.lack and earlier.key == self._key(session):
            return empty_row(session, self._run_name(session), earlier.lack)
        summary = self._earlier_summary(session)
        if summary is None:
            return None
        self._place_all()
        if not (summary["implausible"] or self._take_evidence(session, summary)):
            return None
        self.kept += 1
        self._note(session)
        return replayed_row(session, self._out_of(session.name), summary)

    def _take_evidence(self, session: Session, summary: dict[str, Any]) -> bool:
        """Let later sessions build on a kept one. False if they cannot, so that it must be replayed."""
        path = self._out_of(session.name) / evidence_file.NAME
        try:
            stored = evidence_file.read_evidence(path, len(summary["final_cells"]["soc"]))
        except ValueError:
            return False
        if not isinstance(self._store, MemoryStore):
            return self._store.knows(stored.evidence.key)
        self._store.add_records([stored.evidence])
        self._store.declare(stored.declarations)
        self._state_keys.append(self._key(session))
        self._state_is_loaded = False
        return True

    def _new_row(
        self,
        session: Session,
        options: Options,
        showing: Callable[[Options], AbstractContextManager[Options]],
    ) -> Row:
        name = self._run_name(session)
        first = session.files[0]
        if not session.has_voltages:
            if first.probe.opens and first.probe.problem:
                self.errors.append(f"{first.path}: {first.probe.problem}")
            self._note(session)
            return empty_row(session, name, session.lack)
        try:
            with showing(options) as shown:
                summary = self._play(session, shown)
        except NoBatteryDataError:
            self._note(session, NO_VALID_VOLTAGE)
            return empty_row(session, name, NO_VALID_VOLTAGE)
        except InputError as error:
            return self._failed_row(session, error)
        return replayed_row(session, self._out_of(session.name), summary)

    def _failed_row(self, session: Session, error: InputError) -> Row:
        self.errors.append(str(error))
        reason = reason_in(error, session.files[0].path)
        return empty_row(session, self._run_name(session), f"it could not be replayed: {reason}")

    def _play(self, session: Session, options: Options) -> dict[str, Any]:
        store = self._store
        if isinstance(store, MemoryStore) and not self._state_is_loaded:
            # Without that state, as for a log that was added between others, the ledger gives the priors.
            store.latest = self._journal.load_state(self._state_keys[-1])
            self._state_is_loaded = True
        store.events.clear()
        first = session.first
        decoder = None if first.is_table else self._prober.frame_decoder()
        opened = Opened(
            [file.log or self._prober.open(file.path) for file in session.files],
            decoder,
            Survey(first.fingerprint, first.duration_s) if len(session.files) == 1 else None,
            senders_known=decoder is not None and not is_j1939(decoder),
        )
        pack = replace(
            self._pack, settings=self._pack.settings.model_copy(update={"run": self._run_name(session)})
        )
        files = LateFiles(self._process)
        in_folder = InFolder(
            opened, store, self._solver, f"../{SCRIPT_NAME}", self._key(session), files.writing
        )
        self._unplaced.append(Unplaced(session, len(self._rows), files, None))
        try:
            summary = replay(session.logs, pack, self._out_of(session.name), options, in_folder)
        except InputError:
            self._unplaced.pop()
            raise
        finally:
            for log in opened.logs:
                log.free_memory()
        if isinstance(store, MemoryStore) and not summary["implausible"]:
            self._unplaced[-1] = self._unplaced[-1]._replace(state=store.latest)
        return summary

    def _place_written(self) -> None:
        """Wait for the second process only as far as it has fallen too far behind."""
        unplaced = self._unplaced
        while unplaced and (
            unplaced[0].files.is_written
            or len(unplaced) > MOST_UNPLACED
            or sum(each.files.held_bytes for each in unplaced) > MOST_UNPLACED_BYTES
        ):
            self._place_next()

    def _place_all(self) -> None:
        while self._unplaced:
            self._place_next()

    def _place_next(self) -> None:
        session, row, files, state = self._unplaced[0]
        try:
            files.place()
        except InputError as error:  # the user has saved a file in its way meanwhile
            self._rows[row] = self._failed_row(session, error)
        else:
            self._note(session)
            if state is not None:
                self._hand_on(session, state)
        self._unplaced.popleft()

    def _hand_on(self, session: Session, state: Snapshot) -> None:
        """Let a later replay of the folder go on from this session's state."""
        self._state_keys.append(self._key(session))
        self._unsaved = (self._key(session), state)
        self._unsaved_frames += session.frames
        if self._unsaved_frames >= FRAMES_BETWEEN_STATES or session in self._last_sessions:
            self._save_state()

    def _save_state(self) -> None:
        if self._unsaved_frames and self._unsaved is not None:
            self._journal.save_state(*self._unsaved)
        self._unsaved_frames = 0

    def _note(self, session: Session, lack: str = "") -> None:
        self._journal.sessions[session.name] = Replayed(
            key=self._key(session),
            first_log=self._whole_path(session.files[0].shown),
            beginning=session.first.beginning,
            readings=session.readings,
            lack=lack,
        )

    def _withdraw_shorter_logs(self) -> None:
        """A state folder has learned from a log that has since grown, and would count its beginning twice."""
        if isinstance(self._store, MemoryStore):
            return
        readings = {session.first.beginning: session.readings for session in self._card.sessions}
        for name, earlier in self._earlier.items():
            folder = self._out_of(name)
            if readings.get(earlier.beginning, 0) > earlier.readings and _summary_with_key(
                folder, earlier.key
            ):
                ledger = self._store.ledger()
                with suppress(ValueError):
                    evidence = evidence_file.read_evidence(folder / evidence_file.NAME, ledger.cells).evidence
                    left_out = Declaration(Declared.LEFT_OUT, evidence.key, name, records=len(ledger.records))
                    self._store.declare([*ledger.declarations, left_out])

    def _remove_superseded(self, rows: Sequence[Row]) -> None:
        """Remove an earlier run's files if its log is now read under another name, or not at all."""
        shown = [log for row in rows for log in row.logs] + [each.shown for each in self._card.passed_over]
        logs = set(map(self._whole_path, shown))
        written = {row.folder.name.casefold() for row in rows if row.folder}
        for name, earlier in self._earlier.items():
            folder = self._out_of(name)
            is_superseded = earlier.first_log in logs and folder.name.casefold() not in written
            if is_superseded and _summary_with_key(folder, earlier.key):
                inputs = [Path(log) for log in logs]
                with Draft(folder, {}, inputs, stale=earlier_run_files(folder, inputs)):
                    pass
                with suppress(OSError):
                    folder.rmdir()


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def _summary_with_key(folder: Path, key: str) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
        if summary["replay_key"] == key:
            return summary
    return None
