"""The connection to JetStream: requests that outlast a leader's death, and writes fenced by revision."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple, TypeVar

import nats.errors
import structlog
from nats.aio.client import Client
from nats.js.errors import APIError

from pfstream.service.cluster.settings import Cluster

T = TypeVar("T")

REQUEST_SECONDS = 2.0
RETRY_SECONDS = 0.2
NO_MESSAGE = 10037
WRONG_REVISION = (10071, 10164)
WRITE_ID = "Pf-Id"

log = structlog.get_logger()


class Fenced(Exception):
    """Somebody else has written where we meant to."""


class Stored(NamedTuple):
    revision: int
    """Its sequence number in the stream."""
    subject: str
    headers: Mapping[str, str]
    data: bytes


class JetStream:
    def __init__(self, cluster: Cluster) -> None:
        self.client = Client()
        self.api = self.client.jetstream(timeout=REQUEST_SECONDS)
        self._cluster = cluster
        self._failing: dict[object, str] = {}
        self._told: set[str] = set()

    @property
    def trouble(self) -> str | None:
        if not self.client.is_connected:
            return "waiting for NATS"
        return next((f"waiting for JetStream ({cause})" for cause in self._failing.values()), None)

    async def connect(self, name: str) -> None:
        """Waits for a server for as long as it takes, and so does each reconnection."""

        async def on_error(error: Exception) -> None:
            self._tell("waiting for NATS; check --nats, the login and the certificates", error)

        async def on_reconnected() -> None:
            self._told.clear()
            log.info("connected to NATS again")

        await self.client.connect(
            self._cluster.servers,
            name=name,
            error_cb=on_error,
            reconnected_cb=on_reconnected,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=2,
            **self._cluster.access,
        )

    async def insist(self, request: Callable[[], Awaitable[T]]) -> T:
        """Repeat a request until it is answered."""
        task = asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        try:
            while True:
                try:
                    return await request()
                except (nats.errors.Error, TimeoutError) as error:
                    if self.client.is_closed:
                        cause = self.client.last_error or error
                        raise ConnectionError(f"NATS closed the connection ({cause})") from None
                    self._failing[task] = self._tell("waiting for JetStream", error)
                finally:
                    # nats-py uses `wait_for`, which on Python 3.11 can swallow a cancellation.
                    if task.cancelling() > cancellations:
                        raise asyncio.CancelledError
                await asyncio.sleep(RETRY_SECONDS)
        finally:
            self._failing.pop(task, None)

    async def last(self, stream: str, subject: str) -> Stored | None:
        return await self.insist(lambda: self._get(stream, subject))

    async def after(self, stream: str, subject: str, revision: int) -> Stored | None:
        return await self.insist(lambda: self._get(stream, subject, revision + 1))

    async def write(
        self, stream: str, subject: str, data: bytes, follows: int, headers: Mapping[str, str] | None = None
    ) -> int:
        """Store once, however many attempts it takes, and return the revision.

        Raises `Fenced` unless the subject's last revision is `follows`, or it holds nothing.
        """
        ours, expected = {**(headers or {}), WRITE_ID: secrets.token_hex(8)}, follows

        async def attempt() -> int | None:
            condition = {"Nats-Expected-Last-Subject-Sequence": str(expected)}
            try:
                return (await self.api.publish(subject, data, headers=ours | condition)).seq
            except APIError as error:
                if error.err_code not in WRONG_REVISION:
                    raise
                return None

        while (revision := await self.insist(attempt)) is None:
            last = await self.last(stream, subject)
            if last and last.headers.get(WRITE_ID) == ours[WRITE_ID]:
                return last.revision  # an earlier attempt was stored, and its answer lost
            if last and last.revision > follows:
                raise Fenced(subject)
            expected = follows if last else 0
            await asyncio.sleep(RETRY_SECONDS / 10)
        return revision

    async def _get(self, stream: str, subject: str, start: int | None = None) -> Stored | None:
        # The leader answers these. A direct get may be answered by a replica that is behind.
        try:
            found = await self.api.get_msg(stream, start, subject, next=start is not None)
        except APIError as error:
            if error.err_code != NO_MESSAGE:
                raise
            return None
        return Stored(found.seq or 0, found.subject or "", found.headers or {}, found.data or b"")

    def _tell(self, what: str, error: Exception) -> str:
        cause = getattr(error, "description", None) or str(error) or type(error).__name__
        if cause not in self._told:
            self._told.add(cause)
            log.warning(what, cause=cause)
        return cause
