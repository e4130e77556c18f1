"""Sinks by name. Each is imported only when it is used."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from stream.errors import InputError, suggest
from stream.sinks.base import Context, Sink


@dataclass(frozen=True)
class Entry:
    location: str  # "module:Class"; a leading dot stands for this package
    label: str  # its name in messages
    enabled: Callable[[Context], object] | None = None  # by default, a [publish.sinks.NAME] table enables it
    subject: str = ""  # its heading in `packlens check`; by default its name
    hint: str = ""  # what `packlens check` advises while it is off


SINKS = {
    "mqtt": Entry(
        ".mqtt.sink:MqttSink",
        "MQTT",
        enabled=lambda context: context.pack.settings.mqtt.url,
        subject="broker",
        hint='To publish, put url = "mqtt://HOST:1883" under [mqtt].',
    ),
    "influx": Entry(
        ".influx.sink:InfluxSink",
        "InfluxDB",
        enabled=lambda context: context.pack.settings.influx.url,
        subject="database",
        hint='For dashboards, put url = "http://HOST:8086" under [influx].',
    ),
    "web": Entry(
        ".web.sink:WebSink",
        "Page",
        enabled=lambda context: (context.live or context.paced) and context.pack.settings.web.listen,
        subject="page",
    ),
    "terminal": Entry(
        ".terminal.sink:TerminalSink",
        "Terminal",
        enabled=lambda context: context.terminal is not None,
    ),
}


def enabled_sinks(context: Context) -> list[str]:
    """Name the sinks that are switched on. Raises InputError for a table that no sink reads."""
    tables = context.pack.settings.publish.sinks
    known = [name for name, entry in SINKS.items() if entry.enabled is None]
    for name in tables:
        if name not in known:
            raise InputError(
                f"{context.pack.path}, [publish.sinks.{name}]: no sink reads this table."
                + (suggest(name, known) or " Remove it.")
            )
    return [
        name for name, entry in SINKS.items() if (entry.enabled(context) if entry.enabled else name in tables)
    ]


def create_sink(name: str, context: Context) -> Sink:
    module, _, class_name = SINKS[name].location.partition(":")
    return getattr(import_module(module, __package__), class_name)(context)
