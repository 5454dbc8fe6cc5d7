"""Carries out the commands that a device may send: plan and reset."""

from collections.abc import Callable

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.live.payloads import PlanCommand
from pfstream.service.assets.output import AssetOutput
from pfstream.service.assets.plans import answer_plan
from pfstream.service.assets.publishing import Results
from pfstream.service.assets.record import AssetState
from pfstream.service.assets.refusals import RefusalReporter
from pfstream.service.topics import NOTHING_TO_RESET
from pfstream.tracker import Tracker
from pfstream.tracker.results import Event


class Commands:
    def __init__(self, state: AssetState, results: Results, refusals: RefusalReporter) -> None:
        self._state, self._results, self._refusals = state, results, refusals

    def plan(
        self,
        command: PlanCommand,
        tracker: Tracker | None,
        stand_in: Callable[[], Tracker],
        output: AssetOutput,
    ) -> None:
        """The first sample may choose the model. Until then, a `stand_in` answers and is dropped."""
        try:
            answer = answer_plan(tracker or stand_in(), command)
        except (InputError, SampleRefused) as refusal:
            self._refusals.report_command(refusal, command.id, output)
            return
        self._state.waiting_plan = command if command.fields and not tracker else None
        self._results.publish_plan(answer, output)

    def start_waiting_plan(self, tracker: Tracker, output: AssetOutput) -> None:
        waiting, self._state.waiting_plan = self._state.waiting_plan, None
        if waiting:
            try:
                tracker.plan(waiting.fields)
            except InputError as refusal:  # the sample has chosen a model that is not a battery
                self._refusals.report_command(refusal, waiting.id, output)
                self._results.publish_plan(None, output)

    def reset(self, asset: str, tracker: Tracker | None, output: AssetOutput) -> None:
        message = "tracking starts with the next sample" if self._state.is_asset else NOTHING_TO_RESET
        reset = tracker.reset() if tracker else Event(asset, None, "reset", message)
        for event in reset, *self._state.history.add_reset(reset):
            output.add_event(event)
        self._results.withdraw(asset, output)
