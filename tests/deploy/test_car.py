"""The installer, run for real into a folder. Only the commands that would change this system are replaced."""

import configparser
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import pytest

from benchmarks.rig.adapter import Adapter
from benchmarks.rig.car import write_pack
from benchmarks.rig.viewers import Viewer
from deploy.car.adopt import adopt
from replay.simulate.demo import record
from replay.simulate.endurance import Scenario
from stream.bus.receivers.socketcan import RECEIVE_BUFFER_BYTES
from stream.config.pack import load_pack
from stream.config.schema import BUILT_IN
from stream.errors import InputError
from tests.support.needs import program
from tests.support.servers import DEADLINE_S, certificate, free_port, wait_for

pytestmark = [pytest.mark.xdist_group("installer"), pytest.mark.usefixtures("systemd")]
DEPLOY = Path(__file__).parents[2] / "deploy"
CAR = DEPLOY / "car"
LOGGED = 'echo "${0##*/} $*" >>"$PACKLENS_ROOT/../calls"'
STAND_INS = {
    "id": "echo 0",
    "chown": "",
    "sync": "",
    "apt-get": LOGGED,
    "useradd": LOGGED,
    "sysctl": 'echo "sysctl $(grep -v "^#" "$3")" >>"$PACKLENS_ROOT/../calls"',
    "getent": 'grep -q useradd "$PACKLENS_ROOT/../calls"',
    "runuser": 'shift 3; exec "$@"',
    "ip": 'if [ "$1" = link ]; then [ "$3" = can0 ]; else echo []; fi',
    "systemctl": LOGGED
    + """
wants=$PACKLENS_ROOT/etc/systemd/system/can.device.wants
case "$1 $2" in
"enable packlens-can"*) mkdir -p "$wants"; ln -sf ../packlens-can@.service "$wants/$2" ;;
"disable --now") rm "$wants/$3" ;;
esac""",
    # A real environment, in which the real pip finds the tests' libraries and so fetches nothing.
    "python3": f"""
[ "$2" = venv ] || exec "{sys.executable}" "$@"
{LOGGED}
"{sys.executable}" -m venv --without-pip "$3"
for site in "$3"/lib/*/site-packages; do echo "{sysconfig.get_path("purelib")}" >"$site/tests.pth"; done""",
}
OFFLINE = {
    "PIP_NO_INDEX": "1",
    "PIP_NO_DEPS": "1",
    "PIP_NO_BUILD_ISOLATION": "0",
    "PIP_IGNORE_INSTALLED": "1",
}
SOCKETCAN = {"bus.interface": "socketcan", "bus.channel": "can0", "bus.options": {"bitrate": 250000}}


class Pi:
    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root"
        (folder / "bin").mkdir()
        self.root.mkdir()
        self.project = folder / "our copy"
        for name in ("packlens", "replay", "stream", "dbc", "deploy/car"):
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(DEPLOY.parent / name, self.project / name, ignore=ignore)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copyfile(DEPLOY.parent / name, self.project / name)
        for name, script in STAND_INS.items():
            (folder / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / "bin" / name).chmod(0o755)
        (folder / "calls").touch()
        path = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
        self.env = {**os.environ, **OFFLINE, "PATH": path, "PACKLENS_ROOT": str(self.root)}
        self.env.pop("PYTHONPATH", None)

    def install(self, *arguments):
        """Return the finished process, with the calls that it made to the system as `calls`."""
        before = len((self.folder / "calls").read_text())
        command = [self.project / "deploy/car/install.sh", *arguments]
        done = subprocess.run(command, env=self.env, cwd=self.folder, capture_output=True, text=True)
        done.calls = (self.folder / "calls").read_text()[before:].splitlines()
        return done

    def pack(self, settings=None):
        return car_pack(self.folder / "our car", {"estimator": "coulomb", **(settings or {})})

    def files(self):
        """All that is installed, but for Python's own environment."""
        paths = (path for top in ("etc", "usr", "var") for path in (self.root / top).rglob("*"))
        return {path: (path.read_bytes(), path.stat().st_mode) for path in paths if path.is_file()}


