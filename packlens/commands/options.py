"""The options that several commands share, and the pack settings that they override."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

PackOption = Annotated[str, Option("--pack", metavar="PACK", help="A pack file, or a built-in pack's name.")]
EstimatorOption = Annotated[str | None, Option(metavar="NAME", help="The estimator. [default: adaptive]")]
DbcOption = Annotated[
    list[Path] | None, Option(metavar="FILE", help="A DBC in place of the pack file's. May be repeated.")
]
StateDirOption = Annotated[Path | None, Option(metavar="DIR", help="Where learned state is kept.")]
RunOption = Annotated[str | None, Option("--run", metavar="NAME", help="The run's name in every output.")]
MqttOption = Annotated[str | None, Option(metavar="URL", help="Publish to mqtt://HOST:PORT.")]
InfluxOption = Annotated[str | None, Option(metavar="URL", help="Write to InfluxDB at http://HOST:PORT.")]
DatabaseOption = Annotated[str | None, Option(metavar="NAME", help="InfluxDB 1.x database; made if missing.")]
OrgOption = Annotated[str | None, Option(metavar="NAME", help="Organisation, for the v2 write API.")]
BucketOption = Annotated[str | None, Option(metavar="NAME", help="Bucket, for the v2 write API.")]
WebOption = Annotated[
    str | None,
    Option(metavar="[HOST:]PORT", help="Serve the live page. Give the host 0.0.0.0 for other devices."),
]
SpeedOption = Annotated[
    float | None, Option(min=0.001, max=1e6, metavar="TIMES", help="Play at this speed, with the live view.")
]


def checked_web(web: str | None, paced: bool = True) -> str | None:
    """Refuse a --web that cannot work, before anything slow begins."""
    if web is None:
        return None
    from stream.config.service import Address
    from stream.errors import InputError
    from stream.sinks.base import SendError
    from stream.sinks.web.listening import try_address

    if not paced:
        raise InputError("--web shows a replay as it plays, so it needs a speed. Add --speed 1.")
    try:
        try_address(Address.parse(web))
    except ValueError as error:
        raise InputError(f'--web "{web}": {error}') from error
    except SendError as error:
        raise InputError(str(error)) from error
    return web


def overrides(
    *,
    estimator: str | None = None,
    dbc: list[Path] | None = None,
    state_dir: Path | None = None,
    run: str | None = None,
    mqtt: str | None = None,
    influx: str | None = None,
    influx_database: str | None = None,
    influx_org: str | None = None,
    influx_bucket: str | None = None,
    web: str | None = None,
) -> dict[str, Any]:
    """Name each option by its key in the pack file. Paths become absolute, as the file's are not."""
    return {
        "estimator": estimator,
        "bus.dbc": [str(path.absolute()) for path in dbc] if dbc else None,
        "state_dir": str(state_dir.absolute()) if state_dir else None,
        "run": run,
        "mqtt.url": mqtt,
        "web.listen": web,
        "influx.url": influx,
        # Naming one kind of destination cancels the pack file's other kind.
        "influx.database": influx_database or ("" if influx_bucket else None),
        "influx.org": influx_org or ("" if influx_database else None),
        "influx.bucket": influx_bucket or ("" if influx_database else None),
    }
