"""Makes a paho client read and write many packets with one system call.

On its own it makes three calls to read a packet and one to write it, and each gives up the interpreter.
"""

import io

from paho.mqtt.client import PUBACK, PUBLISH, Client
from paho.mqtt.enums import MQTTErrorCode

CHUNK_BYTES = 2**16


class Bulk:
    def __init__(self, paho: Client) -> None:
        self._paho = paho
        self._receive, self._read, self._write = paho._sock_recv, paho.loop_read, paho.loop_write
        self._chunk, self._unread, self._may_receive = io.BytesIO(), 0, False

    def install(self) -> None:
        vars(self._paho).update(_sock_recv=self._take, loop_read=self._read_chunk, loop_write=self._write_all)

    def _read_chunk(self) -> MQTTErrorCode:
        """All of one, as nothing would wake us for the rest; and no more, so that a flood can be paused."""
        self._may_receive = True
        while not (error := self._read()) and self._unread:
            pass
        return error

    def _take(self, size: int) -> bytes:
        if not self._unread:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            chunk = self._receive(max(size, CHUNK_BYTES))
            self._chunk, self._unread = io.BytesIO(chunk), len(chunk)
        part = self._chunk.read(size)
        self._unread -= len(part)
        return part

    def _write_all(self) -> MQTTErrorCode:
        """Joins packets whose sending sets nothing off. The first may be partly sent, and is left alone."""
        queue = self._paho._out_packet
        joined: list[bytes | bytearray] = []
        while len(queue) > 1 and len(queue[-1]["packet"]) < CHUNK_BYTES:
            command = queue[-1]["command"] & 0xF0
            if not (command == PUBACK or (command == PUBLISH and queue[-1]["qos"])):
                break
            joined.append((last := queue.pop())["packet"])
        if joined:
            last["packet"] = b"".join(reversed(joined))
            last["to_process"] = len(last["packet"])
            queue.append(last)
        return self._write()
