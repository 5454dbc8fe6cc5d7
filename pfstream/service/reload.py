"""SIGHUP reads the configuration and its models again. A bad one is refused, and the old one stays."""

import asyncio
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import structlog

from pfstream.errors import InputError
from pfstream.service.config import Config
from pfstream.service.hangup import HeldHangup

# Sockets, sessions and processes are made from these. The Home Assistant topics would be left behind.
NEED_A_RESTART = (
    *("mqtt.broker", "mqtt.listen", "mqtt.prefix", "http", "security", "adapters"),
    *("workers", "store.dir", "home_assistant"),
)

log = structlog.get_logger()


class Reloader:
    """Make it in the event loop. Until then, `hold_hangup` keeps SIGHUP from ending the process."""

    def __init__(self, config: Config, load: Callable[[], Config] | None) -> None:
        self.has_failed = False
        self._config, self._load, self._asked = config, load or (lambda: config), asyncio.Event()
        if load:  # the demo has nothing to load, and ends with its terminal
            held = signal.getsignal(signal.SIGHUP)
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._asked.set)
            if (
                isinstance(held, HeldHangup) and held.has_come
            ):  # the files may have changed since they were read
                self._asked.set()

    async def run(self, apply: Callable[[Config], None]) -> None:
        while True:
            await self._asked.wait()
            self._asked.clear()
            try:
                new = await asyncio.to_thread(self._load)
            except Exception as error:  # a user's kind may raise anything
                self.has_failed = True
                cause = str(error) if isinstance(error, InputError) else repr(error)
                log.error("the configuration is refused, and the old one stays", cause=cause)
                continue
            self._config, waiting = reloaded(self._config, new)
            self.has_failed = False
            apply(self._config)
            log.info("configuration reloaded")
            if waiting:
                log.warning("these settings keep their old values until a restart", settings=waiting)


def reloaded(old: Config, new: Config) -> tuple[Config, list[str]]:
    """The configuration to go on with, and the changed settings that it leaves out."""
    settings, waiting = new.settings, []
    for name in NEED_A_RESTART:
        before, after = (reduce(getattr, name.split("."), each.settings) for each in (old, new))
        if before != after:
            waiting.append(name)
            section, _, key = name.partition(".")
            kept = getattr(settings, section).model_copy(update={key: before}) if key else before
            settings = settings.model_copy(update={section: kept})
    return replace(old, models=new.models, settings=settings), waiting
