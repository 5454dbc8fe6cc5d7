"""Cuts a broker's stream of bytes into packets, without ever holding one that is too large.

It also builds the two kinds of packet that the daemon sends for every sample.
"""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple, Self

from pfstream.ingest.live.payloads import MOST_BYTES

# What we tell a broker that we take. It is above the limit on payloads, because a broker discards a larger
# packet without a word, whereas we can tell the sender of one that only just misses.
MOST_PACKET_BYTES = 40_000_000
# Holds the longest topic, with its length, the packet id and the length of the properties.
HEAD_BYTES = 2 + 65_535 + 2 + 4
# The high four bits of a packet's first byte.
CONNECT, PUBLISH, PUBACK, PINGRESP, DISCONNECT = 0x10, 0x30, 0x40, 0xD0, 0xE0


class SkippedPayload(bytes):
    """Has the length of a payload that was too large to keep, and none of its bytes."""

    _length: int

    @classmethod
    def of(cls, length: int) -> Self:
        payload = cls()
        payload._length = length
        return payload

    def __len__(self) -> int:
        return self._length


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    packet_id: int
    """0 at QoS 0, which is neither acknowledged nor sent again."""
    is_resent: bool
    properties: bytes = b""
    """MQTT 5's, as they were sent."""

    @property
    def receipt(self) -> bytes:
        """A digest that is the same for a redelivery, but not for a new message with the same content."""
        digest = hashlib.sha256(f"{self.packet_id} {self.topic}\0".encode())
        digest.update(self.payload)
        return digest.digest()[:8]


class Packet(NamedTuple):
    header: bytes
    body: bytearray
    """Only its start, if the packet is too large."""
    length: int

    @property
    def kind(self) -> int:
        return self.header[0] & 0xF0

    def as_message(self, *, has_properties: bool) -> Received:
        flags, body = self.header[0], self.body
        after_topic = 2 + int.from_bytes(body[:2])
        after_id = start = after_topic + (2 if flags & 0b110 else 0)
        if has_properties and (found := read_length(body, after_id)):
            start = sum(found)
        if len(body) < self.length:
            payload: bytes = SkippedPayload.of(self.length - min(start, HEAD_BYTES))
        else:
            payload = bytes(memoryview(body)[start:])
        topic, packet_id = body[2:after_topic], int.from_bytes(body[after_topic:after_id])
        retained, is_resent, properties = bool(flags & 1), bool(flags & 8), bytes(body[after_id:start])
        return Received(topic.decode(errors="replace"), payload, retained, packet_id, is_resent, properties)


def publish_packet(topic: str, payload: str, packet_id: int, retain: bool, properties: bytes) -> bytes:
    """At QoS 1, or with no `packet_id` at QoS 0. MQTT 3.1.1 has no `properties`."""
    name = topic.encode()
    qos_flag, number = (0b10, packet_id.to_bytes(2)) if packet_id else (0, b"")
    body = b"".join([len(name).to_bytes(2), name, number, properties, payload.encode()])
    return bytes([PUBLISH | qos_flag | retain]) + _write_length(len(body)) + body


def puback_packet(packet_id: int) -> bytes:
    return bytes([PUBACK, 2]) + packet_id.to_bytes(2)


def _write_length(length: int) -> bytes:
    rest, low = divmod(length, 0x80)
    return bytes([low | 0x80]) + _write_length(rest) if rest else bytes([low])


def read_length(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """A variable-length number, and where it ends. None if it has not all come."""
    length = 0
    for place, byte in enumerate(data[start : start + 4]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return length, start + place + 1
    if len(data) >= start + 4:
        raise ValueError("this is not MQTT")
    return None


class PacketReader:
    def __init__(self) -> None:
        self._partial_header = b""
        self._packet: Packet | None = None
        self._missing = 0

    def feed(self, chunk: bytes) -> Iterator[Packet]:
        """The packets that this chunk completes. Raises `ValueError` if it is not MQTT."""
        chunk, self._partial_header, at = self._partial_header + chunk, b"", 0
        while at < len(chunk):
            if self._packet is None:
                if (found := read_length(chunk, at + 1)) is None:
                    self._partial_header = chunk[at:]
                    return
                self._missing, end = found
                self._packet, at = Packet(chunk[at:end], bytearray(), self._missing), end
            packet, part = self._packet, chunk[at : at + self._missing]
            if packet.length <= MOST_BYTES + HEAD_BYTES or len(packet.body) < HEAD_BYTES:
                packet.body.extend(part)
            at, self._missing = at + len(part), self._missing - len(part)
            if not self._missing:
                self._packet = None
                yield packet
