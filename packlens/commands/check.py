"""`packlens check`."""

from typing import Annotated

from typer import Exit, Option

from packlens.commands import options


def check(
    pack: options.PackOption,
    listen: Annotated[
        float, Option(min=1, max=600, metavar="SECONDS", help="How long to wait for every signal.")
    ] = 10,
    estimator: options.EstimatorOption = None,
    dbc: options.DbcOption = None,
    state_dir: options.StateDirOption = None,
    mqtt: options.MqttOption = None,
    influx: options.InfluxOption = None,
    influx_database: options.DatabaseOption = None,
    influx_org: options.OrgOption = None,
    influx_bucket: options.BucketOption = None,
) -> None:
    """Test the bus, signals, broker, database and disk, and say how to mend each. Sends no frame."""
    from stream.bus.live import import_can_without_mf4
    from stream.config.pack import load_pack
    from stream.jit.helpers import HELPERS
    from stream.service.checks.checkup import check_up

    destination = {
        "influx_database": influx_database,
        "influx_org": influx_org,
        "influx_bucket": influx_bucket,
    }
    settings = options.overrides(
        estimator=estimator, dbc=dbc, state_dir=state_dir, mqtt=mqtt, influx=influx, **destination
    )
    import_can_without_mf4()
    loaded = load_pack(pack, settings)
    HELPERS.expect(loaded)
    if not check_up(loaded, listen):
        raise Exit(1)
