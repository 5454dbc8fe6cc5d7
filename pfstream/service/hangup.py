"""Keeps a SIGHUP that comes during start-up. It imports nothing slow, so that it can be first."""

import signal


class HeldHangup:
    """The handler until there is an event loop, where `Reloader` takes over."""

    has_come = False

    def __call__(self, *_: object) -> None:
        self.has_come = True


def hold_hangup() -> None:
    signal.signal(signal.SIGHUP, HeldHangup())
