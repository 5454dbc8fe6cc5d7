"""A thread for work that must not hold up the event loop."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs one at a time. Unlike an executor's thread, it cannot hold up the process's exit."""

    def __init__(self, name: str) -> None:
        self._jobs = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    async def run(self, job: Callable[[], T]) -> T:
        result = Future[T]()
        self._jobs.put((job, result))
        return await asyncio.wrap_future(result)

    def close(self, last_job: Callable[[], object] = lambda: None) -> None:
        self._jobs.put((last_job, Future()))
        self._jobs.put(None)

    def _work(self) -> None:
        for job, result in iter(self._jobs.get, None):
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(job())
                except Exception as error:
                    result.set_exception(error)
