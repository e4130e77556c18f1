"""`packlens compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from packlens.commands.options import DbcOption, PackOption, overrides

DEFAULT_OUT = Path("packlens-out", "compare")


def compare(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="A log, or the consecutive parts of one.")],
    pack: PackOption,
    estimator: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="May be repeated, or be a list with commas. [default: all that can run]"),
    ] = None,
    reference: Annotated[
        str | None,
        Option(metavar="FILE|NAME", help="A table of true values, or the log's own SOC column or signal."),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where compare.html and compare.json go.")] = DEFAULT_OUT,
    dbc: DbcOption = None,
) -> None:
    """Run estimators side by side on one log."""
    from replay.evaluate import compare_page
    from replay.evaluate.compare import compare as run_comparison
    from replay.report.console import print_sections
    from replay.run.outputs import input_paths
    from stream.config.pack import load_pack
    from stream.jit.helpers import HELPERS
    from stream.progress import progress_bar

    names = [name.strip() for given in estimator or () for name in given.split(",") if name.strip()]
    loaded = load_pack(pack, overrides(dbc=dbc))
    inputs = input_paths([*logs, Path(reference)] if reference else logs, loaded)
    HELPERS.expect(loaded)
    with compare_page.comparison_draft(out, inputs) as draft, progress_bar("Reading") as show:
        comparison = run_comparison(
            logs,
            loaded,
            names,
            reference,
            lambda doing, share: show(share, doing),
        )
        compare_page.write_comparison(comparison, draft)
    print_sections(compare_page.sections(comparison))
    print(f"The plots are in {out / compare_page.PAGE_NAME}")
