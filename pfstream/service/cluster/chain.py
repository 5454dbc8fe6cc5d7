"""One partition of a stream: a chain of records, with one writer at a time.

Each message names the one before it. So a retry cannot be stored twice or out of order, a writer that has
been replaced is refused, and a reader notices what retention has taken. A record too large for one message
is sent in parts, and counts only once the last is stored.
"""

import asyncio
import zlib
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import structlog
from nats.aio.msg import Msg
from nats.errors import Error as NatsError

from pfstream.service.cluster.jetstream import Fenced, JetStream, Stored
from pfstream.service.cluster.layout import Place, echo_of

PART_BYTES = 256_000
ECHOES_KEPT = 32
POLL_SECONDS = 1.0
FOLLOWS, PART, NOTE = "Pf-Follows", "Pf-Part", "Pf-Note"

log = structlog.get_logger()


class Record(NamedTuple):
    revision: int
    data: bytes
    note: str


class Writer:
    def __init__(self, js: JetStream, place: Place, partition: int) -> None:
        self.revision = 0
        self.note = ""
        """What the last whole record said of its writer's progress."""
        self._js, self._stream, self._subject = js, place.stream, place.subject(partition)

    async def take_over(self) -> None:
        """Add an empty record, after which no earlier writer can add any."""
        while True:
            if last := await self._js.last(self._stream, self._subject):
                self.revision, self.note = last.revision, last.headers.get(NOTE, "")
            with suppress(Fenced):
                return await self.append(b"", self.note)

    async def append(self, data: bytes, note: str = "") -> None:
        is_large = len(data) > PART_BYTES
        packed = (
            await asyncio.to_thread(zlib.compress, data, 1) if is_large else data and zlib.compress(data, 1)
        )
        size = min(PART_BYTES, self._js.client.max_payload // 2)
        parts = [packed[start : start + size] for start in range(0, len(packed), size)] or [b""]
        for number, part in enumerate(parts, 1):
            headers = {FOLLOWS: str(self.revision)}
            if len(parts) > 1:
                headers[PART] = f"{number}/{len(parts)}"
            if said := note if number == len(parts) else self.note:
                headers[NOTE] = said
            self.revision = await self._js.write(self._stream, self._subject, part, self.revision, headers)
        self.note = note

    async def rewind(self, records: int) -> int:
        """The revision after which the last few records with any content begin."""
        revision = self.revision
        while revision:
            message = await self._js.after(self._stream, self._subject, revision - 1)
            if message is None or message.revision != revision:
                break
            revision = int(message.headers[FOLLOWS])
            records -= bool(message.data) and _part(message)[0] == 1
            if not records:
                break
        return revision


class Reader:
    """Takes the server's echoes while they are in step, and otherwise asks the stream."""

    def __init__(self, js: JetStream, place: Place, partition: int, after: int) -> None:
        self.gaps = 0
        self._js, self._stream, self._subject = js, place.stream, place.subject(partition)
        self._revision = after
        self._parts: list[bytes] = []
        self._echoes: deque[Stored] = deque(maxlen=ECHOES_KEPT)
        self._news = asyncio.Event()
        self._ask_at = 0.0

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        async def hear(echo: Msg) -> None:
            headers = echo.headers or {}
            self._echoes.append(Stored(int(headers["Nats-Sequence"]), self._subject, headers, echo.data))
            self._news.set()

        subscription = await self._js.insist(
            lambda: self._js.client.subscribe(echo_of(self._subject), cb=hear)
        )
        try:
            yield
        finally:
            with suppress(NatsError):
                await subscription.unsubscribe()

    async def next(self) -> Record | None:
        """None at the chain's present end."""
        self._news.clear()
        while message := await self._next_message():
            if int(message.headers[FOLLOWS]) > self._revision > 0:
                self.gaps += 1
                cure = "raise the stream's limit, or add workers"
                log.error(f"retention removed messages before they were read; {cure}", subject=self._subject)
            self._revision = message.revision
            number, count = _part(message)
            self._parts = [*self._parts, message.data] if number > 1 else [message.data]
            if number == count == len(self._parts):
                packed, self._parts = b"".join(self._parts), []
                data = packed and zlib.decompress(packed)
                return Record(message.revision, data, message.headers.get(NOTE, ""))
        return None

    async def wait(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(POLL_SECONDS):
                await self._news.wait()

    async def _next_message(self) -> Stored | None:
        now = asyncio.get_running_loop().time()
        while self._echoes and self._echoes[0].revision <= self._revision:
            self._echoes.popleft()
        if self._echoes and int(self._echoes[0].headers[FOLLOWS]) == self._revision:
            return self._echoes.popleft()
        if not self._echoes and now < self._ask_at:
            return None
        message = await self._js.after(self._stream, self._subject, self._revision)
        self._ask_at = 0.0 if message else now + POLL_SECONDS
        return message


def _part(message: Stored) -> tuple[int, int]:
    number, _, count = message.headers.get(PART, "1/1").partition("/")
    return int(number), int(count)