@pytest.fixture(scope="module")
def systemd():
    program("systemd-escape", "systemd")


def car_pack(folder, settings):
    return write_pack(folder, 8, {"state_dir": "", **settings}).path


@pytest.fixture(scope="module")
def pi(tmp_path_factory):
    pi = Pi(tmp_path_factory.mktemp("pi"))
    pi.first = pi.install(pi.pack(SOCKETCAN))
    assert pi.first.returncode == 0, pi.first.stdout + pi.first.stderr
    return pi


def test_the_first_install_makes_the_user_and_starts_both_units_with_no_bus_yet(pi):
    assert [call.split()[0] for call in pi.first.calls[:2]] == ["python3", "useradd"]
    assert pi.first.calls[2:] == [
        "systemctl daemon-reload",
        "systemctl enable packlens-can@can0.service",
        "systemctl restart packlens-can@can0.service",
        f"sysctl net.core.rmem_max = {RECEIVE_BUFFER_BYTES}",
        "systemctl reload NetworkManager.service",
        "systemctl enable packlens.service",
        "systemctl restart packlens.service",
    ]
    assert "There is no interface can0" in pi.first.stdout
    assert (pi.root / "etc/packlens/secrets.env").stat().st_mode & 0o777 == 0o600


def test_wifi_rejoins_without_end_and_never_dozes(pi):
    settings = configparser.ConfigParser()
    settings.read(pi.root / "etc/NetworkManager/conf.d/packlens.conf")
    assert settings["main"]["autoconnect-retries-default"] == "0"
    assert settings["connection"]["wifi.powersave"] == "2"


def test_the_unit_waits_for_the_mount_that_holds_the_state(pi, tmp_path):
    assert (
        "var-lib-packlens.mount"
        in (pi.root / "etc/systemd/system/packlens.service.d/mounts.conf").read_text()
    )
    adopt(str(car_pack(tmp_path / "car", {"state_dir": "/media/usb-1/state"})), tmp_path, "on")
    drop_in = (tmp_path / "mounts.conf").read_text()
    mounts = r"media-usb\x2d1-state.mount media-usb\x2d1.mount media.mount"
    assert drop_in.splitlines() == ["[Unit]", f"Wants={mounts}", f"After={mounts}"]

    unit = tmp_path / "waiting.service"
    unit.write_text(f"{drop_in}[Service]\nExecStart=/bin/true\n")
    verify = [program("systemd-analyze", "systemd"), "verify", "--recursive-errors=no", unit]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_second_install_changes_nothing_and_fetches_nothing(pi):
    assert pi.install(pi.pack(SOCKETCAN)).returncode == 0
    (pi.root / "etc/packlens/secrets.env").write_text("PACKLENS_INFLUX_TOKEN=ours\n")
    (pi.root / "var/lib/packlens/learned").write_text("a season")
    before = pi.files()
    again = pi.install()
    assert again.returncode == 0
    assert pi.files() == before
    assert {call.split()[0] for call in again.calls} == {"systemctl", "sysctl"}


def test_a_bad_pack_file_leaves_the_working_one_and_the_service_alone(pi):
    before = pi.files()
    refused = pi.install(pi.pack({"signals.current": "PackCurent"}))
    assert (refused.returncode, refused.calls) == (2, [])
    assert "PackCurrent" in refused.stderr
    assert pi.files() == before


def test_the_link_acknowledges_only_while_asked_to_and_an_old_one_is_let_go(pi):
    link = pi.root / "etc/packlens/can.env"
    cart = pi.install(pi.pack({**SOCKETCAN, "bus.channel": "can1"}), "--acknowledge")
    assert link.read_text() == 'CAN_SETTINGS="bitrate 250000 listen-only off"\n'
    assert "ACKNOWLEDGES" in cart.stdout
    assert "systemctl restart packlens-can@can1.service" not in cart.calls  # its device is not there
    car = pi.install(pi.pack(SOCKETCAN))
    assert link.read_text() == 'CAN_SETTINGS="bitrate 250000 listen-only on"\n'
    assert "systemctl disable --now packlens-can@can1.service" in car.calls


