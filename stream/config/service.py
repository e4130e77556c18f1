"""The pack file's tables for publishing and for the service in the car."""

import os
import re
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, field_validator, model_validator

from stream.config.schema import Section

MQTT_PASSWORD = "PACKLENS_MQTT_PASSWORD"
INFLUX_PASSWORD = "PACKLENS_INFLUX_PASSWORD"
INFLUX_TOKEN = "PACKLENS_INFLUX_TOKEN"
LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:http://)?(?:(?P<host>\[[\w:.%]+\]|[\w.-]+)?:)?(?P<port>[0-9]{1,5})/?")


def secret(variable: str) -> str | None:
    """Read a secret from the environment, without the line end that a file may have left on it."""
    return os.environ.get(variable, "").strip("\r\n") or None


def _checked_url(url: str | None, schemes: tuple[str, str], example: str, variable: str) -> str | None:
    """Refuse an address that cannot work. No message repeats it, as it may hold a secret."""
    if url is None or not url.strip():
        return None
    try:
        parts = urlsplit(url.strip())
        valid = parts.scheme in schemes and bool((parts.hostname or "").encode("idna")) and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(f"write the address like {example}, or with {schemes[1]}:// for TLS.")
    if parts.password is not None or parts.query or parts.fragment:
        raise ValueError(f"the address may hold no password and no query. Put a password in {variable}.")
    return url.strip()


class Mqtt(Section):
    url: str | None = None
    username: str | None = None
    ca_file: str | None = None  # the system's authorities, if absent

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        return _checked_url(url, ("mqtt", "mqtts"), "mqtt://HOST:1883", MQTT_PASSWORD)


class Influx(Section):
    url: str | None = None
    database: str | None = None  # "packlens", if there is no bucket either
    org: str | None = None
    bucket: str | None = None
    username: str | None = None
    ca_file: str | None = None
    spool_mb: PositiveFloat = 1000.0

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        return _checked_url(url, ("http", "https"), "http://HOST:8086", INFLUX_PASSWORD)

    @model_validator(mode="after")
    def _check_destination(self) -> Self:
        if self.database and self.bucket:
            raise ValueError("give a database (InfluxDB 1.x) or a bucket (the v2 write API), not both.")
        if self.org and not self.bucket:
            raise ValueError("an org needs a bucket. Add one, or give a database in its place.")
        return self


class Address(NamedTuple):
    """Where the live page listens."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read [HOST:]PORT. Without a host it is loopback, which only this computer can reach."""
        found = _ADDRESS.fullmatch(text.strip())
        if not found or not 0 < int(found["port"]) < 2**16:
            raise ValueError(
                "write a port from 1 to 65535, such as 8080. "
                "For other devices to reach the page, put a host before it, as in 0.0.0.0:8080."
            )
        return cls((found["host"] or LOOPBACK).strip("[]"), int(found["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Web(Section):
    listen: str | None = None  # [HOST:]PORT; the live page is off if absent
    max_clients: int = Field(default=20, ge=1, le=200)

    @field_validator("listen", mode="before")
    @classmethod
    def _check_listen(cls, listen: object) -> str | None:
        return None if listen is None or listen == "" else str(Address.parse(str(listen)))

    @property
    def address(self) -> Address | None:
        return Address.parse(self.listen) if self.listen else None


class Publish(Section):
    pack_hz: PositiveFloat = 10.0
    cells_hz: PositiveFloat = 1.0
    sinks: dict[str, dict[str, Any]] = Field(default_factory=dict)  # each checked by the sink that it names


class Recorder(Section):
    enabled: bool = True
    dir: str | None = None  # "recordings" in the state directory, if absent
    frames: Literal["all", "battery"] = "all"
    part_mb: PositiveFloat = 50.0
    max_mb: PositiveFloat = 4000.0


class Runs(Section):
    """When a live run ends and the next begins."""

    standing_s: PositiveFloat = 1800.0  # ten driver changes; shorter than the wait between two events
    charged_soc: float = Field(default=0.05, gt=0, le=1)  # more than any braking gives back
