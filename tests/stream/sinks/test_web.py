"""The live page's server, and the options that switch it on."""

import socket
import sys
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection

import pytest

from benchmarks.rig.accelerated import Computer, Drive
from benchmarks.rig.spans import between
from benchmarks.rig.viewers import Viewer, is_dropped, stall
from packlens.commands.options import checked_web
from replay.run.deliver import Delivery
from replay.run.destinations import has_sinks
from stream.config.service import Address
from stream.errors import InputError
from stream.service.checks.sinks import check_sinks
from stream.sinks.web import server, sink
from tests.support.driving import drive_frames, results_of, small_pack
from tests.support.made_up import packlens
from tests.support.servers import LOOPBACK, free_port, wait_for


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(sink, "FAREWELL_S", 0.0)
    monkeypatch.setattr(sink, "RETRY_S", 0.05)


@contextmanager
def served(folder, **settings):
    """Serve the end of a drive, and yield a client that keeps asking."""
    viewer = Viewer(free_port())
    pack = small_pack(folder, web__listen=viewer.port, **settings)
    with Delivery(pack, paced=True) as delivery:
        for results in results_of(pack, drive_frames()):
            delivery.send(results, "run", 1.7e9)
        with viewer.watching():
            wait_for(lambda: viewer.now)
            yield viewer


def answer_to(port, method, path):
    with closing(HTTPConnection(LOOPBACK, port, timeout=60)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":8080", ("127.0.0.1", 8080)),
        (" 0.0.0.0:80 ", ("0.0.0.0", 80)),
        ("[::1]:8080", ("::1", 8080)),
        ("http://car.local:8080/", ("car.local", 8080)),
    ],
)
def test_an_address_without_a_host_is_loopback(text, expected):
    assert Address.parse(text) == expected == Address.parse(str(Address.parse(text)))


@pytest.mark.parametrize("text", ["0", "65536", "localhost", "8080:localhost", "80 80", "-1"])
def test_an_address_that_cannot_work_is_refused_with_an_example(tmp_path, text):
    with pytest.raises(InputError, match=r"--web .*such as 8080"):
        checked_web(text)
    with pytest.raises(InputError, match=r"\[web\] listen: .*such as 8080"):
        small_pack(tmp_path, web__listen=text)


def test_only_a_replay_with_a_speed_serves_the_page(tmp_path):
    pack = small_pack(tmp_path, web__listen=8080)

    assert has_sinks(pack, paced=True) and not has_sinks(pack)
    with pytest.raises(InputError, match="Add --speed 1"):
        checked_web("8080", paced=False)


@pytest.mark.parametrize("command", [["demo", "--speed", "1"], ["run", "--pack", "demo"]])
def test_a_port_in_use_is_said_before_anything_is_begun(tmp_path, command):
    with socket.create_server((LOOPBACK, 0)) as holder:
        port = holder.getsockname()[1]
        done = packlens(*command, "--web", port, cwd=tmp_path)

    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert f"port {port} is in use" in done.stderr and "another port" in done.stderr


def test_the_car_goes_on_while_its_port_is_in_use_and_takes_it_once_it_is_free(tmp_path):
    with socket.create_server((LOOPBACK, 0)) as holder:

        def free_the_port(drive):
            assert drive.bus.time_s < 5000
            if drive.events_of("web_lost") and drive.status["ticks"] > 20:
                holder.close()
            return len(drive.events_of("web_lost")) == 2

        pack = small_pack(tmp_path, web__listen=holder.getsockname()[1])
        drive = Drive(pack, Computer(pause_s=0.002)).run([between(drive_frames(), 0, 4)], free_the_port)

    lost, back = drive.events_of("web_lost")
    assert "is in use" in lost.message and back.severity == "cleared" and drive.status["web"] == "serving"


def test_it_is_read_only_and_serves_nothing_but_the_page(tmp_path):
    with served(tmp_path) as viewer:
        status, page = answer_to(viewer.port, "GET", "/")
        others = ["/pack.toml", "/page.css", "/../pack.toml", "/now/x"]
        assert {answer_to(viewer.port, "GET", path)[0] for path in others} == {404}
        assert {answer_to(viewer.port, method, "/now")[0] for method in ("POST", "PUT", "DELETE")} == {405}
        assert (
            answer_to(viewer.port, "GET", f"/now?session={viewer.now['session']}&second=x&grid=y")[0] == 200
        )
        if sys.platform == "linux":  # where all of 127.0.0.0/8 is this computer
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.2", viewer.port))
        finding = dict(check_sinks(small_pack(tmp_path, web__listen=viewer.port)))["page"]

    assert status == 200 and len(page) < 30_000
    assert finding.verdict == "ok" and "is serving" in finding.text


def test_a_client_is_sent_only_what_it_lacks(tmp_path):
    with served(tmp_path) as viewer, closing(Viewer(viewer.port)) as late:
        first, second = late.ask(), late.ask("SOC")

    assert [point[0] for point in first["points"]] == list(range(21)) and "alarms" in first
    assert second["points"] == first["points"][-1:] and "alarms" not in second
    assert (first["grid"]["name"], second["grid"]["name"]) == ("Voltage", "SOC")


def test_clients_are_capped_and_a_stalled_one_loses_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "PAUSE_S", 0.0)
    monkeypatch.setattr(sink, "SWEEP_S", 0.1)
    monkeypatch.setattr(server, "IDLE_S", 600.0)
    with served(tmp_path, web__max_clients=3) as viewer, ExitStack() as stack:
        stalled = stack.enter_context(stall(viewer.port))
        silent = stack.enter_context(socket.create_connection((LOOPBACK, viewer.port)))
        status, text = answer_to(viewer.port, "GET", "/")
        answers = viewer.answers
        wait_for(lambda: viewer.answers > answers)

        monkeypatch.setattr(server, "IDLE_S", 1.0)
        wait_for(lambda: is_dropped(stalled) and is_dropped(silent))
        monkeypatch.setattr(server, "IDLE_S", 600.0)

        assert status == 503 and "max_clients" in text
        assert answer_to(viewer.port, "GET", "/")[0] == 200