def test_the_installed_service_compiles_nothing_and_feeds_the_watchdog(pi, tmp_path):
    viewer = Viewer(free_port())
    path = pi.pack({"web.listen": viewer.port})
    installed = pi.install(path)
    assert installed.returncode == 0 and "Only the Pi itself can open the live page" in installed.stderr
    pack = load_pack(path)
    frames, _ = record(pack, Scenario(duration_s=DEADLINE_S))
    archive = pi.root / "var/cache/packlens/kernels.tar"
    stored = archive.stat().st_ino
    os.utime(archive, (2**32, 2**32))  # a Pi boots at an earlier date than it was installed
    told = []

    def watchdog_fed_while_receiving():
        with suppress(BlockingIOError):
            told.append(manager.recv(4096).decode())
        return sum(message.startswith("WATCHDOG=1\nSTATUS=bus receiving") for message in told) >= 2

    address = f"packlens-test-{os.getpid()}"
    env = {
        **pi.env,
        "RUNTIME_DIRECTORY": str(tmp_path),
        "NOTIFY_SOCKET": f"@{address}",
        "NUMBA_DEBUG_CACHE": "1",
    }
    script, output = pi.root / "opt/packlens/service.sh", pi.folder / "service.out"
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager,
        Adapter(pack.settings.bus.channel) as adapter,
        output.open("w") as out,
    ):
        manager.bind(f"\0{address}")
        with subprocess.Popen([script, "run"], env=env, cwd="/", stdout=out, stderr=out) as service:
            try:
                wait_for(lambda: adapter.openings or service.poll() is not None)
                adapter.play(frames, 0, DEADLINE_S, watchdog_fed_while_receiving)
                assert viewer.ask()["name"] == "demo"
                subprocess.run([script, "keep-kernels"], env=env, check=True)
            finally:
                service.terminate()
    assert service.returncode == 0, output.read_text()
    assert told[0] == "READY=1"
    assert "WATCHDOG=1\nSTATUS=bus receiving" in told[-1]
    assert f"data loaded from '{tmp_path}" in output.read_text()
    assert "data saved" not in output.read_text()
    assert archive.stat().st_ino == stored
    assert (pi.root / "var/lib/packlens/demo/state.sqlite").exists()


def test_the_check_reads_passwords_as_text(pi):
    packlens = pi.root / "opt/packlens/venv/bin/packlens"
    real = packlens.read_bytes()
    lines = [
        "# PACKLENS_INFLUX_TOKEN=no",
        "PACKLENS_MQTT_PASSWORD = a$HOME `id`=b",
        "PACKLENS_INFLUX_PASSWORD='\"c\"'",
    ]
    (pi.root / "etc/packlens/secrets.env").write_bytes("\r\n".join(lines).encode())
    try:
        packlens.write_text("#!/bin/sh\nenv\n")
        shown = subprocess.check_output([pi.root / "usr/local/bin/packlens-check"], env=pi.env)
    finally:
        packlens.write_bytes(real)
        shutil.copyfile(CAR / "secrets.env", pi.root / "etc/packlens/secrets.env")
    secrets = {line for line in shown.decode().split("\n") if re.match("PACKLENS_(MQTT|INFLUX)", line)}
    assert secrets == {"PACKLENS_MQTT_PASSWORD=a$HOME `id`=b", 'PACKLENS_INFLUX_PASSWORD="c"'}


