"""Real Mosquitto and InfluxDB processes on free loopback ports, for tests and benchmarks."""

import base64
import json
import socket
import subprocess
import time
import urllib.parse
import urllib.request
from contextlib import contextmanager, suppress

import paho.mqtt.client as paho

from tests.support.needs import program

LOOPBACK = "127.0.0.1"
DEADLINE_S = 120
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what="the condition", deadline_s=DEADLINE_S):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


@contextmanager
def dead_port():
    """A port that is ours, and refuses every connection."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield held.getsockname()[1]


def certificate(folder):
    """Make a self-signed certificate for the loopback address. Return its path and its key's."""
    paths = folder / "certificate.pem", folder / "key.pem"
    options = f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:{LOOPBACK}"
    command = [program("openssl", "openssl"), *options.split(), "-out", paths[0], "-keyout", paths[1]]
    subprocess.run(command, check=True, capture_output=True)
    return paths


class Server:
    """A process that can be stopped and started again on the same port. `with` starts it."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.process = folder, free_port(), None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with (self.folder / "server.log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        wait_for(self._listens, f"{self.command[0]} to listen")
        return self

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        with suppress(OSError), socket.create_connection((LOOPBACK, self.port), 1):
            return True
        return False


class Mosquitto(Server):
    """`login` is (user, password), and `tls` is what `certificate` returns. `access` is an ACL's text."""

    def __init__(self, folder, login=None, tls=None, access=None):
        super().__init__(folder)
        self.login, self.tls = login, tls
        self.url = f"mqtt{'s' if tls else ''}://{LOOPBACK}:{self.port}"
        # Started by root, it would become a user who cannot read the folder.
        lines = [f"listener {self.port} {LOOPBACK}", "user root", "max_queued_messages 10000000"]
        lines.append("max_inflight_messages 0")  # as in the pit, so that QoS 0 cannot overtake QoS 1
        if tls:
            lines += [f"certfile {tls[0]}", f"keyfile {tls[1]}"]
        if access is not None:
            (folder / "access").write_text(access)
            lines.append(f"acl_file {folder / 'access'}")
        if login:
            command = [program("mosquitto_passwd", "mosquitto"), "-c", "-b", folder / "passwords", *login]
            subprocess.run(command, check=True, capture_output=True)
        lines.append(f"password_file {folder / 'passwords'}" if login else "allow_anonymous true")
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.command = [program("mosquitto", "mosquitto"), "-c", folder / "mosquitto.conf"]

    @contextmanager
    def subscribe(self, pattern="packlens/#"):
        """Yield an Inbox that fills from now on. It rejoins a restarted broker."""
        inbox, subscribed = Inbox(), []
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(pattern, qos=1)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _client, _data, message: inbox.append((message.topic, message.payload))
        client.reconnect_delay_set(1, 1)
        if self.login:
            client.username_pw_set(*self.login)
        if self.tls:
            client.tls_set(str(self.tls[0]))
        client.connect(LOOPBACK, self.port)
        client.loop_start()
        try:
            wait_for(lambda: subscribed, "the subscription")
            yield inbox
        finally:
            client.disconnect()
            client.loop_stop()


class Inbox(list):
    """(topic, payload) pairs."""

    def on(self, last_level):
        """The payloads so far on one kind of topic, as strict JSON."""
        return [
            json.loads(payload, parse_constant=_refuse)
            for topic, payload in self[:]
            if topic.endswith(f"/{last_level}")
        ]


def _refuse(constant):
    raise ValueError(f"{constant} is not JSON")


class InfluxDB(Server):
    """`login` is (user, password) of an administrator."""

    def __init__(self, folder, login=None):
        super().__init__(folder)
        self.login = login
        self.url = f"http://{LOOPBACK}:{self.port}"
        (folder / "influxdb.conf").write_text(
            f'reporting-enabled = false\nbind-address = "{LOOPBACK}:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n'
            f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\nquery-log-enabled = false\n'
            "[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "{LOOPBACK}:{self.port}"\nlog-enabled = false\n'
            f"auth-enabled = {'true' if login else 'false'}\n"
        )
        self.command = [program("influxd", "influxdb"), "-config", folder / "influxdb.conf"]

    def start(self):
        super().start()
        if self.login:
            self.query(f"CREATE USER \"{self.login[0]}\" WITH PASSWORD '{self.login[1]}' WITH ALL PRIVILEGES")
        return self

    def query(self, statement, database="packlens"):
        """Run InfluxQL. Rows are dicts, tags included, with `time` in µs; none before the first write."""
        form = urllib.parse.urlencode({"q": statement, "db": database, "epoch": "u"}).encode()
        request = urllib.request.Request(f"{self.url}/query", form)
        if self.login:
            request.add_header("Authorization", b"Basic " + base64.b64encode(":".join(self.login).encode()))
        with DIRECT.open(request, timeout=DEADLINE_S) as answer:
            (result,) = json.load(answer)["results"]
        assert "error" not in result or "database not found" in result["error"], result["error"]
        return [
            {**series.get("tags", {}), **dict(zip(series["columns"], values, strict=True))}
            for series in result.get("series", [])
            for values in series.get("values", [])
        ]

    def count(self, measurement, field="time_s", database="packlens"):
        rows = self.query(f'SELECT count("{field}") FROM "{measurement}"', database)
        return rows[0]["count"] if rows else 0
