"""Every file in and below a folder: either it may be a log, or there is a reason why not."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from replay.files import kinds
from replay.files.draft import PREFIX
from replay.report.page import SCRIPT, SCRIPT_NAME
from replay.run.outputs import CSV_FILES, EXPORT_FILES, RUN_FILES, TRUTH_NAME
from stream.errors import InputError

JOURNAL_FOLDER = ".packlens"
OWN_OUTPUT = "packlens wrote it."
_SYSTEM_NAMES = {"system volume information", "$recycle.bin", "__macosx", "thumbs.db", "desktop.ini"}
_NOT_LOGS = {
    *(".dbc", ".toml", ".ini", ".bak", ".tmp", ".state", ".json", ".jsonl", ".py", ".js"),
    *(".md", ".html", ".pdf", ".docx", ".pptx", ".png", ".jpg", ".jpeg", ".heic", ".mp4", ".mov"),
}
# Outputs may lie among the logs. A file is one only if its content is of that kind too.
_OUTPUTS = {
    **RUN_FILES,
    **CSV_FILES,
    **EXPORT_FILES,
    TRUTH_NAME: kinds.DEMO_TRUTH,
    SCRIPT_NAME: SCRIPT,
    "index.html": kinds.PAGE,
    "runs.csv": kinds.RUNS_CSV,
    "history.html": kinds.PAGE,
    "history.csv": kinds.HISTORY_CSV,
    "history.parquet": kinds.HISTORY_TABLE,
    "health.json": kinds.HEALTH,
}


class Entry(NamedTuple):
    path: Path
    shown: str  # its path within the card, which leads through any archive that it was in


class PassedOver(NamedTuple):
    shown: str
    reason: str  # one or more sentences, which begin in lower case


@dataclass
class Listing:
    files: list[Entry] = field(default_factory=list)  # in natural order
    passed_over: list[PassedOver] = field(default_factory=list)


def list_folder(folder: Path, unpack: Callable[[Path], Path | None] = lambda _: None) -> Listing:
    """`unpack` gives a folder with the contents of an archive of several files, or None for other files."""
    listing = Listing()
    entered: set[Path] = set()  # a link may lead back to a folder above it
    waiting = _entries(Entry((unpack(folder) if folder.is_file() else None) or folder, ""), listing, entered)
    while waiting:
        entry = waiting.pop()
        try:
            inner = entry.path if os.path.isdir(entry.path) else unpack(entry.path)  # noqa: PTH112 (Path raises)
            if inner is None:
                listing.files.append(entry)
            else:
                waiting += _entries(Entry(inner, entry.shown), listing, entered)
        except InputError as error:
            listing.passed_over.append(PassedOver(entry.shown, reason_in(error, entry.path)))
    return listing


def log_files(folder: Path) -> list[Path]:
    """The files in and below a folder that may be logs, in natural order."""
    return [entry.path for entry in list_folder(folder).files]


def natural_order(path: Path) -> list[Any]:
    """Sort names as people do: run9 before run10."""
    parts = re.split(r"([0-9]+)", path.name)
    return [int(part) if place % 2 else part.casefold() for place, part in enumerate(parts)]


def reason_in(error: InputError, path: Path) -> str:
    """An error's message, without the name of the file that it is about."""
    return str(error).removeprefix(str(path)).lstrip(":, ")


def _entries(folder: Entry, listing: Listing, entered: set[Path]) -> list[Entry]:
    """What may be a log or hold one, last first. The rest goes into the listing, with its reason."""
    if folder.path.resolve() in entered:
        listing.passed_over.append(
            PassedOver(folder.shown, "it is a folder that is read under another name.")
        )
        return []
    entered.add(folder.path.resolve())
    try:
        paths = sorted(folder.path.iterdir(), key=lambda path: (natural_order(path), path.name))
    except OSError as error:
        raise InputError(
            f"{folder.path}: this folder cannot be read ({error.strerror}). Check its name and permissions."
        ) from error
    entries = []
    for path in paths:
        shown = f"{folder.shown}/{path.name}" if folder.shown else path.name
        if reason := _why_no_log(path):
            listing.passed_over.append(PassedOver(shown, reason))
        else:
            entries.append(Entry(path, shown))
    return entries[::-1]


def _is_output(path: Path) -> bool:
    with suppress(OSError):
        return path.name in _OUTPUTS and path.is_file() and _OUTPUTS[path.name].matches(path)
    return False


def _why_no_log(path: Path) -> str | None:
    name = path.name
    if name == JOURNAL_FOLDER or name.startswith(PREFIX) or _is_output(path):
        return OWN_OUTPUT
    if name.startswith(".") or name.casefold() in _SYSTEM_NAMES:
        return "it is hidden, or belongs to the file system."
    if path.suffix.lower() in _NOT_LOGS and not os.path.isdir(path):  # noqa: PTH112 (Path raises)
        return "no log has a name with this ending."
    return None
