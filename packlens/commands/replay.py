"""`packlens replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from packlens.commands import options


def replay(
    logs: Annotated[
        list[Path],
        Argument(metavar="LOG...", help="The consecutive parts of one run, or a folder or archive of runs."),
    ],
    pack: options.PackOption,
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: packlens-out/RUN]")] = None,
    speed: options.SpeedOption = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="When the log began, such as 2025-08-16T14:30.")
    ] = None,
    csv: Annotated[bool, Option("--csv", help="Write the tables as CSV too.")] = False,
    baseline: Annotated[
        bool, Option("--baseline", help="Store this run in --state-dir as the reference for SOH.")
    ] = False,
    estimator: options.EstimatorOption = None,
    dbc: options.DbcOption = None,
    state_dir: options.StateDirOption = None,
    run: options.RunOption = None,
    mqtt: options.MqttOption = None,
    influx: options.InfluxOption = None,
    influx_database: options.DatabaseOption = None,
    influx_org: options.OrgOption = None,
    influx_bucket: options.BucketOption = None,
    web: options.WebOption = None,
) -> None:
    """Replay logs into tables, events and a report."""
    from replay.run.heap import keep_freed_memory

    keep_freed_memory()

    from replay.run.console import parse_start, replay_and_tell
    from replay.run.runner import Options
    from stream.config.pack import load_pack
    from stream.jit.helpers import HELPERS

    overrides = options.overrides(
        estimator=estimator,
        dbc=dbc,
        state_dir=state_dir,
        run=run,
        mqtt=mqtt,
        influx=influx,
        influx_database=influx_database,
        influx_org=influx_org,
        influx_bucket=influx_bucket,
        web=options.checked_web(web, paced=speed is not None),
    )
    chosen = Options(speed=speed, start_s=parse_start(start), csv=csv, baseline=baseline)
    loaded = load_pack(pack, overrides)
    HELPERS.expect(loaded)
    replay_and_tell(logs, loaded, out, chosen)
