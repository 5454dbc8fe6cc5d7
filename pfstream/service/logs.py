"""The log on standard error, which is JSON Lines off a terminal, and a limit on repeated complaints."""

import logging
import math
import sys
from collections import Counter
from contextlib import suppress

import structlog
from structlog.typing import Processor

# A summary a minute keeps a lasting fault in view without flooding the log or a topic.
PERIOD_SECONDS = 60.0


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
    # These report ordinary disconnections as errors; `MqttConnection` logs what matters, once.
    for library in ("amqtt", "mqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.CRITICAL)


class RateLimiter:
    """Lets a few complaints through in each period, and counts the rest for a summary."""

    def __init__(self, allowed_each_period: int) -> None:
        self._allowance = allowed_each_period
        self._began, self._allowed = -math.inf, 0
        self._suppressed = Counter[str]()

    def allow(self, reason: str, now: float) -> bool:
        """Whether to report this one. If not, it is counted in the next summary."""
        if not self._suppressed and self._is_over(now):
            self._began, self._allowed = now, 0
        if self._allowed < self._allowance:
            self._allowed += 1
            return True
        self._suppressed[reason] += 1
        return False

    def summary(self, now: float) -> str | None:
        """Describes what was suppressed, once its period is over."""
        if not (self._suppressed and self._is_over(now)):
            return None
        suppressed, self._suppressed = self._suppressed, Counter()
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in suppressed.most_common())
        return f"{suppressed.total():,} more, not told one by one: {reasons}"

    def _is_over(self, now: float) -> bool:
        return not 0 <= now - self._began < PERIOD_SECONDS
