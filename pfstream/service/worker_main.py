"""A worker process: a follower that does what the daemon asks, and never outlives it."""

import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pfstream.service.follower import Follower
from pfstream.service.store import Store
from pfstream.service.wire import LENGTH, Reports, frame


def serve(daemon: socket.socket) -> None:
    requests = _requests(daemon)
    config, share, announced = next(requests)
    follower = Follower(Store(config.state_dir, durable=False), config, share, announced)
    reports = Reports(config.catalogue)
    daemon.sendall(frame(None))
    for verb, published, argument in requests:
        if verb == "close":
            follower.close(published, all_published=argument)
            daemon.sendall(frame(None))
        else:
            done = follower.work(published, argument)
            packed, done.reports = [reports.pack(report) for report in done.reports], []
            daemon.sendall(frame((done, packed)))


def _requests(daemon: socket.socket) -> Iterator[Any]:
    with daemon.makefile("rb") as stream:
        while header := stream.read(LENGTH.size):
            yield pickle.loads(stream.read(*LENGTH.unpack(header)))


def _end_with_daemon() -> None:
    """Its end, however it comes, closes our standard input. The next daemon must have the store to itself."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    # systemd signals every process of a service, but the daemon has yet to ask for our checkpoints.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_daemon, daemon=True).start()
    with suppress(ConnectionError, StopIteration):
        serve(socket.socket(fileno=int(sys.argv[1])))
