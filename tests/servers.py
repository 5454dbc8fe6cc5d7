"""Real servers on free loopback ports, and a client that listens to them."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, TypeVar

import paho.mqtt.client as paho
import pytest
from forked import CAN_FORK, Forked
from prometheus_client.parser import text_string_to_metric_families

T = TypeVar("T")

HOST = "127.0.0.1"
PFSTREAM = (sys.executable, "-m", "pfstream")
PATIENCE_SECONDS = 60
SHIPPED_CONFIG = Path(__file__).resolve().parent.parent / "deploy" / "mosquitto" / "mosquitto.conf"
LOGIN = ("tester", "only-for-tests")


def require_program(name: str, package: str) -> str:
    if path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin"):
        return path
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    give_up(f"{name} is missing; install it with: sudo apt-get install {package}")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def wait_until(probe: Callable[[], T], what: str) -> T:
    """A long wait looks less often, because each look takes CPU time from what it is waiting for."""
    began = time.monotonic()
    while not (found := probe()):
        waited = time.monotonic() - began
        assert waited < PATIENCE_SECONDS, f"gave up waiting for {what}"
        time.sleep(min(0.005 + waited / 10, 0.1))
    return found


class Mosquitto:
    """A broker with stock or shipped settings, which a test may stop and start again on its port."""

    def __init__(self, folder: Path, as_shipped: bool = False) -> None:
        self.program = require_program("mosquitto", "mosquitto")
        self.host, self.port = HOST, free_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        self.config = folder / "mosquitto.conf"
        self.config.write_text(f"listener {self.port} {HOST}\nallow_anonymous true\n")
        self.process: subprocess.Popen[bytes] | None = None
        if as_shipped:
            self._configure_as_shipped(folder)

    def _configure_as_shipped(self, folder: Path) -> None:
        """Only the port, the paths and the users differ."""
        passwords, acl = folder / "passwords", folder / "acl"
        program = require_program("mosquitto_passwd", "mosquitto")
        subprocess.run([program, "-b", "-c", passwords, *LOGIN], check=True, capture_output=True)
        acl.write_text(f"user {LOGIN[0]}\ntopic readwrite #\n")
        ours = {
            "listener": f"{self.port} {HOST}",
            "persistence_location": f"{folder}/",
            "password_file": passwords,
            "acl_file": acl,
            "user": getpass.getuser(),
        }
        kept = [line for line in SHIPPED_CONFIG.read_text().splitlines() if line.split(" ")[0] not in ours]
        self.config.write_text("\n".join([*(f"{key} {value}" for key, value in ours.items()), *kept, ""]))
        self.url = f"mqtt://{':'.join(LOGIN)}@{HOST}:{self.port}"

    def restart(self) -> None:
        """As a service manager does, which lets the broker save."""
        self.process.terminate()
        self.process.wait()
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen([self.program, "-c", self.config], stderr=subprocess.DEVNULL)
        wait_until(self._accepts, "Mosquitto")

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def retained(self, topic: str) -> str:
        """What the stock `mosquitto_sub` finds retained on a topic."""
        program = require_program("mosquitto_sub", "mosquitto-clients")
        command = [program, "-h", HOST, "-p", str(self.port), "-t", topic, "--retained-only"]
        command += ["-C", "1", "-W", "20"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    def _accepts(self) -> bool:
        assert self.process and self.process.poll() is None, "Mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0


class Listener:
    """An MQTT client that keeps all it hears."""

    def __init__(self, port: int, topic: str = "#", login: tuple[str, str] | None = None) -> None:
        self.heard: list[tuple[str, str]] = []
        subscribed = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.on_message = lambda _, __, m: self.heard.append((m.topic, m.payload.decode("latin-1")))
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        if login:
            self.client.username_pw_set(*login)
        self.client.connect(HOST, port)
        self.client.subscribe(topic, qos=1)
        self.client.loop_start()
        wait_until(lambda: subscribed, "the subscription")

    def send(self, topic: str, payload: object, retain: bool = False) -> None:
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.client.publish(topic, text, qos=1, retain=retain).wait_for_publish(PATIENCE_SECONDS)

    def texts(self, topic: str) -> list[str]:
        return [text for heard_on, text in list(self.heard) if heard_on == topic]

    def messages(self, topic: str) -> list[dict[str, Any]]:
        return [json.loads(text) for text in self.texts(topic) if text]

    def wait_for(self, topic: str, **fields: object) -> dict[str, Any]:
        read = 0

        def matching() -> list[dict[str, Any]]:
            nonlocal read
            unread = self.texts(topic)[read:]
            read += len(unread)
            messages = (json.loads(text) for text in unread if text)
            return [m for m in messages if all(m.get(k) == v for k, v in fields.items())]

        return wait_until(matching, f"{fields} on {topic}")[0]

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()


class Daemon:
    """`pfstream run` or `pfstream demo` in a process of its own, with its own HTTP port and state folder.

    In a test it is `Forked`, which is quicker. With a `program`, or in a benchmark that does not ask
    for `forked`, it starts from scratch.
    """

    def __init__(self, folder: Path, *arguments: object, program=None, env=None, forked=False) -> None:
        self.port = free_port()
        self._stdout, self._stderr = (folder / f"daemon-{self.port}.{end}" for end in ("out", "err"))
        words = [*map(str, arguments), "--http", f"{HOST}:{self.port}"]
        env = {
            **(os.environ if env is None else env),
            "PFSTREAM_STATE_DIR": str(folder / f"state-{self.port}"),
        }
        with self._stdout.open("w") as out, self._stderr.open("w") as err:
            if program is None and CAN_FORK and (forked or "PYTEST_CURRENT_TEST" in os.environ):
                self.process = Forked(words, self._stdout, self._stderr, folder, env)
            else:
                command = [*(program or PFSTREAM), *words]
                self.process = subprocess.Popen(command, stdout=out, stderr=err, cwd=folder, env=env)

    @property
    def output(self) -> str:
        return self._stdout.read_text()

    @property
    def log(self) -> str:
        return self._stderr.read_text()

    def get(self, path: str) -> tuple[int, str]:
        """The status and body; status 0 while nothing answers."""
        assert self.process.poll() is None, f"the daemon has exited:\n{self.log}"
        try:
            with closing(HTTPConnection(HOST, self.port, PATIENCE_SECONDS)) as connection:
                connection.request("GET", path, headers={"Connection": "close"})
                reply = connection.getresponse()
                return reply.status, reply.read().decode()
        except OSError:
            return 0, ""

    def wait_ready(self) -> "Daemon":
        wait_until(lambda: self.get("/readyz")[0] == 200, "/readyz")
        return self

    def metric(self, name: str, /, **labels: str) -> float | None:
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        for family in text_string_to_metric_families("\n".join(lines)):
            for sample in family.samples:
                if (sample.name, sample.labels) == (name, labels):
                    return sample.value
        return None

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
