"""A road car's slow telemetry, replayed from the pack file that `init` writes for it."""

from collections import Counter

import pytest

import packlens
from replay.propose.init import Survey

SENSOR_FAULTS = {"corrupt_frames", "voltage_sensor_fault", "temperature_sensor_fault", "current_sensor_fault"}


@pytest.fixture(scope="module")
def first_car(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("road-car")
    log = data / "cars" / "road-ev" / "car1.zip"
    Survey([log], None, folder / "pack.toml").write()
    return packlens.replay(log, folder / "pack.toml", folder / "out")


def test_invalid_values_after_a_pause_of_the_logger_are_no_sensor_fault(first_car):
    """After seven pauses, each cell reads 66.535 V until its turn in the next sweep."""
    kinds = Counter(event["kind"] for event in first_car.events())
    assert not SENSOR_FAULTS & set(kinds)
    assert kinds["estimator_reset"] == 0
    assert first_car.summary()["rules"]["highest_cell_voltage"]["worst"] < 4.3
