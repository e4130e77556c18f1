"""Zip and tar archives of several logs, unpacked into a temporary folder."""

import os
import re
import shutil
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from replay.logs.delimited.compression import BROKEN_STREAM, ZIP_MARK, is_companion
from replay.logs.delimited.workbook import ZIPPED_MEMBERS
from stream.errors import InputError

DEEPEST = 3  # archives within archives
_TAR_NAME = re.compile(r".*\.(tar(\.\w+)?|tgz)", re.IGNORECASE)
_BROKEN = (*BROKEN_STREAM, tarfile.TarError, ValueError, RuntimeError)  # the last is for a password


class _Member(NamedTuple):
    name: str
    size: int
    modified_s: float
    open: Callable[[], Any]


class Unpacker:
    """Its folders last until `cleanup` is closed."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._origins: dict[Path, Path] = {}  # each folder's archive

    def unpack(self, path: Path) -> Path | None:
        """A folder with the archive's files. None for any other file, or a zip archive of one log."""
        if not is_archive(path):
            return None
        if self._depth(path) >= DEEPEST:
            raise InputError(f"{path}: this archive lies inside {DEEPEST} others. Unpack it first.")
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="packlens-")))
        self._origins[folder] = path
        try:
            for member in _members(path):
                if member.size > shutil.disk_usage(folder).free // 2:
                    raise InputError(f"{path}: there is no room to unpack this archive. Unpack it elsewhere.")
                _extract(member, folder)
        except _BROKEN as error:
            raise InputError(
                f"{path}: this archive is damaged, was cut short or has a password. Unpack it first."
            ) from error
        return folder

    def with_origins(self, text: str) -> str:
        """Name unpacked files by their archives, since the temporary folders mean nothing to the user."""
        for folder, archive in reversed(self._origins.items()):
            text = text.replace(str(folder), str(archive))
        return text

    def _depth(self, path: Path) -> int:
        around = next((self._origins[folder] for folder in path.parents if folder in self._origins), None)
        return 0 if around is None else 1 + self._depth(around)


def is_archive(path: Path) -> bool:
    """Whether a file is a tar archive, or a zip archive that is neither a workbook nor a single log."""
    with suppress(*_BROKEN):
        if not path.is_file():
            return False
        if _TAR_NAME.fullmatch(path.name):
            return True
        with path.open("rb") as file:
            if file.read(len(ZIP_MARK)) != ZIP_MARK:
                return False
            names = zipfile.ZipFile(file).namelist()
        logs = [name for name in names if not name.endswith("/") and not is_companion(name)]
        return len(logs) > 1 and not ZIPPED_MEMBERS.intersection(names)
    return False


def without_archive_ending(name: str) -> str:
    return re.sub(r"(?i)(?<=.)\.(zip|tgz|tar(\.\w+)?)$", "", name)


def _members(path: Path) -> Iterator[_Member]:
    """The regular files. Links and devices are no logs."""
    if _TAR_NAME.fullmatch(path.name):
        with tarfile.open(path) as tar:
            for info in tar:
                if info.isfile():
                    yield _Member(info.name, info.size, info.mtime, partial(tar.extractfile, info))
        return
    with zipfile.ZipFile(path) as archive:
        for each in archive.infolist():
            if not each.is_dir():
                modified_s = time.mktime((*each.date_time, 0, 0, -1))
                yield _Member(each.filename, each.file_size, modified_s, partial(archive.open, each))


def _extract(member: _Member, folder: Path) -> None:
    """Whatever its name says, the file stays inside the folder, and replaces no other."""
    parts = [part.replace(":", "_") for part in re.split(r"[/\\]", member.name) if part.strip(". ")]
    target = folder.joinpath(*parts or ["unnamed"])
    while target.exists():
        target = target.with_stem(f"{target.stem}_")
    target.parent.mkdir(parents=True, exist_ok=True)
    with member.open() as source, target.open("wb") as file:
        shutil.copyfileobj(source, file)
    os.utime(target, (member.modified_s, member.modified_s))  # it places a log without dates
