"""Turns an asset's refusals and faults into events, within a limit on how many."""

import traceback
from collections.abc import Callable

from pfstream.errors import SampleRefused
from pfstream.service.assets.output import AssetOutput
from pfstream.service.logs import RateLimiter
from pfstream.tracker.results import Event

# Enough refusals in a minute to show what is wrong with a device. The rest are summarised.
REFUSALS_REPORTED = 10


class RefusalReporter:
    def __init__(
        self, asset: str, arrival: Callable[[], float | None], keep: Callable[[Event, str], None]
    ) -> None:
        """`arrival` dates the entry in progress. It gives None in a replay, whose refusals have been told.

        `keep` is given every refusal and its reason, for the history.
        """
        self.asset, self._arrival, self._keep = asset, arrival, keep
        self._limiter = RateLimiter(REFUSALS_REPORTED)

    def report_error(self, error: Exception, t: float | None, output: AssetOutput) -> str:
        """Returns the reason under which it is counted."""
        if isinstance(error, SampleRefused):
            self._report(Event(self.asset, t, "sample_refused", str(error)), error.reason, output)
            return error.reason
        message = f"internal error ({type(error).__name__}); see the daemon's log, and reset if it lasts"
        if self._report(Event(self.asset, t, "fault", message), "fault", output):
            output.tracebacks.append("".join(traceback.format_exception(error)))
        return "fault"

    def report_command(self, refusal: Exception, plan_id: str | None, output: AssetOutput) -> None:
        event = Event(self.asset, None, "command_refused", str(refusal))
        self._report(event, "command", output, **({} if plan_id is None else {"id": plan_id}))

    def summarise(self, now: float, output: AssetOutput) -> None:
        """Sum up those that were left out, once their minute is over."""
        if summary := self._limiter.summary(now):
            output.add_event(Event(self.asset, None, "refusals_summarised", summary))

    def _report(self, event: Event, reason: str, output: AssetOutput, **fields: str) -> bool:
        """Returns False if the event is left out."""
        self._keep(event, reason)
        if (now := self._arrival()) is None:
            return False
        self.summarise(now, output)
        if is_allowed := self._limiter.allow(reason, now):
            output.add_event(event, **fields)
        return is_allowed
