"""Where a follower runs: on a thread of the daemon, or in a worker process."""

import asyncio
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

from pfstream.service.config import Config
from pfstream.service.follower import Follower, Round
from pfstream.service.share import Share
from pfstream.service.state_dir import blaming
from pfstream.service.store import Store
from pfstream.service.turns import Turn
from pfstream.service.wire import LENGTH, Reports, for_worker, frame
from pfstream.service.worker import Worker

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerDied(Exception):
    """The text says how."""


class Host(Protocol):
    """`Follower`'s methods, awaited. After `WorkerDied`, `start` again."""

    async def start(self, announced: Mapping[str, int]) -> None: ...

    async def work(self, published: Sequence[Turn], listening_since: float) -> Round: ...

    async def close(self, published: Sequence[Turn], *, all_published: bool) -> None: ...

    def end(self) -> None:
        """Let go at once, whatever is under way."""


class ThreadHost:
    def __init__(self, config: Config) -> None:
        with blaming(config.state_dir):
            # A checkpoint that a power cut takes back is only made again, so it need not wait for the disk.
            self._follower = Follower(Store(config.state_dir, durable=False), config)
        self._thread = Worker("numerics")

    async def start(self, announced: Mapping[str, int]) -> None:
        """It is ready from the first, and dies only with the daemon."""

    async def work(self, published: Sequence[Turn], listening_since: float) -> Round:
        return await self._thread.run(partial(self._follower.work, published, listening_since))

    async def close(self, published: Sequence[Turn], *, all_published: bool) -> None:
        await self._thread.run(partial(self._follower.close, published, all_published=all_published))

    def end(self) -> None:
        self._thread.close()


class ProcessHost:
    def __init__(self, config: Config, share: Share) -> None:
        self._config, self._share = config, share
        self._process: subprocess.Popen[bytes] | None = None
        self._writer: asyncio.StreamWriter | None = None

    async def start(self, announced: Mapping[str, int]) -> None:
        self._reports = Reports(self._config.catalogue)
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=2**22)
                self._process = _spawn(theirs.fileno())
        except OSError as error:
            self.end()
            raise WorkerDied(f"it could not be started: {error}") from None
        await self._ask(for_worker(self._config), self._share, announced)

    async def work(self, published: Sequence[Turn], listening_since: float) -> Round:
        answer: tuple[Round, list[Any]] = await self._ask("work", published, listening_since)
        done, packed = answer
        done.reports = [self._reports.unpack(report) for report in packed]
        return done

    async def close(self, published: Sequence[Turn], *, all_published: bool) -> None:
        await self._ask("close", published, all_published)

    def end(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()
        if self._writer:
            self._writer.transport.abort()
        self._process = self._writer = None

    async def _ask(self, *request: object) -> Any:
        process, writer = self._process, self._writer
        if not (process and writer):
            raise WorkerDied("it is not running")
        try:
            writer.write(frame(request))
            (length,) = LENGTH.unpack(await self._reader.readexactly(LENGTH.size))
            return pickle.loads(await self._reader.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            self.end()
            code = process.returncode
            raise WorkerDied(f"signal {-code}" if code < 0 else f"exit status {code}") from None


def _spawn(descriptor: int) -> subprocess.Popen[bytes]:
    # A worker imports what we would, and each has one core's worth of work: BLAS may not take more.
    env = os.environ | dict.fromkeys(BLAS_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", "pfstream.service.worker_main", str(descriptor)]
    # In a session of its own, where Ctrl-C does not reach it.
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, pass_fds=[descriptor], env=env, start_new_session=True
    )
