"""What a folder's runs hand on to each other when there is no state folder."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NoReturn

from stream.blocks import State
from stream.config.pack import Pack
from stream.learning.evidence import Evidence
from stream.learning.ledger import Declaration, Ledger
from stream.storage.snapshot import Snapshot
from stream.storage.state import StateStore


class MemoryStore(StateStore):
    """The latest state and the ledger, without a file. Every run is new to it."""

    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self.latest: Snapshot | None = None
        self._records: dict[int, dict[str, Evidence]] = defaultdict(dict)  # by their cells, and by key
        self._declarations: tuple[Declaration, ...] = ()

    def load(self, fingerprint: str | None = None) -> Snapshot | None:
        return self.latest

    def knows(self, fingerprint: str) -> bool:
        return False

    def absorb(self, fingerprint: str, state: State, evidence: Sequence[Evidence] = ()) -> bool:
        self.latest = Snapshot(state)
        self.add_records(evidence)
        return True

    def ledger(self, cells: int | None = None) -> Ledger:
        cells = cells or self._pack.settings.series
        return Ledger(cells, tuple(self._records[cells].values()), self._declarations)

    def add_records(self, records: Sequence[Evidence]) -> None:
        for record in records:
            self._records[record.cells][record.key] = record

    def declare(self, declarations: Sequence[Declaration]) -> None:
        self._declarations = tuple(declarations)

    def set_baseline(self, state: State) -> None:
        """The latest state holds it, and no earlier run is replayed again."""

    def reject(self, reason: str) -> None:
        self.latest = None

    def transaction(self) -> NoReturn:
        raise TypeError("This store has no file. Override the method that asked for one.")