def test_the_units_pass_systemds_checks(pi, tmp_path):
    analyze = program("systemd-analyze", "systemd")
    program("ip", "iproute2")
    unit = (CAR / "packlens.service").read_text()
    (tmp_path / "packlens.service").write_text(unit.replace("/opt/", f"{pi.root}/opt/"))
    shutil.copyfile(CAR / "packlens-can@.service", tmp_path / "packlens-can@can0.service")
    verify = [analyze, "verify", "--recursive-errors=no", *tmp_path.iterdir()]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    security = [analyze, "security", "--offline=true", "--threshold=30", tmp_path / "packlens.service"]
    assert subprocess.run(security, capture_output=True).returncode == 0
    assert not re.search("^(After|Wants|Requires)=", unit, re.MULTILINE)
    assert not re.search("^RestrictSUIDSGID", unit, re.MULTILINE)  # it blocks openat2, which tar needs
    # The live page must be able to listen, and phones to reach it.
    assert not re.search(
        "^(PrivateNetwork|IPAddressDeny|SocketBindDeny|RestrictNetworkInterfaces)", unit, re.MULTILINE
    )
    assert re.search("^RestrictAddressFamilies=.*AF_INET AF_INET6", unit, re.MULTILINE)
    assert re.findall("^SystemCallFilter=(\\S+)", unit, re.MULTILINE) == ["@system-service"]
    allowed = subprocess.run([analyze, "syscall-filter", "@system-service"], capture_output=True, text=True)
    assert "@network-io" in allowed.stdout.split()


def test_the_scripts_pass_shellcheck():
    scripts = [CAR / "packlens-check", *DEPLOY.rglob("*.sh")]
    done = subprocess.run([program("shellcheck", "shellcheck"), *scripts], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert all(os.access(script, os.X_OK) for script in scripts)


def test_a_pack_file_is_adopted_with_every_file_that_it_names(tmp_path):
    theirs, etc = tmp_path / "theirs", tmp_path / "etc"
    (theirs / "cells").mkdir(parents=True)
    etc.mkdir()
    shutil.copyfile(BUILT_IN / "cells/samsung-30t.toml", theirs / "cells/pack.toml")
    authority, _ = certificate(theirs)
    settings = {"cell": "cells\\pack.toml", "mqtt.ca_file": str(authority), **SOCKETCAN}
    settings["bus.options"] = {"bitrate": 500000, "fd": True, "data_bitrate": 2000000}
    original = load_pack(car_pack(theirs, settings))
    assert adopt(str(original.path), etc, "on") == "can0"
    trusted = authority.read_bytes()
    shutil.rmtree(theirs)

    adopted = load_pack(etc / "pack.toml")
    assert (adopted.cell, adopted.settings.signals) == (original.cell, original.settings.signals)
    assert adopted.dbc_paths == [etc / "reference.dbc"]
    assert adopted.resolve(adopted.settings.mqtt.ca_file).read_bytes() == trusted
    assert "bitrate 500000 listen-only on dbitrate 2000000 fd on" in (etc / "can.env").read_text()

    edited = (etc / "pack.toml").read_text() + "# our note\n"
    (etc / "pack.toml").write_text(edited)
    adopt(str(etc / "pack.toml"), etc, "on")
    assert (etc / "pack.toml").read_text() == edited
    adopt("demo", etc, "on")
    assert (etc / "pack.toml.before").read_text() == edited


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"state_dir": "state"}, "may not write to state"),
        ({"web.listen": "127.0.0.1:80"}, "no privileges"),
        ({"recorder.dir": "/mnt/../home/pi"}, "may not write"),
        ({**SOCKETCAN, "bus.options": {"bitrate": 500}}, "bits a second"),
        ({**SOCKETCAN, "bus.options": {"fd": True}}, "data_bitrate"),
        ({**SOCKETCAN, "bus.channel": "can0 up"}, "such as can0"),
    ],
)
def test_settings_that_the_units_cannot_serve_are_refused(tmp_path, settings, said):
    with pytest.raises(InputError, match=said):
        adopt(str(car_pack(tmp_path / "car", settings)), tmp_path, "on")
    assert not (tmp_path / "pack.toml").exists()
