"""Carrying what was learned from one replayed run to the next."""

import hashlib
import json
from dataclasses import replace

from replay.run.solving import Solver
from replay.run.source import Run
from stream.errors import InputError
from stream.events import Kind
from stream.learning.evidence import Evidence
from stream.learning.ledger import Declaration, Declared, Ledger
from stream.learning.profile import Profile
from stream.storage.restoring import stored_group
from stream.storage.snapshot import Snapshot
from stream.storage.state import StateStore, inherited_record


class Learning:
    """One replayed run's dealings with the ledger, and with the stored state if there is one."""

    def __init__(
        self, run: Run, store: StateStore | None, baseline: bool, solver: Solver | None = None
    ) -> None:
        self._solver = solver or Solver(run.pack)
        self._run = run
        self._store = store
        self._baseline = baseline
        self._known = False  # to this estimator's state
        self._in_ledger = False
        self._key = ""
        self._new_records: list[Evidence] = []
        self._declarations: tuple[Declaration, ...] | None = None  # if they have changed
        self._earlier = Ledger(run.pipeline.layout.cells)
        self.profile_before: Profile | None = None  # of the runs before this one

    def start(self) -> None:
        """Start the run from the stored state. One that was replayed before starts where it did then."""
        run = self._run
        store = self._store
        if store is None:
            return
        keys = [run.survey.fingerprint, *([run.recording.session] if run.recording else [])]
        ledger = store.ledger(self._earlier.cells)
        if self._resume(store) and not ledger.records and (learned := run.pipeline.estimator.learned()):
            self._new_records.append(inherited_record(learned))
            ledger = ledger.adding(self._new_records[0])
        self._known = any(map(store.knows, keys))
        self._earlier = ledger.before(keys)
        self._in_ledger = len(self._earlier.records) < len(ledger.records)
        self._key = ledger.records[len(self._earlier.records)].key if self._in_ledger else keys[0]
        if self._earlier.records or self._earlier.declarations:
            self.profile_before = self._solver.profile(self._earlier)
            run.pipeline.adopt(self.profile_before, self._solver.latest(self._earlier))

    def finish(self, name: str, start_s: float | None) -> Ledger:
        """Return the ledger up to and including this run. `start_s` is None for a log without dates."""
        evidence = self._run.pipeline.collector.evidence()
        if self._run.implausible:  # its times or its current are wrong, and so is all that rests on them
            evidence = Evidence.empty(evidence.cells)
        evidence = replace(evidence, start_s=start_s)
        key = self._key or hashlib.sha256(json.dumps(evidence.to_json()).encode()).hexdigest()
        evidence = replace(evidence, key=key, run=name)
        if not self._in_ledger:
            self._new_records.append(evidence)
        ledger = self._earlier.adding(evidence)
        if self._baseline:
            others = [declared for declared in ledger.declarations if declared.what is not Declared.BASELINE]
            self._declarations = (*others, Declaration(Declared.BASELINE, key, name))
            ledger = replace(ledger, declarations=self._declarations)
        return ledger

    def notes(self) -> list[str]:
        """Say what became of the stored state, and what `keep` will do."""
        if self._store is None or self._run.implausible:
            return []
        folder = self._store.path.parent
        if self._baseline:
            outcome = f"This run is now the pack's baseline in {folder}: SOH is measured against it."
        elif self._known:
            outcome = f"The state in {folder} has learned from this run before, and is unchanged."
        else:
            outcome = f"The state in {folder} has learned from this run."
        return [*(event.message for event in self._store.events), *self._earlier.notes, outcome]

    def keep(self) -> None:
        """Store what the run taught, unless it has been counted already."""
        store = self._store
        if store is None or self._run.implausible:
            return
        pipeline = self._run.pipeline
        fingerprint = self._run.survey.fingerprint
        if self._baseline:
            pipeline.estimator.store_baseline()
        # The car may resume from a state folder. Without one, only a folder's next run reads this.
        state = pipeline.snapshot() if pipeline.pack.settings.state_dir else pipeline.snapshot_for_next_run()
        if not self._known:
            store.absorb(fingerprint, state, self._new_records)
        elif self._new_records:  # the state saw this run before it had a ledger
            store.add_records(self._new_records)
        if self._declarations is not None:
            store.declare(self._declarations)
        if self._baseline and pipeline.estimator.baseline() is not None:
            store.set_baseline(state)
        elif self._baseline and self._known:  # a user's estimator, whose baseline is part of its state
            store.save(Snapshot(state), fingerprint)

    def _resume(self, store: StateStore) -> bool:
        """Tell whether there was a state to resume from."""
        run = self._run
        saved = store.load(run.survey.fingerprint)
        if saved is None:
            return False
        try:
            if converted := run.pipeline.resume(saved.state, same_run=False):
                store.events.append(Kind.STATE_CONVERTED.begins(0.0, converted))
        except ValueError as error:
            if not store.knows(run.survey.fingerprint):
                store.reject(str(error))
            return False
        run.baseline = stored_group(saved.state, "baseline", run.pipeline.layout.cells)
        return True


def check_baseline(run: Run) -> None:
    """Refuse --baseline before the replay, and not after it, if it could not be stored."""
    if not run.pack.settings.state_dir:
        raise InputError("--baseline needs somewhere to keep the baseline. Add --state-dir DIR.")
    type(run.pipeline.estimator)(run.pack, run.pipeline.layout.cells).store_baseline()
