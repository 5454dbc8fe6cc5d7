import gc
import io
import os
import platform
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from uuid import uuid4

import pytest
import typer.main
from servers import PFSTREAM, Daemon, Listener, Mosquitto

from pfstream.cli import main

CHECKOUT = Path(__file__).resolve().parent.parent
LONGEST_FILE = "test_conformance.py"
SERVERS = {"browser", "launch", "mosquitto", "shipped_mosquitto"}
# The files that wait for servers are spread over this share of a run, so that none waits at its end.
WAITING_SHARE = 0.6


def pytest_configure():
    """Sort as the machine that recorded the fixtures did. With AVX-512, NumPy breaks ties otherwise."""
    if platform.machine() in ("x86_64", "AMD64"):
        os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4")


def pytest_collection():
    gc.disable()


def pytest_collection_modifyitems(config, items):
    """In a parallel run, files that wait for servers go between those that compute, to keep cores busy."""
    if not hasattr(config, "workerinput"):
        return
    waits = {
        item.path for item in items if "service" in item.path.parts[-2:] or SERVERS & {*item.fixturenames}
    }
    computes = {item.path for item in items} - waits
    place = {path: k / len(computes) for k, path in enumerate(sorted(computes))}
    place |= {path: WAITING_SHARE * k / len(waits) for k, path in enumerate(sorted(waits))}
    items.sort(key=lambda item: (item.path.name != LONGEST_FILE, place[item.path]))


def pytest_collection_finish():
    """What has been imported stays to the end, so the garbage collector need not walk it again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
    gc.enable()


@pytest.fixture(autouse=True)
def _state_apart(tmp_path_factory, monkeypatch):
    """No test may touch the platform's state folder. Few need their own, so it is named but not made."""
    monkeypatch.setenv("PFSTREAM_STATE_DIR", str(tmp_path_factory.getbasetemp() / f"state-{uuid4().hex}"))


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of measured logs, which is not part of the repository. With CI=true it must be there."""
    folder = Path(os.environ.get("PFSTREAM_DATA") or CHECKOUT.parent / "shared" / "data")
    if not folder.is_dir():
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("no measured logs; name their folder in PFSTREAM_DATA, as CONTRIBUTING.md describes")
    return folder.resolve()


@pytest.fixture(scope="session")
def cli():
    """Run the command line as a user would. With `check`, anything but exit 0 fails the test."""

    def run(*arguments: object, check: bool = True, input: str | None = None):
        command = [*PFSTREAM, *map(str, arguments)]
        result = subprocess.run(command, input=input or "", capture_output=True, text=True, timeout=300)
        assert not check or result.returncode == 0, f"exit {result.returncode}:\n{result.stderr}"
        return result

    return run


@contextmanager
def _stdin(text: str):
    """The readers open descriptor 0, so replacing `sys.stdin` would not reach them."""
    with TemporaryFile() as file:
        file.write(text.encode())
        file.seek(0)
        before = os.dup(0)
        os.dup2(file.fileno(), 0)
        try:
            yield
        finally:
            os.dup2(before, 0)
            os.close(before)


@pytest.fixture(scope="session")
def quick_cli():
    """Like `cli`, but in this process, which saves the imports. It is for commands that serve nothing."""
    built_once = cache(typer.main.get_command)

    def run(*arguments: object, check: bool = True, input: str | None = None):
        command, out, err = ["pfstream", *map(str, arguments)], io.StringIO(), io.StringIO()
        with _stdin(input or ""), pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
            for name, value in {"argv": command, "stdout": out, "stderr": err}.items():
                patch.setattr(sys, name, value)
            patch.setattr(typer.main, "get_command", built_once)
            main()
        result = subprocess.CompletedProcess(command, ended.value.code or 0, out.getvalue(), err.getvalue())
        assert not check or result.returncode == 0, f"exit {result.returncode}:\n{result.stderr}"
        return result

    return run


@pytest.fixture
def figures():
    """Matplotlib draws without a window, and its figures are closed after the test."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()


@pytest.fixture
def shipped_mosquitto(tmp_path):
    """A broker with the settings of `deploy/`, which keep sessions and queues across a restart."""
    broker = Mosquitto(tmp_path, as_shipped=True)
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()


@pytest.fixture
def listen():
    """Connect a `Listener` to the broker on a port, for the length of the test."""
    with ExitStack() as cleanup:

        def connect(port: int, topic: str = "#", login=None) -> Listener:
            listener = Listener(port, topic, login)
            cleanup.callback(listener.close)
            return listener

        yield connect


@pytest.fixture
def launch(tmp_path):
    """Start a `Daemon` with these arguments, for the length of the test."""
    with ExitStack() as cleanup:

        def start(*arguments: object, **options) -> Daemon:
            daemon = Daemon(tmp_path, *arguments, **options)
            cleanup.callback(daemon.kill)
            return daemon

        yield start
