"""A folder's sessions, replayed in order with the state carried between them, and then summed up."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path

from replay.card import rows
from replay.card.archives import Unpacker
from replay.card.journal import Journal
from replay.card.late_files import write_recorded
from replay.card.listing import PassedOver, list_folder
from replay.card.overview import Overview, describe_card
from replay.card.probe import Prober
from replay.card.rows import Row
from replay.card.second_process import SecondProcess
from replay.card.sequence import Sequencer
from replay.card.sessions import Card, find_sessions
from replay.files import kinds
from replay.files.draft import Draft
from replay.history.command import Written, history_draft, write_history
from replay.report import page
from replay.report.index import write_index
from replay.run.outputs import earlier_run_files, input_paths
from replay.run.runner import Options
from stream.config.pack import Pack
from stream.errors import InputError

INDEX_NAME = "index.html"
READING_SHARE = 0.2  # of the progress, for finding the sessions
LISTED_ERRORS = 3
LEAST_NEW_LOGS = 16  # for a second process: fewer are replayed before it has started


@dataclass(frozen=True)
class Replayed:
    index: Path
    rows: Sequence[Row]
    kept: int  # how many of them an earlier replay had written
    passed_over: Sequence[PassedOver]
    overview: Overview
    history: Written | None  # None if no session has battery data
    errors: Sequence[str]  # one for each session that failed

    @property
    def undelivered(self) -> list[str]:
        return [line for row in self.rows for line in row.summary.get("undelivered", ())]

    def raise_if_failed(self) -> None:
        if errors := list(dict.fromkeys(error.replace("\n", " ") for error in self.errors)):
            ending = f"{len(self.errors)} of {len(self.rows)} runs could not be replayed. See {self.index}."
            raise InputError("\n".join([*errors[:LISTED_ERRORS], ending]))


def replay_folder(
    folder: Path,
    pack: Pack,
    out: Path,
    options: Options,
    showing: Callable[[Options], AbstractContextManager[Options]] = nullcontext,
) -> Replayed:
    """`folder` may be an archive. `showing` is opened around each run, and may add to its options.

    A session that fails does not stop the others. `options.on_progress` follows the whole folder.
    """
    if options.start_s is not None:
        raise InputError("--start places one run, and this is a folder of them. Leave it out.")
    on_progress = options.on_progress or (lambda _: None)
    with ExitStack() as cleanup:
        unpacker = Unpacker(cleanup)
        journal = Journal(out, pack)
        prober = Prober(pack)
        listing = list_folder(folder, unpacker.unpack)
        process = cleanup.enter_context(SecondProcess(write_recorded))
        # A state folder may learn from a run only once its files are in place.
        if len(listing.files) - len(journal.probes) >= LEAST_NEW_LOGS and not pack.settings.state_dir:
            process.start()
        card = find_sessions(
            folder, listing, pack, prober, journal.probes, lambda share: on_progress(READING_SHARE * share)
        )
        inputs = input_paths([folder, *(log for session in card.sessions for log in session.logs)], pack)
        sequencer = cleanup.enter_context(
            Sequencer(folder, card, pack, out, options, journal, prober, process)
        )
        # Every check comes first, so that no refusal follows a long wait.
        overview_files = Draft(out, {INDEX_NAME: kinds.PAGE, rows.NAME: kinds.RUNS_CSV}, inputs)
        overview_files.check()
        history_draft(out / "history.html", inputs)[0].check()
        sequencer.check(inputs)
        with Draft(out, {page.SCRIPT_NAME: page.SCRIPT}, inputs) as draft:
            page.write_script(draft.path)

        done = sequencer.replay(showing, lambda share: on_progress(1 - (1 - READING_SHARE) * (1 - share)))
        history = _write_history(done, pack, out, inputs)
        overview = describe_card(done, history.health if history else None)
        with overview_files as draft, draft.writing():
            rows.write_rows(draft.path / rows.NAME, done)
            write_index(
                draft.path / INDEX_NAME, folder.resolve().name, pack, done, overview, card.passed_over
            )
        errors = [*map(unpacker.with_origins, sequencer.errors)] or _nothing_decoded(folder, card, pack)
    return Replayed(out / INDEX_NAME, done, sequencer.kept, card.passed_over, overview, history, errors)


def _write_history(done: Sequence[Row], pack: Pack, out: Path, inputs: Sequence[Path]) -> Written | None:
    folders = [row.folder for row in done if row.folder]
    if not folders:
        return None
    # A single run's files at the top of `out` would hide these runs from `history`.
    with Draft(out, {}, inputs, stale=earlier_run_files(out, inputs)):
        pass
    return write_history(folders, out / "history.html", pack, script=page.SCRIPT_NAME)


def _nothing_decoded(folder: Path, card: Card, pack: Pack) -> list[str]:
    """Sessions without battery data are usual. A whole folder without one of its signals is a mistake."""
    if any(session.readings for session in card.sessions):
        return []
    error = (
        f"{folder}: there are no battery frames: no log here carries any of the [signals] in {pack.path}. "
        "Check that the logs are of the battery's bus and of this car's DBC."
    )
    return [error] * len(card.sessions)
