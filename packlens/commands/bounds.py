"""`packlens bounds`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from packlens.commands.options import DbcOption, overrides


def bounds(
    logs: Annotated[
        list[Path] | None, Argument(metavar="LOG...", help="A log, or the consecutive parts of one.")
    ] = None,
    pack: Annotated[
        str | None, Option("--pack", metavar="PACK", help="A pack file, or a built-in pack's name.")
    ] = None,
    dbc: DbcOption = None,
    monte_carlo: Annotated[
        bool, Option("--monte-carlo", help="Simulate cycling tests, to see what each teaches. Needs no log.")
    ] = False,
    runs: Annotated[int, Option(min=1, max=1000, help="For each of the study's settings.")] = 20,
    estimator: Annotated[str, Option(metavar="NAME", help="The study's estimator: rls or ekf.")] = "rls",
) -> None:
    """Say how well a log could show SOC, capacity and resistance, and what test would help."""
    from replay.evaluate.bounds import log_bounds, sections
    from replay.evaluate.monte_carlo import study
    from replay.report.console import print_sections
    from stream.config.pack import load_pack
    from stream.errors import InputError

    if logs and pack:
        print_sections(sections(log_bounds(logs, load_pack(pack, overrides(dbc=dbc)))))
    elif logs:
        raise InputError("A log needs its pack file. Name it with --pack PACK.")
    elif not monte_carlo:
        raise InputError("No log was given. Name one with its --pack, or give --monte-carlo.")
    if monte_carlo:
        print_sections([study(runs, estimator)])
