"""`packlens export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

LISTED_FILES = 5


def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A replay's output folder, or a folder of them.")],
    form: Annotated[
        str,
        Option(
            "--format",
            metavar="csv|motec|mat|mcap",
            help="csv for PlotJuggler; motec, a CSV without gaps; mat for MATLAB; mcap for Foxglove.",
        ),
    ] = "csv",
    out: Annotated[
        Path | None,
        Option(metavar="PATH", help="A folder, or one run's file. [default: each run's own folder]"),
    ] = None,
    columns: Annotated[
        str | None,
        Option(
            metavar="NAME,...",
            help="The columns of cells.parquet to give for each cell, or all. "
            "[default: voltage_v,temperature_c,soc,capacity_ah,resistance_ohm]",
        ),
    ] = None,
) -> None:
    """Write a replay's outputs for other tools, with a column for each cell and sensor."""
    from replay.export.command import export_runs
    from replay.run.console import say
    from stream.learning.naming import counted

    names = [name.strip() for name in (columns or "").split(",") if name.strip()]
    count = 0
    for count, (run, path) in enumerate(export_runs(folder, form.lower(), out, names), 1):
        if count <= LISTED_FILES:
            sizes = f"{counted(run.cells, 'cell')} and {counted(len(run.sensor_names), 'sensor')}"
            say([f"{path}: {run.ticks:,} ticks of {sizes}."])
    if count > LISTED_FILES:
        say([f"And {counted(count - LISTED_FILES, 'more file')}, one for each run."])
