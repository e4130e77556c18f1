"""A replay's results, read back from a real broker and a real database."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.rig.car import cell_columns
from benchmarks.rig.spans import between
from replay.run import deliver
from replay.run.deliver import Delivery
from stream.bus.decoder import FrameDecoder
from stream.columns import PaceCall
from stream.errors import InputError
from stream.events import CarEvent, Event, Kind
from stream.pipeline import Pipeline
from stream.sinks import outbox
from tests.support.driving import CELLS, drive_frames, pack_column, results_of, small_pack
from tests.support.proxy import Proxy
from tests.support.scenes import with_values
from tests.support.servers import InfluxDB, Mosquitto, certificate, dead_port, wait_for

START_S = 1_780_000_000.25
SECRET = "s3cret word:é"


def delivered(pack, run="test", blocks=None):
    with Delivery(pack) as delivery:
        for results in blocks or results_of(pack, drive_frames(8.0)):
            delivery.send(results, run, START_S)
    return delivery.failures


def when_offline(inbox):
    wait_for(lambda: any(status["state"] == "offline" for status in inbox.on("status")))
    return inbox


def test_both_servers_get_every_column_at_the_same_instants(tmp_path, mosquitto, influxdb, monkeypatch):
    monkeypatch.setattr(deliver, "UPDATE_POINTS", 50)
    monkeypatch.setattr(outbox, "BATCH_ITEMS", 50)
    pack = small_pack(tmp_path, mqtt__url=mosquitto.url, influx__url=influxdb.url)
    blocks = results_of(pack, drive_frames())
    alarms = tuple(Event(1.0, "test", "warning", cell, f'cell "{cell}" \\') for cell in (None, 1, 2))
    blocks[0] = replace(blocks[0], events=alarms)

    with mosquitto.subscribe("packlens/demo/+") as inbox:
        assert delivered(pack, blocks=blocks) == []
        when_offline(inbox)
    assert delivered(pack, blocks=blocks) == []  # and the second copy overwrites the first

    points = influxdb.query("SELECT * FROM pack")
    for rows in (inbox.on("pack"), points):
        assert [row["time_s"] for row in rows] == pytest.approx(np.arange(sum(map(len, blocks))) / 10)
        for name in blocks[0].pack:
            expected = pack_column(blocks, name)
            expected = np.where(expected == 0, np.nan, expected) if expected.dtype.kind == "i" else expected
            np.testing.assert_allclose(
                np.array([row.get(name) for row in rows], float), expected, 1e-6, 0, True, name
            )
    assert [round(row["time"] * 1e6) for row in inbox.on("pack")] == [point["time"] for point in points]
    assert points[0]["time"] == START_S * 1e6 and (points[0]["pack"], points[0]["run"]) == ("demo", "test")

    cells = sorted(influxdb.query("SELECT * FROM cell"), key=lambda point: (point["time"], point["cell"]))
    assert [point["cell"] for point in cells[:CELLS]] == [f"000{cell + 1}" for cell in range(CELLS)]
    for name, expected in cell_columns(blocks, blocks[0].cells).items():
        stored = np.array([point.get(name) for point in cells], float).reshape(-1, CELLS)
        for values in (stored, np.array([row[name] for row in inbox.on("cells")], float)):
            np.testing.assert_allclose(values, expected[::10], 1e-6, 0, True, name)

    events = influxdb.query("SELECT * FROM event WHERE kind = 'test'")
    assert [(event["cell"], event["message"]) for event in events] == [(e.cell, e.message) for e in alarms]
    assert [round(event["time"] * 1e6) for event in inbox.on("events")[:3]] == [e["time"] for e in events]
    assert influxdb.count("service", "ticks") >= 20


def test_the_drivers_number_the_position_and_the_cars_events_arrive_whole(tmp_path, mosquitto, influxdb):
    pack = small_pack(tmp_path, mqtt__url=mosquitto.url, influx__url=influxdb.url)
    first, *others = results_of(pack, drive_frames(8.0))
    fault = CarEvent(**vars(Kind.CAR_FAULT.begins(3.0, "A fault.")), signal="DTC", label='"BSPD", open')
    advice = {"pace_advice": -0.0431234567, "pace_call": PaceCall.SAVE, "lap": 9, "laps_left": 12.3456789}
    first = with_values(replace(first, events=(*first.events, fault)), **advice, longitude_deg=-121.7325123)

    with mosquitto.subscribe("packlens/demo/+") as inbox:
        assert delivered(pack, blocks=[first, *others]) == []
        when_offline(inbox)

    driver = inbox.on("driver")
    assert [row["time"] - START_S for row in driver[:3]] == [0, 1, 2]
    assert driver[0] == pytest.approx({"time": START_S, **advice, "pace_call": "save"})
    assert len(json.dumps(driver[0], separators=(",", ":"))) < 128
    for rows in (inbox.on("pack"), influxdb.query("SELECT * FROM pack")):
        assert rows[0]["longitude_deg"] == -121.7325123
    for events in (inbox.on("events"), influxdb.query("SELECT * FROM event")):
        told = {(event["kind"], event.get("label")) for event in events}
        assert told >= {
            ("contactor", "open"),
            ("contactor", "closed"),
            ("car_state", "Closed"),
            ("car_fault", fault.label),
        }


def test_the_rates_can_be_set_and_do_not_depend_on_the_blocks(tmp_path):
    frames = drive_frames(8.0)
    with Proxy() as server:
        pack = small_pack(tmp_path, influx__url=server.url, publish__pack_hz=4, publish__cells_hz=10)
        pipeline = Pipeline(pack, FrameDecoder(pack))
        blocks = [b for k in range(11) for b in pipeline.feed(between(frames, 0.73 * k, 0.73 * (k + 1)))]
        delivered(pack, blocks=blocks)

    assert np.array(server.times_s()[:6]) - START_S == pytest.approx([0, 0.3, 0.5, 0.8, 1, 1.3], abs=1e-5)
    assert len(server.times_s("cell")) == CELLS * sum(map(len, blocks))


def test_names_stay_text(tmp_path, mosquitto, influxdb):
    kept = ["FS 24, car=1", "a/b+#", "Öl \"x\" 'y' 車", "50%", "C:\\logs", "$SYS", "a,soc=nan", "%s %d"]
    rewritten = {
        "two\nlines": "two%0Alines",
        "end\\": "end%5C",
        "a\\,b": "a%5C,b",
        "\0\uffff": "%00%EF%BF%BF",
    }
    blocks = results_of(small_pack(tmp_path), drive_frames(8.0))[-1:]
    with mosquitto.subscribe("packlens/+/status") as inbox:
        for name in [*kept, *rewritten]:
            settings = {
                "mqtt__url": mosquitto.url,
                "influx__url": influxdb.url,
                "influx__database": 'a "b"; c',
            }
            pack = small_pack(tmp_path, **settings)
            pack = replace(pack, settings=pack.settings.model_copy(update={"name": name}))
            assert delivered(pack, name, blocks) == []
        wait_for(lambda: len({topic for topic, _ in inbox[:]}) == len(kept) + len(rewritten))

    assert {status["run"] for status in inbox.on("status")} == {*kept, *rewritten}
    assert "packlens/a%2Fb%2B%23/status" in dict(inbox) and "packlens/FS 24, car=1/status" in dict(inbox)
    points = influxdb.query("SELECT * FROM pack GROUP BY *", 'a "b"; c')
    assert {(point["pack"], point["run"]) for point in points} == {
        (n, n) for n in [*kept, *rewritten.values()]
    }


def test_passwords_and_tls(tmp_path, monkeypatch):
    tls, login = certificate(tmp_path), ("team", SECRET)
    with Mosquitto(tmp_path / "m", login, tls) as broker, InfluxDB(tmp_path / "i", login) as database:
        settings = {"mqtt__url": broker.url.replace("://", "://team@"), "influx__url": database.url}
        pack = small_pack(tmp_path, **settings, influx__username="team", mqtt__ca_file="certificate.pem")
        for variable in ("PACKLENS_MQTT_PASSWORD", "PACKLENS_INFLUX_PASSWORD"):
            monkeypatch.setenv(variable, "wrong " + SECRET)
        failures = delivered(pack)
        assert "PACKLENS_MQTT_PASSWORD" in failures[0] and "PACKLENS_INFLUX_PASSWORD" in failures[1]
        assert "s3cret" not in str(failures)

        for variable in ("PACKLENS_MQTT_PASSWORD", "PACKLENS_INFLUX_PASSWORD"):
            monkeypatch.setenv(variable, SECRET + "\n")
        with broker.subscribe() as inbox:
            assert delivered(pack) == []
            assert len(when_offline(inbox).on("pack")) == database.count("pack") > 80


def test_the_v2_write_api_with_a_token_over_tls(tmp_path, influxdb, monkeypatch):
    monkeypatch.setattr(outbox, "GIVE_UP_S", 0.0)
    influxdb.query('CREATE DATABASE "race & test"')
    v2 = {"token": "t0ken==", "org": "our team", "bucket": "race & test"}
    with Proxy(influxdb, v2=v2, tls=certificate(tmp_path)) as server:
        settings = {"influx__url": server.url, "influx__org": v2["org"], "influx__bucket": v2["bucket"]}
        pack = small_pack(tmp_path, **settings, influx__ca_file="certificate.pem")

        monkeypatch.setenv("PACKLENS_INFLUX_TOKEN", "wr0ng")
        (failure,) = delivered(pack)
        assert "401" in failure and "wr0ng" not in failure  # although the server repeats it
        monkeypatch.setenv("PACKLENS_INFLUX_TOKEN", v2["token"])
        assert "certificate" in delivered(small_pack(tmp_path, **settings))[0]
        assert delivered(pack) == []

    assert influxdb.count("pack", database=v2["bucket"]) > 80
    settings["influx__url"] = influxdb.url
    assert "needs --influx-database" in delivered(small_pack(tmp_path, **settings))[0]


def test_dead_servers_are_given_up_on_and_all_that_they_missed_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "GIVE_UP_S", 0.6)
    monkeypatch.setattr(deliver, "UPDATE_POINTS", 2)
    monkeypatch.setattr(outbox, "BATCH_ITEMS", 2)
    with dead_port() as port:
        pack = small_pack(
            tmp_path, mqtt__url=f"mqtt://127.0.0.1:{port}", influx__url=f"http://127.0.0.1:{port}"
        )
        failures = delivered(pack)

    for failure, server in zip(failures, ("MQTT", "InfluxDB"), strict=True):
        lost, _, total = failure.split()[:3]
        assert lost == total and int(lost) > 80 and f"reach {server}" in failure and str(port) in failure


def test_a_server_that_fails_once_still_gets_everything(tmp_path):
    with Proxy() as server:
        server.answer = lambda lines: (503, {}, "") if server.requests == 1 else None
        assert delivered(small_pack(tmp_path, influx__url=server.url)) == []

    assert len(set(server.times_s())) > 80


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"mqtt__url": "127.0.0.1:1883"}, "mqtt://HOST"),
        ({"mqtt__url": "mqtt://127.0.0.1:port"}, "mqtt://HOST"),
        ({"mqtt__url": "mqtt://team:s3cret@127.0.0.1"}, "PACKLENS_MQTT_PASSWORD"),
        ({"influx__url": "http://127.0.0.1/?p=s3cret"}, "PACKLENS_INFLUX_PASSWORD"),
        ({"influx__database": "a", "influx__bucket": "b"}, "not both"),
        ({"influx__org": "a"}, "needs a bucket"),
        ({"influx__url": "https://127.0.0.1", "influx__ca_file": "pack.toml"}, "PEM"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_anything_is_sent(tmp_path, settings, remedy):
    with pytest.raises(InputError, match=remedy) as refusal:
        Delivery(small_pack(tmp_path, **settings))

    assert "s3cret" not in str(refusal.value)


def test_a_replay_that_is_interrupted_does_not_stay_online(tmp_path, mosquitto):
    pack = small_pack(tmp_path, mqtt__url=mosquitto.url)
    with mosquitto.subscribe() as inbox:
        with pytest.raises(KeyboardInterrupt), Delivery(pack) as delivery:
            delivery.send(results_of(pack, drive_frames(8.0))[0], "test", START_S)
            wait_for(lambda: inbox.on("status"))
            raise KeyboardInterrupt

        assert when_offline(inbox).on("status")[-1] == {"state": "offline"}
