"""Logs on standard error: readable on a terminal, JSON Lines off one."""

import logging
import sys
from contextlib import suppress

import structlog
from structlog.typing import Processor


class _Printer(structlog.PrintLogger):
    def msg(self, message: str) -> None:
        # The log may be on the disk that is full, and that must not stop the daemon.
        with suppress(OSError):
            super().msg(message)

    info = warning = error = msg


def configure_logs(level: int = logging.INFO) -> None:
    rendering: list[Processor]
    if sys.stderr.isatty():
        rendering = [
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
    else:
        rendering = [
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors=[structlog.processors.add_log_level, *rendering],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Looked up at each use, because a live table redirects standard error to above itself.
        logger_factory=lambda *_: _Printer(sys.stderr),
    )
    # These report ordinary disconnections as errors; the link says what matters, once.
    for library in ("amqtt", "mqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
