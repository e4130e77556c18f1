"""`packlens plan`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from packlens.commands.options import DbcOption, PackOption, overrides


def plan(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="A test day's logs, or folders of them.")],
    pack: PackOption,
    distance_km: Annotated[
        float | None, Option(metavar="KM", help="The race's length. [default: the pack file's]")
    ] = None,
    start_soc: Annotated[
        float | None, Option(metavar="0..1", help="The pack's SOC at the start. [default: a full charge]")
    ] = None,
    ambient_c: Annotated[
        float | None, Option(metavar="C", help="The air's temperature in the race. [default: as in the logs]")
    ] = None,
    confidence: Annotated[float, Option(metavar="0..1", help="The chance of finishing to ask for.")] = 0.95,
    cap_kw: Annotated[
        list[float] | None, Option(metavar="KW", help="Show this cap too. May be repeated.")
    ] = None,
    stop_s: Annotated[
        float | None, Option(metavar="S", help="The driver change. [default: 180 in a long race]")
    ] = None,
    mean_speed_kmh: Annotated[
        float | None, Option(metavar="KMH", help="The laps' mean speed, if the logs have no speed.")
    ] = None,
    state_dir: Annotated[
        Path | None, Option(metavar="DIR", help="What replays have learned of the pack. It is only read.")
    ] = None,
    dbc: DbcOption = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where plan.json and plan.html go.")] = Path(
        "packlens-out"
    ),
) -> None:
    """Find the highest power cap that finishes a race, from a test day's laps."""
    from replay.plan.command import plan_and_tell
    from replay.plan.request import Request
    from stream.config.pack import load_pack

    request = Request(
        distance_km, start_soc, ambient_c, confidence, tuple(cap_kw or ()), mean_speed_kmh, stop_s
    )
    plan_and_tell(logs, load_pack(pack, overrides(dbc=dbc, state_dir=state_dir)), request, out)
