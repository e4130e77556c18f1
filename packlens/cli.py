"""The `packlens` command."""

import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from packlens import __version__
from stream.errors import InputError, PacklensError
from stream.jit.waiting import TALLY
from stream.names import printable

COMMANDS = (
    "demo", "init", "replay", "run", "check", "history", "plan", "export", "state", "cells", "fit", "compare",
    "bounds", "bench",
)  # fmt: skip
YOUNG_OBJECTS = 50_000


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Per-cell SOC, SOH and impedance from a race car's BMS CAN traffic.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(_common)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"packlens.commands.{name}"), name))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"packlens {__version__}")
        raise typer.Exit


def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before the command."""


def main() -> None:
    # Starting BLAS's threads takes longer than any of the small products here would save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A tenth of the start-up would go on collecting garbage among modules that are still loading.
    gc.set_threshold(YOUNG_OBJECTS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console has no Ω
    TALLY.shown = True
    try:
        build_app()(prog_name="packlens")
    except PacklensError as error:
        print(*map(printable, str(error).split("\n")), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # spares the last collections, of all that the process is about to give up
