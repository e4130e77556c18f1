import os
from pathlib import Path

import pytest
from hypothesis import settings

from stream.config.pack import load_pack
from stream.jit.helpers import HELPERS
from tests.support.needs import missing
from tests.support.servers import InfluxDB, Mosquitto

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_sessionstart():
    """While one worker compiles a kernel, the others wait for it. A helper then uses their cores."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw0":
        HELPERS.expect(load_pack("demo"))


@pytest.fixture(scope="session")
def data():
    """The folder of measured cells and car logs."""
    folder = os.environ.get("PACKLENS_DATA")
    if not folder or not Path(folder).is_dir():
        missing("set PACKLENS_DATA to the folder of measured data")
    return Path(folder).resolve()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture
def influxdb(tmp_path):
    with InfluxDB(tmp_path / "influxdb") as server:
        yield server
