"""Keeps `status` true, and notices other daemons that use the same prefix or the same session.

A daemon listens to `status` as well as writing it. With MQTT 5 it signs what it writes there, in a user
property, so that the payload stays `online` or `offline`. With 3.1.1 it can only count its own echoes.
"""

import asyncio
import math
import os
import secrets
import socket
import time

import structlog

from pfstream.service.mqtt.client import Publication, Received, signature_of

# Daemons that share a session evict each other every few seconds, so this much peace means that one has gone.
SHARED_SESSION_SECONDS = 30.0
# Bounds the memory and the log, whatever is published on the topic.
MOST_OTHERS = 100
SHARED_SESSION = (
    "a copied state folder, or a second cluster of the same name, takes a share of the samples; "
    "stop one of the two, or give it an empty --state-dir or another cluster.name, and its own mqtt.prefix"
)
SHARED_PREFIX = (
    "both track every asset and overwrite each other's results; stop one, or change its mqtt.prefix"
)

log = structlog.get_logger()


class Presence:
    def __init__(self, topic: str, client_id: str) -> None:
        self.must_announce = asyncio.Event()
        self._topic, self._client_id = topic, client_id
        self._name = f"{client_id} (process {os.getpid()} on {socket.gethostname()}) {secrets.token_hex(4)}"
        self._connections = 0
        self._others: set[str] = set()
        self._echoes_due = 0
        self._has_announced, self._predecessor = False, ""
        self._session_shared_at = -math.inf

    @property
    def is_session_shared(self) -> bool:
        return time.monotonic() - self._session_shared_at < SHARED_SESSION_SECONDS

    @property
    def other_daemons(self) -> int:
        return len(self._others) + self.is_session_shared

    @property
    def offline(self) -> Publication:
        return self._status("offline")

    def start_afresh(self) -> None:
        """A new connection has a new signature, to which the others answer."""
        self._connections += 1
        self._others.clear()
        self._echoes_due = 0

    def announce(self, *, is_signed: bool) -> Publication:
        self.must_announce.clear()
        self._echoes_due += not is_signed
        return self._status("online")

    def hear(self, message: Received) -> None:
        signature = signature_of(message)
        is_ours = signature.startswith(self._name)
        self._has_announced |= is_ours
        if message.retained:
            self._hear_retained("" if is_ours or message.payload != b"online" else signature)
        elif message.payload == b"offline":
            # It is another daemon's farewell, or the late will of an earlier connection.
            self._others.discard(signature)
            self.must_announce.set()
        elif message.payload == b"online" and not is_ours:
            self._hear_online(signature)

    def _hear_retained(self, signature: str) -> None:
        """If our session wrote `online` while we were away, another daemon has it too."""
        if not self._has_announced:
            self._predecessor = signature
        elif signature.startswith(f"{self._client_id} ") and signature != self._predecessor:
            if not self.is_session_shared:
                log.error("another daemon uses this session", other=_named(signature), cause=SHARED_SESSION)
            self._session_shared_at = time.monotonic()

    def _hear_online(self, signature: str) -> None:
        if not signature and self._echoes_due:
            self._echoes_due -= 1
        elif signature not in self._others and len(self._others) < MOST_OTHERS:
            self._others.add(signature)
            log.error("another daemon uses this prefix", other=_named(signature), cause=SHARED_PREFIX)
            self.must_announce.set()  # so that it learns of us

    def _status(self, payload: str) -> Publication:
        return Publication(self._topic, "state", payload, f"{self._name}.{self._connections}")


def _named(signature: str) -> str:
    return signature.rpartition(" ")[0][:200] or "unnamed"
