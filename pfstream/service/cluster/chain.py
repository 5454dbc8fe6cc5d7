"""One partition of a stream, which is a chain of records with one writer at a time.

Each message names the one before it. So a retry cannot be stored twice or out of order, a writer that has
been replaced is refused, and a reader notices what retention has removed. A record too large for one message
is sent in parts, and counts only once the last is stored.
"""

import asyncio
import zlib
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import structlog
from nats.aio.msg import Msg
from nats.errors import Error as NatsError

from pfstream.service.cluster.jetstream import Fenced, JetStream, StoredMessage, Stream, echo_of
from pfstream.service.tasks import wait_at_most

# A quarter of NATS's default limit on a message.
PART_BYTES = 256_000
# Echoes only save requests, so few are kept: at most 8 MB for a partition.
ECHOES_KEPT = 32
# An echo can be lost, so an idle reader also asks the stream this often.
POLL_SECONDS = 1.0
FOLLOWS, PART, NOTE = "Pf-Follows", "Pf-Part", "Pf-Note"

log = structlog.get_logger()


class ChainWriter:
    def __init__(self, js: JetStream, stream: Stream, partition: int) -> None:
        self.revision = 0
        self.note = ""
        """The note on the last whole record, which holds its writer's progress."""
        self._js, self._stream, self._subject = js, stream.name, stream.subject(partition)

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
            if part_note := note if number == len(parts) else self.note:
                headers[NOTE] = part_note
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


class ChainReader:
    """Reads the server's echoes of new messages while none is missing, and otherwise asks the stream."""

    def __init__(self, js: JetStream, stream: Stream, partition: int, after: int) -> None:
        self.gaps = 0
        self._js, self._stream, self._subject = js, stream.name, stream.subject(partition)
        self._revision = after
        self._parts: list[bytes] = []
        self._echoes: deque[StoredMessage] = deque(maxlen=ECHOES_KEPT)
        self._has_echo = asyncio.Event()
        self._ask_at = 0.0

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        async def on_echo(echo: Msg) -> None:
            headers = echo.headers or {}
            self._echoes.append(
                StoredMessage(int(headers["Nats-Sequence"]), self._subject, headers, echo.data)
            )
            self._has_echo.set()

        subscription = await self._js.retry(
            lambda: self._js.client.subscribe(echo_of(self._subject), cb=on_echo)
        )
        try:
            yield
        finally:
            with suppress(NatsError):
                await subscription.unsubscribe()

    async def next(self) -> StoredMessage | None:
        """The last message of the next whole record, with the data of all its parts. None if none is new."""
        self._has_echo.clear()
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
                return message._replace(data=packed and zlib.decompress(packed))
        return None

    async def wait(self) -> None:
        await wait_at_most(POLL_SECONDS, self._has_echo.wait())

    async def _next_message(self) -> StoredMessage | None:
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


def _part(message: StoredMessage) -> tuple[int, int]:
    number, _, count = message.headers.get(PART, "1/1").partition("/")
    return int(number), int(count)
