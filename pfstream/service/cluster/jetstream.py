"""NATS JetStream: the connection, the streams and buckets that the cluster keeps there, and leases.

Requests are repeated until a server answers, and a write is refused if another has come in between.
"""

import asyncio
import hashlib
import secrets
import socket
import ssl
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import nats.errors
import structlog
from nats.aio.client import Client
from nats.js.api import DiscardPolicy, RePublish, StreamConfig
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError

from pfstream.errors import InputError
from pfstream.service.cluster.settings import Cluster, ClusterSettings
from pfstream.service.security import explain_certificate

T = TypeVar("T")

# A request to a dead leader is given up and repeated well within a lease, which is 5 s by default.
REQUEST_SECONDS, RETRY_SECONDS = 2.0, 0.2
# JetStream's error codes.
NO_MESSAGE, NOT_CLUSTERED, WRONG_REVISION = 10037, 10074, (10071, 10164)
# The first release whose streams have metadata, where the number of partitions is kept.
OLDEST_SERVER = (2, 10)
UPGRADE = "the cluster needs nats-server {}.{} or later on every server".format(*OLDEST_SERVER)
# A release that changes what is stored raises this in the journal's metadata. An older role then stays out,
# where it would otherwise take the new checkpoints for damaged ones and overwrite them.
FORMAT = 2
WRITE_ID = "Pf-Id"
# The number cannot change later, so it leaves room to grow to 16 workers.
DEFAULT_PARTITIONS = 16
# Several renewals in a row may fail before a lease is lost.
RENEWALS_PER_LEASE = 5
BRIDGE, LISTENING = "bridge", "listening"

log = structlog.get_logger()


class Fenced(Exception):
    """Another process has written to the subject since our last write, so it has taken over."""


class StoredMessage(NamedTuple):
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
        self._warned: set[str] = set()

    @property
    def trouble(self) -> str | None:
        if not self.client.is_connected:
            return "waiting for NATS"
        return next((f"waiting for JetStream ({cause})" for cause in self._failing.values()), None)

    async def connect(self, name: str) -> None:
        """Waits for a server for as long as it takes, and so does each reconnection."""

        async def on_error(error: Exception) -> None:
            self._warn_once("waiting for NATS; check --nats, the login and the certificates", error)

        async def on_reconnected() -> None:
            self._warned.clear()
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
        version = self.client.connected_server_version
        if (version.major, version.minor) < OLDEST_SERVER:
            await self.client.close()
            raise InputError(f"--nats: this server is version {version.major}.{version.minor}; {UPGRADE}")

    async def retry(self, request: Callable[[], Awaitable[T]]) -> T:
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
                    self._failing[task] = self._warn_once("waiting for JetStream", error)
                finally:
                    # nats-py uses `wait_for`, which on Python 3.11 can swallow a cancellation.
                    if task.cancelling() > cancellations:
                        raise asyncio.CancelledError
                await asyncio.sleep(RETRY_SECONDS)
        finally:
            self._failing.pop(task, None)

    async def last(self, stream: str, subject: str) -> StoredMessage | None:
        return await self.retry(lambda: self._get(stream, subject))

    async def after(self, stream: str, subject: str, revision: int) -> StoredMessage | None:
        return await self.retry(lambda: self._get(stream, subject, revision + 1))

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

        while (revision := await self.retry(attempt)) is None:
            last = await self.last(stream, subject)
            if last and last.headers.get(WRITE_ID) == ours[WRITE_ID]:
                return last.revision  # an earlier attempt was stored, and its answer lost
            if last and last.revision > follows:
                raise Fenced(subject)
            expected = follows if last else 0
            await asyncio.sleep(RETRY_SECONDS / 10)
        return revision

    async def purge(self, stream: str, subject: str, revision: int) -> None:
        """Remove a subject's messages up to this one, and so never a successor's."""
        await self.retry(lambda: self.api.purge_stream(stream, revision + 1, subject))

    async def _get(self, stream: str, subject: str, start: int | None = None) -> StoredMessage | None:
        # The leader answers these. A direct get may be answered by a replica that is behind.
        try:
            found = await self.api.get_msg(stream, start, subject, next=start is not None)
        except APIError as error:
            if error.err_code != NO_MESSAGE:
                raise
            return None
        return StoredMessage(found.seq or 0, found.subject or "", found.headers or {}, found.data or b"")

    def _warn_once(self, what: str, error: Exception) -> str:
        cause = _explain(error)
        if cause not in self._warned:
            self._warned.add(cause)
            log.warning(what, cause=cause)
        return cause


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the server's {explain_certificate(error, 'nats')}"
    if isinstance(error, ServiceUnavailableError) and not error.description:
        return "JetStream is off; start nats-server with --jetstream, or configure a jetstream block"
    return getattr(error, "description", None) or str(error) or type(error).__name__


@dataclass(frozen=True)
class Stream:
    """A stream, or a key-value bucket, which is a stream that keeps one message for each subject."""

    name: str
    prefix: str

    def subject(self, *tokens: object) -> str:
        return ".".join([self.prefix, *map(str, tokens)])


