"""The simulated BMS: imperfect sensors, sent as the frames of dbc/reference.dbc."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from cantools.database import load_file
from cantools.database.can import Database, Message

from replay.simulate.encode import encode, merge
from replay.simulate.endurance import STEP_S, Truth
from stream.blocks import Array, Frames
from stream.config.schema import BUILT_IN
from stream.geography import to_degrees

REFERENCE_DBC = BUILT_IN / "reference.dbc"
FRAME_S = 0.0003  # between the frames of one sweep, as on a 500 kbit/s bus
SLOW_EVERY = 10  # steps between two sweeps of the thermistors
CELLS_PER_SENSOR = 2
CLOSED = 2  # the DBC's code for closed contactors
GRID_DEG = (52.0, 10.0)  # the latitude and longitude of the made-up track


@dataclass(frozen=True)
class Sensors:
    """Standard deviations, where not said otherwise. The DBC's scales add the quantisation."""

    voltage_noise_v: float = 0.0012
    voltage_offset_v: float = 0.001  # of each channel
    voltage_delay_s: float = 0.05  # from the end of a step to the first frame of its sweep
    current_noise_a: float = 0.2
    current_offset_a: float = 0.15
    current_gain: float = 0.004
    temperature_noise_k: float = 0.1
    temperature_offset_k: float = 0.3
    temperature_lag_s: float = 8.0  # a time constant
    speed_gain: float = 0.003
    gps_noise_m: float = 0.3
    gps_drift_m: float = 1.5
    gps_drift_s: float = 60.0  # a time constant
    gps_delay_s: float = 0.14
    gps_first_fix_s: float = 5.0  # it sends zeros until then


def send_frames(truth: Truth, nominal_ah: float, seed: int, sensors: Sensors = Sensors()) -> Frames:
    """All that the car puts on its bus. The first frame is at time 0, as the truth's first row is."""
    database = load_file(REFERENCE_DBC)
    assert isinstance(database, Database)
    rng = np.random.default_rng([seed, 2])
    message = database.get_message_by_name
    slow_s = truth.time_s[::SLOW_EVERY]
    voltage_v = truth.voltage_v + rng.normal(0.0, sensors.voltage_offset_v, truth.voltage_v.shape[1])
    voltage_v += rng.normal(0.0, sensors.voltage_noise_v, voltage_v.shape)
    temperature_c = _thermistors(truth, sensors, rng)
    return merge(
        [
            _pack_frames(message("BMS_Pack"), truth, nominal_ah, sensors, rng),
            _motion_frames(message("VCU_Motion"), truth, sensors, rng),
            *_sweep(message("BMS_CellVoltages"), truth.time_s + STEP_S + sensors.voltage_delay_s, voltage_v),
            *_sweep(message("BMS_Temperatures"), slow_s + 0.02, temperature_c),
            *_sweep(message("BMS_Balancing"), slow_s + 0.03, np.zeros((len(slow_s), voltage_v.shape[1]))),
            _gps_frames(message("GPS_Position"), truth, sensors, np.random.default_rng([seed, 3])),
        ]
    )


def _pack_frames(
    message: Message, truth: Truth, nominal_ah: float, sensors: Sensors, rng: np.random.Generator
) -> Frames:
    count = len(truth.time_s)
    current_a = truth.current_a * rng.normal(1.0, sensors.current_gain) + rng.normal(
        0.0, sensors.current_offset_a
    )
    current_a += rng.normal(0.0, sensors.current_noise_a, count)
    values: dict[str, Array | float] = {
        "PackCurrent": current_a,
        "PackVoltage": truth.voltage_v.sum(axis=1) + rng.normal(0.0, 0.1, count),
        # A plain BMS counts charge from "full" against the data sheet's capacity.
        "PackSoc": np.clip(100.0 - 100.0 * np.cumsum(current_a) * STEP_S / 3600.0 / nominal_ah, 0.0, 100.0),
        "Contactors": CLOSED * truth.contactor_closed,
    }
    return encode(message, truth.time_s, values)


def _motion_frames(message: Message, truth: Truth, sensors: Sensors, rng: np.random.Generator) -> Frames:
    speed_m_s = truth.speed_m_s * rng.normal(1.0, sensors.speed_gain)
    odometer_m = rng.uniform(1e5, 5e5) + np.cumsum(speed_m_s) * STEP_S
    return encode(message, truth.time_s + 0.01, {"VehicleSpeed": 3.6 * speed_m_s, "Odometer": odometer_m})


def _gps_frames(message: Message, truth: Truth, sensors: Sensors, rng: np.random.Generator) -> Frames:
    shape = (len(truth.time_s), 2)
    kept = np.exp(-STEP_S / sensors.gps_drift_s)
    place_m = rng.normal(0.0, sensors.gps_drift_m, shape)
    for row in range(1, len(place_m)):
        place_m[row] = kept * place_m[row - 1] + (1.0 - kept**2) ** 0.5 * place_m[row]
    place_m += rng.normal(0.0, sensors.gps_noise_m, shape)
    if truth.position_m is not None:
        place_m += truth.position_m
    latitude_deg, longitude_deg = to_degrees(place_m[:, 0], place_m[:, 1], *GRID_DEG)
    fixed = truth.time_s >= sensors.gps_first_fix_s
    values = {"Latitude": latitude_deg * fixed, "Longitude": longitude_deg * fixed}
    return encode(message, truth.time_s + sensors.gps_delay_s, values)


def _thermistors(truth: Truth, sensors: Sensors, rng: np.random.Generator) -> Array:
    """Each sensor lies between two cells and lags their mean."""
    cells_c = truth.temperature_c[::SLOW_EVERY]
    first = np.arange(0, cells_c.shape[1], CELLS_PER_SENSOR)
    sensed_c = np.add.reduceat(cells_c, first, axis=1) / np.diff(first, append=cells_c.shape[1])
    kept = np.exp(-SLOW_EVERY * STEP_S / sensors.temperature_lag_s)
    for row in range(1, len(sensed_c)):
        sensed_c[row] += kept * (sensed_c[row - 1] - sensed_c[row])
    sensed_c += rng.normal(0.0, sensors.temperature_offset_k, len(first))
    return sensed_c + rng.normal(0.0, sensors.temperature_noise_k, sensed_c.shape)


def _sweep(message: Message, time_s: Array, values: Array) -> Iterator[Frames]:
    """Send column i of `values` as the message's i-th multiplexed signal, one group after another."""
    selector = next(signal.name for signal in message.signals if signal.is_multiplexer)
    signals = sorted((signal for signal in message.signals if signal.multiplexer_ids), key=lambda s: s.name)
    if values.shape[1] > len(signals):
        raise ValueError(f"{message.name} holds {len(signals)} values, and the pack has {values.shape[1]}.")
    groups: dict[int, dict[str, Array | float]] = {}
    for signal, column in zip(signals, values.T, strict=False):
        group = (signal.multiplexer_ids or [0])[0]
        groups.setdefault(group, {selector: group})[signal.name] = column
    for group, group_values in groups.items():
        yield encode(message, time_s + group * FRAME_S, group_values)
