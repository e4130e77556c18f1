import pytest

from tests.stream.stops.car import Car


@pytest.fixture(scope="package")
def car(tmp_path_factory):
    return Car(tmp_path_factory.mktemp("car"))
