"""Events, and every kind of them with its severity. Events inform people: no filter reads them."""

from dataclasses import dataclass, field
from enum import Enum, unique
from typing import Literal, TypeAlias

Severity: TypeAlias = Literal["info", "warning", "critical", "cleared"]


@dataclass(frozen=True)
class Event:
    """The beginning or the end of a condition. Make one through its `Kind`."""

    time_s: float
    kind: str
    severity: Severity
    cell: int | None  # counts from 1
    message: str
    ends: Severity | None = field(default=None, compare=False)  # if "cleared": the severity that began


@dataclass(frozen=True)
class CarEvent(Event):
    """An event about one of the car's own signals, or about a stop."""

    signal: str = ""
    label: str = ""  # the state, the fault or how the run ended, in a few words


@unique
class Kind(Enum):
    """A condition: the `kind` that it is published under, and its severity.

    Conditions of different severity may share a published kind.
    """

    # The sampler
    VOLTAGE_SENSOR_FAULT = "voltage_sensor_fault", "warning"
    TEMPERATURE_SENSOR_FAULT = "temperature_sensor_fault", "warning"
    CURRENT_SENSOR_FAULT = "current_sensor_fault", "critical"
    CURRENT_SENSOR_INACCURATE = "current_sensor_fault", "warning"
    VITAL_SIGNAL_LOST = "signal_lost", "critical"
    SIGNAL_LOST = "signal_lost", "warning"
    MINOR_SIGNAL_LOST = "signal_lost", "info"
    CORRUPT_FRAMES = "corrupt_frames", "warning"
    SIGNAL_FROZEN = "signal_frozen", "critical"
    CLOCK_JUMP = "clock_jump", "info"
    REPRESENTATIVE_CELL = "representative_cell", "info"

    # The estimators
    ESTIMATOR_RESET = "estimator_reset", "warning"
    SOC_RESTARTED = "soc_restarted", "info"
    CELL_FILE_MISMATCH = "cell_file_mismatch", "warning"
    PACK_CHANGED = "pack_changed", "warning"
    PLATING_MARGIN = "plating_margin", "warning"

    # The pack's health
    UNDER_VOLTAGE = "under_voltage", "critical"
    OVER_VOLTAGE = "over_voltage", "critical"
    OVER_TEMPERATURE = "over_temperature", "critical"
    POWER_LIMIT = "power_limit", "critical"
    CURRENT_LIMIT = "current_limit", "critical"
    WEAK_CELL = "weak_cell", "warning"
    HIGH_RESISTANCE = "high_resistance", "warning"
    HOT_CELL = "hot_cell", "warning"
    FINISH_AT_RISK = "finish_at_risk", "warning"
    OVERHEATING_FORECAST = "overheating_forecast", "warning"

    # The car
    LAP = "lap", "info"
    CONTACTOR = "contactor", "info"
    CAR_STATE = "car_state", "info"
    CAR_FAULT = "car_fault", "warning"
    CAR_WARNING = "car_fault", "info"
    SHUTDOWN = "stop", "critical"
    LOAD_ENDED = "stop", "warning"
    ORDINARY_STOP = "stop", "info"

    # Storage
    STATE_SET_ASIDE = "state_set_aside", "warning"
    STATE_CONVERTED = "state_converted", "info"
    STATE_NOT_SAVED = "state_not_saved", "warning"
    RECORDER_STOPPED = "recorder_stopped", "warning"
    SPOOL_SET_ASIDE = "spool_set_aside", "warning"
    SPOOL_STOPPED = "spool_stopped", "warning"

    # The service and its sinks
    RUN_STARTED = "run_started", "info"
    RUN_RESUMED = "run_resumed", "info"
    DBC_NOTE = "dbc_note", "info"
    OVERLOADED = "overloaded", "warning"
    BUS_LOST = "bus_lost", "warning"
    FRAMES_DROPPED = "frames_dropped", "warning"
    MQTT_LOST = "mqtt_lost", "warning"
    MQTT_SLOW = "mqtt_slow", "warning"
    INFLUX_LOST = "influx_lost", "warning"
    WEB_LOST = "web_lost", "warning"
    POINTS_REJECTED = "points_rejected", "warning"
    POINTS_DROPPED = "points_dropped", "warning"

    def __init__(self, published: str, severity: Severity) -> None:
        self.published = published
        self.severity = severity

    def begins(self, time_s: float, message: str, cell: int | None = None) -> Event:
        """The condition has begun, or something without an end has happened."""
        return Event(time_s, self.published, self.severity, cell, message)

    def ends(self, time_s: float, message: str, cell: int | None = None) -> Event:
        return Event(time_s, self.published, "cleared", cell, message, self.severity)

    def began(self, event: Event) -> bool:
        """Whether `event` is the beginning of this condition."""
        return event.kind == self.published and event.severity == self.severity
