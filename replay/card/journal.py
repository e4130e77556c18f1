"""What a folder's replay keeps in its output folder, so that the next one does only the new work.

    .packlens/
        journal.json    each log's probe, and each session's key
        KEY.state       the filter's state after one of the last sessions

All of it can be worked out again, so a part that is missing, damaged or unwritable costs only time.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from replay.card.listing import JOURNAL_FOLDER
from replay.card.probe import Probe, content_digest
from replay.card.sessions import Session
from replay.run.outputs import input_paths
from stream.config.pack import Pack
from stream.storage.snapshot import Snapshot

KEPT_STATES = 2  # the last log may grow, and then starts from the state before it


@dataclass(frozen=True)
class Replayed:
    """A session of an earlier replay."""

    key: str
    first_log: str  # its whole path
    beginning: str  # the fingerprint of its first readings
    readings: int
    lack: str  # why its replay found no data, if so


class Journal:
    def __init__(self, out: Path, pack: Pack) -> None:
        self._folder = out / JOURNAL_FOLDER
        self._settings = _digest([_code_digest(), pack.settings.model_dump_json(), _files_digest(pack)])
        self._saved: list[str] = []
        self.probes: dict[str, Probe] = {}  # by the file's digest
        self.sessions: dict[str, Replayed] = {}  # by name
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            stored = json.loads((self._folder / "journal.json").read_bytes())
            self.sessions = {name: Replayed(**values) for name, values in stored["sessions"].items()}
            if stored["settings"] == self._settings:
                self.probes = {digest: Probe(**values) for digest, values in stored["probes"].items()}

    def key(self, session: Session, options: Sequence[object]) -> str:
        """A digest of all that a session's files follow from, apart from the sessions before it."""
        logs = [(file.path.name, file.digest) for file in session.files]
        return _digest([self._settings, session.name, logs, options])

    def save(self) -> None:
        content = {
            "settings": self._settings,
            "probes": {digest: vars(probe) for digest, probe in self.probes.items()},
            "sessions": {name: asdict(session) for name, session in self.sessions.items()},
        }
        self._write("journal.json", json.dumps(content).encode())

    def load_state(self, key: str) -> Snapshot | None:
        with suppress(OSError, ValueError):
            return Snapshot.from_bytes((self._folder / f"{key}.state").read_bytes())
        return None

    def save_state(self, key: str, state: Snapshot) -> None:
        self._write(f"{key}.state", state.to_bytes())
        self._saved.append(key)
        if len(self._saved) > KEPT_STATES:
            with suppress(OSError):
                (self._folder / f"{self._saved.pop(0)}.state").unlink()

    def keep_states(self, keys: Sequence[str]) -> None:
        """Remove all but those after the last of these sessions."""
        for path in self._folder.glob("*.state"):
            if path.stem not in keys[-KEPT_STATES:]:
                with suppress(OSError):
                    path.unlink()

    def _write(self, name: str, content: bytes) -> None:
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            unfinished = self._folder / "unfinished.tmp"
            unfinished.write_bytes(content)
            unfinished.replace(self._folder / name)


def _digest(values: Iterable[Any]) -> str:
    return hashlib.sha256(json.dumps(list(values)).encode()).hexdigest()[:32]


def _files_digest(pack: Pack) -> str:
    """Of the pack file and all that it names: DBCs, the cell file and tables of codes."""
    return _digest([pack.cell.model_dump_json(), *map(content_digest, input_paths([], pack))])


@cache
def _code_digest() -> str:
    """Installs from git share a version's number, so the source itself says whether packlens has changed."""
    root = Path(__file__).parents[2]
    paths = sorted(path for package in ("stream", "replay") for path in (root / package).rglob("*.*"))
    sources = [path for path in paths if path.suffix in (".py", ".html", ".js", ".css")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
