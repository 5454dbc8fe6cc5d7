"""What the cluster stores in NATS, as bytes: journal entries, results, progress and checkpoints."""

import json
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple, get_args

from pfstream.errors import DamagedCheckpoint
from pfstream.service.storage.history import Row, Rows, keyed
from pfstream.service.storage.records import Channel, Checkpoint, DigestBlock, JournalEntry, ReceivedEntry
from pfstream.service.topics import Outbound

# An entry holds its channel's place in this, so new ones go at the end.
CHANNELS: tuple[Channel, ...] = get_args(Channel)
# An entry's position is its record's revision, followed by this many bits of its index in the record.
INDEX_BITS = 20
_ENTRY = struct.Struct("<d8sBHI")


class Result(NamedTuple):
    asset: str
    position: int
    channel: Outbound | Literal["request"]
    payload: str
    """A request's is the channel and the payload of the entry that the bridge is to journal, as JSON."""
    topic: str = ""
    """Empty for the channel's usual topic."""
    id: str = ""
    """The id in that topic, if it is not the key `asset`."""


class Progress(NamedTuple):
    """How far a partition's worker has got, in revisions of the journal. It is stored with the results."""

    announced: int = 0
    saved: int = 0
    """Checkpoints cover every entry up to here."""

    @classmethod
    def read(cls, note: str) -> "Progress":
        return cls(*map(int, note.split()))

    def __str__(self) -> str:
        return f"{self.announced} {self.saved}"


def write_entries(entries: Iterable[ReceivedEntry]) -> bytes:
    pieces = []
    for asset, entry, receipt in entries:
        name, channel = asset.encode(), CHANNELS.index(entry.channel)
        head = _ENTRY.pack(entry.arrived, receipt, channel, len(name), len(entry.payload))
        pieces += [head, name, entry.payload]
    return b"".join(pieces)


def read_entries(data: bytes, revision: int) -> Iterator[ReceivedEntry]:
    end, position = 0, revision << INDEX_BITS
    while end < len(data):
        arrived, receipt, channel, name_size, size = _ENTRY.unpack_from(data, end)
        start = end + _ENTRY.size + name_size
        end, position = start + size, position + 1
        entry = JournalEntry(CHANNELS[channel], data[start:end], arrived, position)
        yield ReceivedEntry(data[start - name_size : start].decode(), entry, receipt)


def write_results(results: Sequence[Result]) -> bytes:
    return json.dumps(results).encode() if results else b""


def read_results(data: bytes) -> list[Result]:
    return [Result(*fields) for fields in json.loads(data or b"[]")]


def write_checkpoint(asset: str, checkpoint: Checkpoint, blocks: Sequence[DigestBlock], rows: Rows) -> bytes:
    spans = [[*block[:3], block.digests.hex()] for block in blocks]
    index = zlib.compress(json.dumps([asset, checkpoint.position, spans, *rows.values()]).encode(), 1)
    return index + checkpoint.blob


def read_checkpoint(data: bytes) -> tuple[str, Checkpoint, list[DigestBlock], Rows]:
    unpacker = zlib.decompressobj()
    try:
        asset, position, spans, *rows = json.loads(unpacker.decompress(data))
    except (zlib.error, ValueError):
        raise DamagedCheckpoint("the checkpoint's index is truncated or corrupt") from None
    blocks = [
        DigestBlock(last, earliest, latest, bytes.fromhex(text)) for last, earliest, latest, text in spans
    ]
    return asset, Checkpoint(position, unpacker.unused_data), blocks, keyed(map(Row._make, rows))
