"""What the cluster keeps in JetStream, and under which names. Whichever role comes first creates it."""

import hashlib
from dataclasses import dataclass, replace

from nats.js.api import DiscardPolicy, RePublish, StreamConfig
from nats.js.errors import APIError, NotFoundError

from pfstream.errors import InputError
from pfstream.service.cluster.jetstream import JetStream
from pfstream.service.cluster.settings import ClusterSettings

DEFAULT_PARTITIONS = 16
NOT_CLUSTERED = 10074


@dataclass(frozen=True)
class Place:
    """A stream, or a key-value bucket, which is a stream that keeps one message for each subject."""

    stream: str
    prefix: str

    def subject(self, *tokens: object) -> str:
        return ".".join([self.prefix, *map(str, tokens)])


class Layout:
    def __init__(self, settings: ClusterSettings) -> None:
        name = settings.name
        self.journal, self.results = (Place(f"{name}_{x}", f"{name}.{x}") for x in ("journal", "results"))
        self.state, self.leases = (Place(f"KV_{name}_{x}", f"$KV.{name}_{x}") for x in ("state", "leases"))
        self.partitions = settings.partitions or DEFAULT_PARTITIONS
        self.lease_s = settings.lease_s
        self._settings = settings

    def partition_of(self, asset: str) -> int:
        return int(key_of(asset), 16) % self.partitions

    async def create(self, js: JetStream, journal_bytes: int) -> None:
        """What exists already is left as it is, and its partitions and lease are adopted."""
        journal = replace(_log(self.journal, journal_bytes), metadata={"partitions": str(self.partitions)})
        found = await self._ensure(js, journal)
        self.partitions = int((found.metadata or {})["partitions"])
        if self._settings.partitions not in (None, self.partitions):
            raise InputError(
                f"--set: cluster.partitions: this cluster was created with {self.partitions}; "
                "leave the setting out, or start another with cluster.name"
            )
        await self._ensure(js, _log(self.results, journal_bytes // 4))
        await self._ensure(js, _bucket(self.state))
        leases = replace(_bucket(self.leases), max_age=self.lease_s, duplicate_window=self.lease_s)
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

        return await js.insist(attempt)


def key_of(asset: str) -> str:
    """An id may hold dots and wildcards, so subjects and keys have only its hash."""
    return hashlib.sha256(asset.encode()).hexdigest()[:32]


def echo_of(subject: str) -> str:
    """Where the server repeats a message once it has stored it."""
    return f"{subject.partition('.')[0]}.stored.{subject.partition('.')[2]}"


def _log(place: Place, most_bytes: int) -> StreamConfig:
    subjects = place.subject("*")
    echo = RePublish(src=subjects, dest=echo_of(place.subject("{{wildcard(1)}}")))
    return StreamConfig(place.stream, subjects=[subjects], max_bytes=most_bytes, republish=echo)


def _bucket(place: Place) -> StreamConfig:
    return StreamConfig(
        place.stream,
        subjects=[place.subject(">")],
        max_msgs_per_subject=1,
        discard=DiscardPolicy.NEW,
        allow_rollup_hdrs=True,
        deny_delete=True,
    )
