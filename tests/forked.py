"""`pfstream` in a process of its own, forked from one that has already spent a second on the imports."""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

# macOS's own libraries do not survive a fork.
CAN_FORK = sys.platform == "linux"
IMPORTED_ONCE = [
    "pytest",  # A fork imports the main module again.
    "pfstream.cli",
    "pfstream.service.daemon",
    "pfstream.service.demo",
    "pfstream.service.mqtt.embedded",
    "pfstream.service.cluster.bridge",
    "pfstream.service.cluster.worker",
    "scipy.special",
]


class Forked:
    """What the tests use of `subprocess.Popen`."""

    def __init__(self, args: Sequence[str], stdout: Path, stderr: Path, cwd: Path, env: Mapping[str, str]):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(IMPORTED_ONCE)
        self._process = context.Process(target=_run, args=(args, stdout, stderr, cwd, env), daemon=True)
        self._process.start()
        self.args, self.pid = args, self._process.pid

    @property
    def returncode(self) -> int | None:
        return self._process.exitcode

    def poll(self) -> int | None:
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self._process.kill()


def _run(args: Sequence[str], stdout: Path, stderr: Path, cwd: Path, env: Mapping[str, str]) -> None:
    from pfstream.cli import main

    for descriptor, path in (1, stdout), (2, stderr):
        with path.open("a") as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["pfstream", *args]
    main()
