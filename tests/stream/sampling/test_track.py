import numpy as np
import pytest

from stream.blocks import Layout, Quantity, Readings
from stream.sampling.sampler import Sampler
from tests.stream.bus.bench import by_channel, decoder, frames, message, payload, signal
from tests.support.made_up import made_up_pack
from tests.support.toy_car import joined


def sampled(*rows):
    """Ticks for rows of a time, a quantity and a value."""
    time_s, quantity, value = (np.array(column) for column in zip(*sorted(rows), strict=True))
    sampler = Sampler(made_up_pack(series=1), Layout(1, frozenset(map(Quantity, quantity))), False)
    count = len(rows)
    readings = Readings(
        np.arange(count, dtype=np.int32), quantity.astype(np.uint8), np.zeros(count, np.int32), value
    )
    return joined([*sampler.feed(time_s, readings), *sampler.finish()])


def fixes(times_s, latitude_deg, longitude_deg):
    pair = ((Quantity.LATITUDE, latitude_deg), (Quantity.LONGITUDE, longitude_deg))
    return [(time_s, quantity, value) for time_s in times_s for quantity, value in pair]


def test_a_position_keeps_all_its_digits_and_is_unknown_without_a_fresh_fix():
    ticks = sampled(
        *fixes([0.0, 0.1], 0.0, 0.0),
        *fixes([0.2, 0.3], 214.7483647, 214.7483647),
        *fixes([0.4, 0.5], 49.3278123, -8.5659876),
        (3.0, Quantity.CURRENT, 0.0),
    )
    assert np.flatnonzero(np.isfinite(ticks.latitude_deg)).tolist() == list(range(4, 16))
    assert (ticks.latitude_deg[5], ticks.longitude_deg[5]) == (49.3278123, -8.5659876)


@pytest.mark.parametrize("idle", [0.0, 1.0])
def test_a_beacon_pulse_shorter_than_a_tick_lasts_for_one(idle):
    rows = [(0.01 * row, Quantity.LAP, 1 - idle if row == 23 else idle) for row in range(51)]
    assert sampled(*rows).lap_signal.tolist() == [idle, idle, idle, 1 - idle, idle, idle]


def test_a_lap_counter_that_is_sent_only_when_it_changes_does_not_go_stale():
    ticks = sampled((0.0, Quantity.LAP, 3.0), (90.0, Quantity.LAP, 4.0))
    assert set(ticks.lap_signal[:-1]) == {3.0}
    assert ticks.lap_signal[-1] == 4.0


@pytest.mark.parametrize(("unit", "degrees"), [("deg", 0.8612345), ("°", 0.8612345), ("rad", 49.345102)])
def test_a_position_is_decoded_to_degrees(tmp_path, unit, degrees):
    gps = message(9, "Gps", signal("Lat", 0, 32, 1e-7, unit, "1-"), signal("Lon", 32, 32, 1e-7, unit, "1-"))
    text = message(2, "Cells", signal("Cell", 0)) + gps
    found = decoder(tmp_path, text, cell_voltage="Cell", latitude="Lat", longitude="Lon")
    readings = found.decode(frames((9, payload((8612345, 32), (-8612345, 32)))))
    assert by_channel(readings, Quantity.LATITUDE)[1] == pytest.approx(degrees, abs=1e-6)
    assert by_channel(readings, Quantity.LONGITUDE)[1] == pytest.approx(-degrees, abs=1e-6)
    assert not found.notes
