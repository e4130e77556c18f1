"""A command's files: checked first, written out of sight, and then put in place together.

A draft is a hidden folder inside the output folder, so that putting a file in place is only a rename:

    .unfinished-XXXXXXXX/
        lock        held for as long as the command runs
        new/        the files being written
        earlier/    the files being replaced; renamed to replaced/ once all are in it

No new file moves in before every earlier one has moved out, so the folder never holds files of two runs.
"""

import filecmp
import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Self

from replay.files.kinds import FileKind
from replay.files.locks import holding, is_held, taking_turns
from stream.errors import InputError, PacklensError

PREFIX = ".unfinished-"
LOCK, NEW, EARLIER, REPLACED = "lock", "new", "earlier", "replaced"
BACKUP_NAME_CHARACTERS = 60  # of four bytes at most, which leaves room for the ending within 255
# All that a draft can hold. Those of version 1.0.0 held a replay's files directly.
_DRAFT_ENTRIES = {
    *(LOCK, NEW, EARLIER, REPLACED),
    *("cells.parquet", "pack.parquet", "cells.csv", "pack.csv"),
    *("events.jsonl", "summary.json", "report.html"),
}


class Draft:
    """Write files into `path`. They move to `folder` if the `with` block ends without an error.

    `files` names all that may be written, each with its kind. Entering refuses to go on if one of them
    would replace an input, or a file that is not of its kind.
    `stale` names an earlier run's files. Each is removed if it is of its kind and is not an input.
    """

    def __init__(
        self,
        folder: Path,
        files: Mapping[str, FileKind],
        inputs: Iterable[Path] = (),
        stale: Mapping[str, FileKind] | None = None,
    ) -> None:
        self.folder = folder
        self.notes: list[str] = []  # for the user, once the files are in place
        self._files = files
        self._inputs = list(inputs)
        self._stale = stale or {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            try:
                _make_folder(self.folder, stack)
                with taking_turns(self.folder):
                    _clear_abandoned(self.folder)
                    self.check()
                    self._root = Path(tempfile.mkdtemp(prefix=PREFIX, dir=self.folder))
                    stack.callback(_clear, self._root)
                    stack.enter_context(holding(self._root / LOCK))
                self.path = self._root / NEW
                self.path.mkdir()
            except OSError as error:
                raise _unusable(self.folder, error) from error
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if failure is None:
                with self.writing(), taking_turns(self.folder):
                    self.check()  # again, since the user may have saved a file meanwhile
                    _rename_all(self._renames())

    def check(self) -> None:
        """Raise InputError if something that must be kept is in the way. This changes nothing."""
        for name, kind in self._files.items():
            path = self.folder / name
            try:
                reasons = self._reasons_to_keep(path, kind)
            except FileNotFoundError:
                continue
            except OSError as error:
                raise _unusable(path, error) from error
            if reasons:
                raise InputError(
                    f"{path}: this command would overwrite it, but it is {' and '.join(reasons)}. "
                    "Move it, or give another --out."
                )

    def writing(self) -> AbstractContextManager[None]:
        return writing_to(self.folder)

    def _reasons_to_keep(self, path: Path, kind: FileKind) -> list[str]:
        status = path.lstat()
        reasons = []
        if same := next((given for given in self._inputs if same_file(path, given)), None):
            reasons.append("one of the inputs" + ("" if same == path else f" ({same})"))
        if stat.S_ISLNK(status.st_mode):
            reasons.append("a link")
        elif not stat.S_ISREG(status.st_mode) or (status.st_size and not kind.matches(path)):
            reasons.append(f"not {kind.description}")
        return reasons

    def _is_stale(self, path: Path, kind: FileKind) -> bool:
        try:
            return not self._reasons_to_keep(path, kind) and kind.matches(path)
        except OSError:
            return False

    def _renames(self) -> list[tuple[Path, Path]]:
        """List the renames, in order, that put the new files in place."""
        earlier = self._root / EARLIER
        earlier.mkdir()
        written = sorted(path.name for path in self.path.iterdir())
        moving_out = []
        for name in written:
            kind = self._files[name]  # a file that was not declared has not been checked
            path = self.folder / name
            if not path.exists():
                continue
            if kind.editable and path.stat().st_size and not filecmp.cmp(path, self.path / name, False):
                backup = _backup_path(path)
                self.notes.append(f"The earlier {name} is kept as {backup}.")
                moving_out.append((path, backup))
            else:
                moving_out.append((path, earlier / name))
        for name, kind in self._stale.items():
            if name not in written and self._is_stale(self.folder / name, kind):
                moving_out.append((self.folder / name, earlier / name))
        moving_in = [(self.path / name, self.folder / name) for name in written]
        return [*moving_out, (earlier, self._root / REPLACED), *moving_in]


def same_file(one: Path, other: Path) -> bool:
    """Whether two paths lead to one file: through a link, or in another case where case is ignored."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Explain any OSError in the block as a failure to write the outputs."""
    try:
        yield
    except OSError as error:
        raise write_failure(folder, error) from error


def write_failure(folder: Path, error: OSError) -> PacklensError:
    return PacklensError(
        f"{_outside_drafts(folder)}: the outputs could not be written ({_cause(error)}). Free some space, "
        "close any program that has them open, or give another --out."
    )


def _unusable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{_outside_drafts(path)}: the outputs cannot be written here ({_cause(error)}). Give another --out."
    )


def _cause(error: OSError) -> str:
    """Arrow's own text would name the draft's file."""
    return os.strerror(error.errno) if error.errno else str(error)


def _outside_drafts(folder: Path) -> Path:
    """Name a folder as the user knows it. A draft may lie inside another."""
    while folder.name == NEW and folder.parent.name.startswith(PREFIX):
        folder = folder.parent.parent
    return folder


def _backup_path(path: Path) -> Path:
    paths = (path.with_name(f"{path.name[:BACKUP_NAME_CHARACTERS]}.{number}.bak") for number in count(1))
    return next(backup for backup in paths if not os.path.lexists(backup))


def _make_folder(folder: Path, cleanup: ExitStack) -> None:
    """Make a folder and its parents. `cleanup` removes those that were made and are still empty."""
    missing = list(takewhile(lambda path: not os.path.lexists(path), [folder, *folder.parents]))
    for path in reversed(missing):
        cleanup.callback(_remove_if_empty, path)
    folder.mkdir(parents=True, exist_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _rename_all(renames: list[tuple[Path, Path]]) -> None:
    """Do every rename or none."""
    with ExitStack() as undo:
        for source, target in renames:
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()


def _clear_abandoned(folder: Path) -> None:
    for root in folder.glob(PREFIX + "*"):
        with suppress(OSError):
            is_draft = not root.is_symlink() and {path.name for path in root.iterdir()} <= _DRAFT_ENTRIES
            if is_draft and not is_held(root / LOCK):
                _clear(root)


def _clear(root: Path) -> None:
    """Remove a draft. If its renames were cut short, first make the folder hold one whole run again."""
    rest_of_run = root / (NEW if (root / REPLACED).exists() else EARLIER)
    with suppress(OSError):  # the draft then stays, and the next command tries again
        for path in list(rest_of_run.glob("*")):
            if not os.path.lexists(root.parent / path.name):
                path.rename(root.parent / path.name)
        shutil.rmtree(root)
