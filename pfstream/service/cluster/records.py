"""What the streams' records and the stored checkpoints hold, as bytes."""

import json
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from pfstream.errors import DamagedCheckpoint
from pfstream.service.history import Block
from pfstream.service.inbox import Delivery
from pfstream.service.saved import Checkpoint
from pfstream.service.topics import Outbound

CHANNELS: tuple[Literal["sample", "command", "refusal"], ...] = ("sample", "command", "refusal")
# An entry's position is its record's revision, followed by this many bits of its place in the record.
PLACE_BITS = 20
_ENTRY = struct.Struct("<d8sBHI")


class Entry(NamedTuple):
    asset: str
    delivery: Delivery
    receipt: bytes
    """Of the MQTT message behind it."""


class Result(NamedTuple):
    asset: str
    position: int
    channel: Outbound
    payload: str
    topic: str = ""
    """If not the channel's own."""


class Progress(NamedTuple):
    """Of a partition, in revisions of the journal. It is stored with the results that it speaks of."""

    announced: int = 0
    saved: int = 0
    """Checkpoints cover every entry up to here."""

    @classmethod
    def read(cls, note: str) -> "Progress":
        return cls(*map(int, note.split()))

    def __str__(self) -> str:
        return f"{self.announced} {self.saved}"


def write_entries(entries: Iterable[Entry]) -> bytes:
    pieces = []
    for asset, delivery, receipt in entries:
        name, channel = asset.encode(), CHANNELS.index(delivery.channel)
        head = _ENTRY.pack(delivery.arrived, receipt, channel, len(name), len(delivery.payload))
        pieces += [head, name, delivery.payload]
    return b"".join(pieces)


def read_entries(data: bytes, revision: int) -> Iterator[Entry]:
    end, position = 0, revision << PLACE_BITS
    while end < len(data):
        arrived, receipt, channel, name_size, size = _ENTRY.unpack_from(data, end)
        start = end + _ENTRY.size + name_size
        end, position = start + size, position + 1
        delivery = Delivery(CHANNELS[channel], data[start:end], arrived, position)
        yield Entry(data[start - name_size : start].decode(), delivery, receipt)


def write_results(results: Sequence[Result]) -> bytes:
    return json.dumps(results).encode() if results else b""


def read_results(data: bytes) -> list[Result]:
    return list(map(Result._make, json.loads(data or b"[]")))


def write_saved(asset: str, checkpoint: Checkpoint, blocks: Sequence[Block]) -> bytes:
    spans = [[*block[:3], block.digests.hex()] for block in blocks]
    index = zlib.compress(json.dumps([asset, checkpoint.position, spans]).encode(), 1)
    return index + checkpoint.blob


def read_saved(data: bytes) -> tuple[str, Checkpoint, list[Block]]:
    unpacker = zlib.decompressobj()
    try:
        asset, position, spans = json.loads(unpacker.decompress(data))
    except (zlib.error, ValueError):
        raise DamagedCheckpoint("the checkpoint's index is truncated or corrupt") from None
    blocks = [Block(last, earliest, latest, bytes.fromhex(text)) for last, earliest, latest, text in spans]
    return asset, Checkpoint(position, unpacker.unused_data), blocks
