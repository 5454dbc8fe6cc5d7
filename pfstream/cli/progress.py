"""Progress on standard error: a bar on a terminal, and a line now and then off one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Takes the fraction done, or None when the total is unknown. Cheap enough to call for every row.
Report = Callable[[float | None], None]

# A bar should look smooth, whereas lines should not flood a log file.
_SECONDS_BETWEEN_FRAMES = 0.1
_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def progress(description: str, *, bar: bool = True, at_once: bool = False) -> Iterator[Report]:
    """`with progress("Fitting") as report: report(0.5)`.

    Without `bar`, a terminal shows nothing. `at_once` shows even the first report, for slow work.
    """
    if not sys.stderr.isatty():
        yield _throttled(lambda fraction: _print_line(description, fraction), _SECONDS_BETWEEN_LINES, at_once)
    elif not bar:
        yield lambda fraction: None
    else:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
            task = display.add_task(escape(description), total=None)

            def draw(fraction: float | None) -> None:
                if fraction is not None:
                    display.update(task, total=1.0, completed=fraction)

            yield _throttled(draw, _SECONDS_BETWEEN_FRAMES, at_once)


def _print_line(description: str, fraction: float | None) -> None:
    print(f"{description}: {'still going' if fraction is None else f'{fraction:.0%}'}", file=sys.stderr)


def _throttled(show: Report, seconds: float, at_once: bool) -> Report:
    due = time.monotonic() + (0.0 if at_once else seconds)

    def report(fraction: float | None) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + seconds
            show(fraction)

    return report
