"""One ledger, and the pack to solve it with, from the output folders of its runs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from replay.history.folders import PastRun
from replay.history.recovered import recover_evidence
from replay.run import evidence_file
from replay.run.evidence_file import EvidenceFile, read_evidence, solving_pack
from stream.config.cell import CellFile, load_cell
from stream.config.pack import Pack
from stream.config.schema import built_in_names
from stream.errors import InputError
from stream.learning.evidence import Evidence
from stream.learning.ledger import Ledger
from stream.learning.naming import counted
from stream.learning.robust import median


def gather(runs: Sequence[PastRun], given: Pack | None) -> tuple[Ledger, Pack]:
    """The ledger has a record for each run, in their order. Without `given`, the last run's pack is used."""
    cells = runs[0].cell_count
    if given and given.settings.series != runs[0].series:
        raise InputError(
            f"{given.path}: this pack has {given.settings.series} cells in series, and {runs[0].folder} "
            f"has {runs[0].series}. Give the pack file of these runs, or leave --pack out."
        )
    notes = []
    files: dict[int, EvidenceFile] = {}
    without = [index for index, run in enumerate(runs) if not (run.folder / evidence_file.NAME).exists()]
    for index in sorted(set(range(len(runs))) - set(without)):
        try:
            file = read_evidence(runs[index].folder / evidence_file.NAME, cells)
            # Most runs hold the same pack, which is larger than their evidence.
            last = next(reversed(files.values()), file)
            files[index] = replace(file, pack=last.pack) if file.pack == last.pack else file
        except ValueError as error:
            notes.append(
                f'The evidence of the run "{runs[index].name}" is skipped: {error}. Replay it again.'
            )
    found = {index: file.evidence for index, file in files.items()}
    pack = given or next(_packs(list(files.values()), runs[-1]), None)
    if pack is None:
        notes.append(f'These folders do not hold the cell file "{runs[-1].cell}". Add --pack to solve them.')
        pack = solving_pack(_settings(runs[-1]), load_cell(built_in_names("cells")[0]))
        found.clear()
    elif without:
        notes.append(
            f"An earlier release wrote {counted(len(without), 'folder')}. Rests are read from the tables "
            "there. Replay the logs again to add the resistances."
        )
        for index in without:
            try:
                found[index] = recover_evidence(runs[index].folder, pack, cells)
            except ValueError as error:
                notes.append(f'The run "{runs[index].name}" is skipped: {error}. Replay it again.')
    records = _records(runs, found, notes)
    declarations = files[max(files)].declarations if files else ()
    return Ledger(cells, tuple(records), declarations, tuple(notes)), pack


def _records(runs: Sequence[PastRun], found: dict[int, Evidence], notes: list[str]) -> list[Evidence]:
    """A run that is in two folders counts once."""
    records = []
    first_with: dict[object, str] = {}
    keys = set()
    for index, run in enumerate(runs):
        blank = Evidence.empty(run.cell_count)
        evidence = found.get(index, blank)
        content = (run.start_s, evidence.rests.voltage_v.tobytes(), evidence.loads.resistance_ohm.tobytes())
        if len(evidence.loads) and content in first_with:
            notes.append(f'The run "{run.name}" repeats "{first_with[content]}", which is counted once.')
            evidence = blank
        first_with.setdefault(content, run.name)
        key = evidence.key if evidence.key and evidence.key not in keys else f"#{index}"
        keys.add(key)
        records.append(replace(evidence, key=key, run=run.name, start_s=run.start_s))
    return records


def _packs(files: Sequence[EvidenceFile], last: PastRun) -> Iterator[Pack]:
    """The packs that the folders describe, the latest first."""
    for file in reversed(files):
        with suppress(ValueError, KeyError, TypeError):
            yield solving_pack(file.pack["settings"], CellFile.model_validate(file.pack["cell"]))
    if last.cell in built_in_names("cells"):
        settings = _settings(last)
        reference_ah = float(median(last.cells["capacity_ah"] / last.cells["soh_capacity"]))
        if np.isfinite(reference_ah) and reference_ah > 0.0:  # a summary does not name `cell_capacity_ah`
            settings["cell_capacity_ah"] = reference_ah / last.parallel
        yield solving_pack(settings, load_cell(last.cell))


def _settings(run: PastRun) -> dict[str, object]:
    return {"name": run.pack, "series": run.series, "parallel": run.parallel}
