"""From a run's output folder, or a folder of them, to a file for each run."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from replay.card.listing import natural_order
from replay.export.foxglove import write_mcap
from replay.export.mat import write_mat
from replay.export.text import write_gapless_csv, write_plain_csv
from replay.export.wide import DEFAULT_COLUMNS, WideRun
from replay.files.draft import Draft
from replay.run.outputs import EXPORT_FILES
from stream.errors import InputError, suggest

# Each format's file in a run's folder, and its writer.
FORMATS: dict[str, tuple[str, Callable[[WideRun, Path], None]]] = {
    "csv": ("export.csv", write_plain_csv),
    "motec": ("export-motec.csv", write_gapless_csv),
    "mat": ("export.mat", write_mat),
    "mcap": ("export.mcap", write_mcap),
}


def export_runs(
    folder: Path, form: str, out: Path | None = None, columns: Sequence[str] | None = None
) -> Iterator[tuple[WideRun, Path]]:
    """Write each run's file, and then yield its path.

    It goes into the run's folder, or under the run's name into `out`. For one run, `out` may name the file.
    """
    if form not in FORMATS:
        raise InputError(
            f'--format: there is no "{form}".{suggest(form, FORMATS)} Choose from {", ".join(FORMATS)}.'
        )
    name, write = FORMATS[form]
    runs = [WideRun(each, columns or DEFAULT_COLUMNS) for each in _run_folders(folder)]
    targets = [_target(run.folder, folder, name, out, len(runs)) for run in runs]
    drafts = [Draft(target.parent, {target.name: EXPORT_FILES[name]}) for target in targets]
    for draft in drafts:  # all of them first, so that no refusal follows a long wait
        draft.check()
    for run, target, draft in zip(runs, targets, drafts, strict=True):
        with draft, draft.writing():
            write(run, draft.path / target.name)
        yield run, target


def _run_folders(folder: Path) -> list[Path]:
    if not os.path.isdir(folder):  # noqa: PTH112 (Path raises for a long name)
        raise InputError(f"{folder}: this is not a folder. Name the --out folder of `packlens replay`.")
    if (folder / "summary.json").exists():
        return [folder]
    found = [path.parent.relative_to(folder) for path in folder.rglob("cells.parquet")]
    visible = [inner for inner in found if not any(part.startswith(".") for part in inner.parts)]
    if not visible:
        raise InputError(
            f"{folder}: no replay has written here. Replay the logs first, and name the --out folder."
        )
    return [
        folder / inner for inner in sorted(visible, key=lambda inner: (inner.parent, natural_order(inner)))
    ]


def _target(run: Path, given: Path, name: str, out: Path | None, runs: int) -> Path:
    if out is None:
        return run / name
    ending = Path(name).suffix
    if out.suffix.lower() in {Path(each).suffix for each in EXPORT_FILES} and not out.is_dir():
        if runs > 1:
            raise InputError(f"--out: {out} is one file, and {given} holds {runs} runs. Name a folder.")
        if out.suffix.lower() != ending:
            raise InputError(f"--out: {out} does not end in {ending}. Change it, or give another --format.")
        return out
    own = "-".join(run.relative_to(given).parts) or run.resolve().name
    return out / (own + name.removeprefix("export"))
