"""Known faults are listed, and lead no verdict."""

import numpy as np
import pytest

from replay.report.sensor_faults import describe_acknowledged, describe_sensor_faults
from stream.blocks import Quantity
from stream.errors import InputError
from tests.stream.stops.car import DRIVE, IDLE, script
from tests.support.toy_car import toy_car


@pytest.fixture(scope="module")
def broken():
    car = toy_car()
    for sensor in (1, 2):
        car.value[car.of(Quantity.TEMPERATURE, sensor, 20)] = -100.0
    car.value[car.of(Quantity.CELL_VOLTAGE, 4, 20)] = 0.0
    return car


def test_an_acknowledged_sensor_is_listed_and_a_new_one_still_stands_out(broken):
    plain = broken.sample()
    first, second = (event.message.split()[1] for event in plain.events if event.kind.startswith("temp"))
    assert f"found in {first}, {second}" in " ".join(describe_sensor_faults(plain.events))

    known = broken.sample(acknowledged={"thermistors": first.lower(), "cell_voltages": "1, 4-5"})
    (doubt,) = describe_sensor_faults(known.events)
    assert doubt.startswith(f"Thermistor {second} reads")
    thermistors, cells = describe_acknowledged(known.events)
    assert thermistors.endswith(f": {first}.")
    assert cells.endswith("the voltage of cell 5.")
    assert sorted(event.severity for event in known.events) == ["info", "info", "warning"]
    np.testing.assert_array_equal(known.flags, plain.flags)


@pytest.mark.parametrize(
    ("known", "says"),
    [({"thermistors": "Nowhere"}, 'has no "Nowhere"'), ({"cell_voltages": 999}, "no cell 999")],
)
def test_acknowledging_what_the_car_lacks_is_refused(broken, known, says):
    with pytest.raises(InputError, match=says):
        broken.sample(acknowledged=known)


def test_an_acknowledged_fault_of_the_car_may_stand_but_is_named_if_it_comes_with_a_shutdown(car):
    known = {"acknowledged": {"car_faults": ["imd"]}}
    standing = car.run(script(state={0: DRIVE, 20: IDLE}, load=(2, 15), broken={4: 1}), **known)
    assert standing.summary["ended_by"] == "ordinary stop"
    assert "IMD" not in standing.text
    assert list(describe_acknowledged(standing.events)) == ["Acknowledged faults of the car's: IMD."]
    tripped = car.run(script(state={0: DRIVE, 20: IDLE}, broken={19: 1}), **known)
    assert "IMD (Broken), acknowledged, 1.0 s before" in tripped.text
