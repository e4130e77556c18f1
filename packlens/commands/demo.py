"""`packlens demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from packlens.commands import options


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the files go.")] = Path("packlens-out/demo"),
    seed: Annotated[int, Option(min=0, metavar="N", help="Another seed gives another pack and race.")] = 1,
    cells: Annotated[
        str | None, Option(metavar="shell|enhanced|reduced", help="Simulate with an electrochemical model.")
    ] = None,
    estimator: options.EstimatorOption = None,
    run: options.RunOption = None,
    mqtt: options.MqttOption = None,
    influx: options.InfluxOption = None,
    influx_database: options.DatabaseOption = None,
    influx_org: options.OrgOption = None,
    influx_bucket: options.BucketOption = None,
    speed: options.SpeedOption = None,
    web: options.WebOption = None,
) -> None:
    """Simulate an endurance and replay it. Needs no car and no server."""
    web = options.checked_web(web, paced=speed is not None)

    from replay.simulate.show import show_demo

    servers = {"mqtt": mqtt, "influx": influx, "web": web}
    places = {"influx_database": influx_database, "influx_org": influx_org, "influx_bucket": influx_bucket}
    show_demo(
        out,
        seed,
        options.overrides(estimator=estimator, run=run, dbc=None, state_dir=None, **servers, **places),
        cells,
        speed,
    )
