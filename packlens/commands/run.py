"""`packlens run`"""

import os
import signal

from packlens.commands.options import (
    BucketOption,
    DatabaseOption,
    DbcOption,
    EstimatorOption,
    InfluxOption,
    MqttOption,
    OrgOption,
    PackOption,
    RunOption,
    StateDirOption,
    WebOption,
    checked_web,
    overrides,
)


def run(
    pack: PackOption,
    estimator: EstimatorOption = None,
    dbc: DbcOption = None,
    state_dir: StateDirOption = None,
    run: RunOption = None,
    mqtt: MqttOption = None,
    influx: InfluxOption = None,
    influx_database: DatabaseOption = None,
    influx_org: OrgOption = None,
    influx_bucket: BucketOption = None,
    web: WebOption = None,
) -> None:
    """Estimate live from the car's bus, until SIGINT or SIGTERM."""
    # Until the service takes these over, it has received nothing that it would have to save.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))

    from stream.config.pack import load_pack
    from stream.jit.helpers import HELPERS
    from stream.service.process import serve

    settings = overrides(
        estimator=estimator,
        dbc=dbc,
        state_dir=state_dir,
        run=run,
        mqtt=mqtt,
        influx=influx,
        influx_database=influx_database,
        influx_org=influx_org,
        influx_bucket=influx_bucket,
        web=checked_web(web),
    )
    loaded = load_pack(pack, settings)
    HELPERS.expect(loaded)
    serve(loaded)
