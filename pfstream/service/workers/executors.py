"""Where a `StoreWorker` runs: on a thread of the daemon, or in a process of its own.

Either executor has the worker's methods, to be awaited. After `WorkerDied`, call `start` again.
The daemon and a worker process exchange pickles, each after its length. Both ends are this program, on a
socket pair that nothing else can reach. No pickle is ever stored.
"""

import asyncio
import io
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pfstream.errors import InputError
from pfstream.model import Model, model_from_source
from pfstream.service.assets.models import ModelSelector
from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.config import Config
from pfstream.service.security import Access
from pfstream.service.storage.store import Store
from pfstream.service.tasks import BackgroundThread, collect_garbage_seldom
from pfstream.service.workers.consumer import WorkerOutput
from pfstream.service.workers.store_worker import Shard, StoreWorker

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
LENGTH = struct.Struct("!Q")
UNCHANGED = "unchanged"
LARGE_FIELDS = ("model", "event_time", "health_history", "plan", "record")


class WorkerDied(Exception):
    """The text says how it died."""


class ThreadExecutor:
    def __init__(self, config: Config) -> None:
        # A checkpoint that a power cut loses is only made again, so it need not wait for the disk.
        self._worker = StoreWorker(Store(config.state_dir, durable=False), config)
        self._thread = BackgroundThread("numerics")

    async def start(self, announced: Mapping[str, int]) -> None:
        """The thread is ready from the start, and dies only with the daemon."""

    async def work(self, published: Sequence[AssetOutput], listening_since: float) -> WorkerOutput:
        return await self._thread.run(partial(self._worker.work, published, listening_since))

    async def configure(self, config: Config) -> None:
        await self._thread.run(partial(self._worker.configure, config))

    async def close(self, published: Sequence[AssetOutput], all_published: bool) -> None:
        await self._thread.run(partial(self._worker.close, published, all_published))

    def kill(self) -> None:
        self._thread.close()


class ProcessExecutor:
    def __init__(self, config: Config, shard: Shard) -> None:
        # A worker has no use for the TLS context, which cannot be pickled, nor for the token or devices.
        self._config = replace(config, mqtt=config.http, access=Access(), devices={})
        self._shard = shard
        self._process: subprocess.Popen[bytes] | None = None
        self._writer: asyncio.StreamWriter | None = None

    async def start(self, announced: Mapping[str, int]) -> None:
        self._codec = SummaryCodec()
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=2**22)
                self._process = _spawn(theirs.fileno())
        except OSError as error:
            self.kill()
            raise WorkerDied(f"it could not be started: {error}") from None
        await self._request(self._config, self._shard, announced)

    async def work(self, published: Sequence[AssetOutput], listening_since: float) -> WorkerOutput:
        answer: tuple[WorkerOutput, list[Any]] = await self._request("work", published, listening_since)
        result, packed = answer
        result.summaries = [self._codec.unpack(summary, self._config.models) for summary in packed]
        return result

    async def configure(self, config: Config) -> None:
        self._config = replace(self._config, models=config.models, settings=config.settings)
        await self._request("configure", (), self._config)

    async def close(self, published: Sequence[AssetOutput], all_published: bool) -> None:
        await self._request("close", published, all_published)

    def kill(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()
        if self._writer:
            self._writer.transport.abort()
        self._process = self._writer = None

    async def _request(self, *request: object) -> Any:
        process, writer = self._process, self._writer
        if not (process and writer):
            raise WorkerDied("it is not running")
        try:
            writer.write(_frame(request))
            (length,) = LENGTH.unpack(await self._reader.readexactly(LENGTH.size))
            return pickle.loads(await self._reader.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            self.kill()
            code = process.returncode
            raise WorkerDied(f"signal {-code}" if code < 0 else f"exit status {code}") from None


Executor = ThreadExecutor | ProcessExecutor


class SummaryCodec:
    """Keeps summaries small on the socket: a large field goes only if it changes."""

    def __init__(self) -> None:
        self._large: dict[str, dict[str, Any]] = {}

    def pack(self, summary: AssetSummary) -> tuple[Any, ...]:
        fields, before = summary._asdict(), self._large.pop(summary.stored_as, {})
        if summary.accepted:  # the rest may be gone for good
            self._large[summary.stored_as] = {name: fields[name] for name in LARGE_FIELDS}
        fields |= {name: UNCHANGED for name, old in before.items() if fields[name] is old}
        if isinstance(fields["model"], Model):
            fields["model"] = fields["model"].source
        return tuple(fields.values())

    def unpack(self, packed: tuple[Any, ...], models: ModelSelector) -> AssetSummary:
        fields = dict(zip(AssetSummary._fields, packed, strict=True))
        if fields["model"] not in (None, UNCHANGED):
            try:
                fields["model"] = models.from_source(fields["model"])
            except InputError:  # a user's kind that a reload has removed
                fields["model"] = fields["state"] = None
        large = self._large.pop(key := fields["key"] or fields["asset"], {})
        large |= {name: fields[name] for name in LARGE_FIELDS if fields[name] != UNCHANGED}
        if fields["accepted"]:
            self._large[key] = large
        return AssetSummary(**fields | large)


def _frame(message: object) -> bytes:
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    # A model is rebuilt from its settings, because a user's own kind is in no module that pickle can import.
    pickler.dispatch_table = {Model: lambda model: (model_from_source, (model.source,))}
    pickler.dump(message)
    return LENGTH.pack(buffer.tell()) + buffer.getvalue()


def _spawn(descriptor: int) -> subprocess.Popen[bytes]:
    # A worker imports from the daemon's own path. It has one core's worth of work, so BLAS gets one thread.
    env = os.environ | dict.fromkeys(BLAS_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-c", f"from {__name__} import worker_main; worker_main({descriptor})"]
    # It gets a session of its own, where Ctrl-C does not reach it.
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, pass_fds=[descriptor], env=env, start_new_session=True
    )


def worker_main(descriptor: int) -> None:
    """The whole of a worker process: it does what the daemon asks, and never outlives it."""
    # systemd signals every process of a service, but the daemon has yet to ask for our checkpoints.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_daemon, daemon=True).start()
    with suppress(ConnectionError, StopIteration):
        _serve(socket.socket(fileno=descriptor))


def _serve(daemon: socket.socket) -> None:
    requests = _requests(daemon)
    config, shard, announced = next(requests)
    collect_garbage_seldom()
    worker = StoreWorker(Store(config.state_dir, durable=False), config, shard, announced)
    codec = SummaryCodec()
    daemon.sendall(_frame(None))
    for verb, published, argument in requests:
        if verb == "close":
            worker.close(published, argument)
            daemon.sendall(_frame(None))
        elif verb == "configure":
            worker.configure(argument)
            daemon.sendall(_frame(None))
        else:
            result = worker.work(published, argument)
            packed, result.summaries = [codec.pack(summary) for summary in result.summaries], []
            daemon.sendall(_frame((result, packed)))


def _requests(daemon: socket.socket) -> Iterator[Any]:
    with daemon.makefile("rb") as stream:
        while header := stream.read(LENGTH.size):
            yield pickle.loads(stream.read(*LENGTH.unpack(header)))


def _exit_with_daemon() -> None:
    """However the daemon ends, our standard input closes. The next daemon must have the store to itself."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
