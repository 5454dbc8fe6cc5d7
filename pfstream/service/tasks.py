"""Helpers for asyncio: a thread for slow work, ways to wait for tasks and to stop them, and fewer pauses."""

import asyncio
import gc
import queue
import signal
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

# A cancelled task gets this long to say goodbye to its server before it is cancelled again.
CANCELLING_SECONDS = 2.0


class BackgroundThread:
    """Runs jobs one at a time. Unlike a `ThreadPoolExecutor`, it cannot delay the process's exit."""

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


def collect_garbage_seldom() -> None:
    """Call this once the imports and models are loaded. They last, so no collection need visit them again."""
    gc.freeze()
    # A round of work holds thousands of objects for a moment, which the default of 700 takes for growth.
    # Full collections, which free the trackers of past lives, stay about as frequent as they are by default.
    gc.set_threshold(10_000, 1, 1)


def set_on_signal(stop: asyncio.Event) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)


async def wait_at_most(seconds: float, work: Awaitable[object]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await work


async def cancel(*tasks: asyncio.Task[object]) -> None:
    """Cancel until they have ended. A dead server can stall a task, and `wait_for` can swallow a cancel."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=CANCELLING_SECONDS)


async def race(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run the jobs until one of them returns or raises, and cancel the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel(*tasks)
        failures = [error for task in tasks if not task.cancelled() and (error := task.exception())]
    if failures:
        raise failures[0]