class Layout:
    """The names of what the cluster keeps in JetStream. Whichever role starts first creates it all."""

    def __init__(self, settings: ClusterSettings) -> None:
        name = settings.name
        self.journal, self.results = (Stream(f"{name}_{x}", f"{name}.{x}") for x in ("journal", "results"))
        self.state, self.leases = (Stream(f"KV_{name}_{x}", f"$KV.{name}_{x}") for x in ("state", "leases"))
        self.partitions = settings.partitions or DEFAULT_PARTITIONS
        self.lease_s = settings.lease_s
        self._settings = settings

    def partition_of(self, asset: str) -> int:
        return int(key_of(asset), 16) % self.partitions

    async def create(self, js: JetStream, journal_bytes: int) -> None:
        """What exists already is marked with this format, and its partitions and lease are adopted."""
        metadata = {"partitions": str(self.partitions), "format": str(FORMAT)}
        journal = replace(_log_config(self.journal, journal_bytes), metadata=metadata)
        found = await self._ensure(js, journal)
        if "partitions" not in (found.metadata or {}):
            # An older server made the stream and dropped the metadata, so no role has ever used it.
            mended = replace(found, metadata=journal.metadata)
            found = (await js.retry(lambda: js.api.update_stream(mended))).config
        if not (partitions := (found.metadata or {}).get("partitions")):
            raise InputError(f"--nats: a server keeps no metadata for {self.journal.name}; {UPGRADE}")
        if (stored := int((found.metadata or {}).get("format", 1))) > FORMAT:
            cure = "upgrade pfstream, or start another cluster with cluster.name"
            raise InputError(f"--nats: the cluster has format {stored}, which is newer than {FORMAT}; {cure}")
        if stored < FORMAT:
            marked = replace(found, metadata={**(found.metadata or {}), "format": str(FORMAT)})
            await js.retry(lambda: js.api.update_stream(marked))
        self.partitions = int(partitions)
        if self._settings.partitions not in (None, self.partitions):
            raise InputError(
                f"--set: cluster.partitions: this cluster was created with {self.partitions}; "
                "leave the setting out, or start another with cluster.name"
            )
        await self._ensure(js, _log_config(self.results, journal_bytes // 4))
        await self._ensure(js, _bucket_config(self.state))
        leases = replace(_bucket_config(self.leases), max_age=self.lease_s, duplicate_window=self.lease_s)
        self.lease_s = (await self._ensure(js, leases)).max_age or self.lease_s

    async def _ensure(self, js: JetStream, config: StreamConfig) -> StreamConfig:
        async def attempt() -> StreamConfig:
            try:
                return (await js.api.stream_info(config.name or "")).config
            except NotFoundError:
                pass
            try:
                return (await js.api.add_stream(config, num_replicas=self._settings.replicas or 3)).config
            except APIError as error:
                if error.err_code != NOT_CLUSTERED:
                    raise
            if self._settings.replicas:
                raise InputError("--set: cluster.replicas: this NATS server is alone; leave the setting out")
            return (await js.api.add_stream(config, num_replicas=1)).config

        return await js.retry(attempt)


def key_of(asset: str) -> str:
    """An id may hold dots and wildcards, so subjects and keys have only its hash."""
    return hashlib.sha256(asset.encode()).hexdigest()[:32]


def echo_of(subject: str) -> str:
    """Where the server repeats a message once it has stored it."""
    return f"{subject.partition('.')[0]}.stored.{subject.partition('.')[2]}"


def _log_config(stream: Stream, most_bytes: int) -> StreamConfig:
    subjects = stream.subject("*")
    echo = RePublish(src=subjects, dest=echo_of(stream.subject("{{wildcard(1)}}")))
    return StreamConfig(stream.name, subjects=[subjects], max_bytes=most_bytes, republish=echo)


def _bucket_config(stream: Stream) -> StreamConfig:
    return StreamConfig(
        stream.name,
        subjects=[stream.subject(">")],
        max_msgs_per_subject=1,
        discard=DiscardPolicy.NEW,
        allow_rollup_hdrs=True,
        deny_delete=True,
    )


class Leases:
    """Keys of a bucket whose entries expire. The server keeps the time, so clocks need not agree."""

    def __init__(self, js: JetStream, layout: Layout) -> None:
        self._js, self._layout, self._bucket = js, layout, layout.leases
        self._revisions: dict[str, int] = {}
        self._locks: dict[str, asyncio.Lock] = {}

    async def pause(self) -> None:
        await asyncio.sleep(self._layout.lease_s / RENEWALS_PER_LEASE)

    async def taken(self) -> set[str]:
        stream, subjects = self._bucket.name, self._bucket.subject(">")
        info = await self._js.retry(lambda: self._js.api.stream_info(stream, subjects))
        return {subject.removeprefix(self._bucket.subject("")) for subject in info.state.subjects or ()}

    async def hold(self, key: str) -> None:
        """Take or renew a lease. Raises `Fenced` if it is another's."""
        async with self._locks.setdefault(key, asyncio.Lock()):
            holder, follows = socket.gethostname().encode(), self._revisions.get(key, 0)
            subject = self._bucket.subject(key)
            self._revisions[key] = await self._js.write(self._bucket.name, subject, holder, follows)

    async def try_to_hold(self, key: str) -> bool:
        try:
            await self.hold(key)
        except Fenced:
            return False
        return True

    async def keep(self, key: str) -> None:
        """Renew a lease until cancelled. Raises `Fenced` if it is lost."""
        while True:
            await self.pause()
            await self.hold(key)

    async def release(self, key: str) -> None:
        """Removes only our own revision, never a successor's."""
        if revision := self._revisions.pop(key, 0):
            await self._js.purge(self._bucket.name, self._bucket.subject(key), revision)
