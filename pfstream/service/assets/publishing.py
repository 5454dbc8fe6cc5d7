"""Keeps an asset's retained results (its state, prediction and plan), and turns its steps into messages."""

from pfstream.planning.planner import PlanAnswer
from pfstream.reports.health import HealthHistory
from pfstream.reports.history import PlotSampler
from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.assets.record import AssetState
from pfstream.tracker import Tracker
from pfstream.tracker.results import Event, Message, Step, encode, plan_message
from pfstream.weighted import effective_size
from pfstream.words import duration


class Results:
    """Events, predictions and plans go out at once. States wait, so that only the newest is encoded."""

    def __init__(self, state: AssetState) -> None:
        self._state = state
        self._plot = PlotSampler()
        self._newest_step: Step | None = None
        self._must_publish_state = False

    def add_step(self, step: Step, output: AssetOutput) -> None:
        """The step of an accepted sample."""
        state = self._state
        if not step.is_deferred:
            self._newest_step = step
            state.health.add(step)
        if step.misread and step.events:
            output.messages.append(("prediction", ""))  # withdraws the retained one
        self._report(step, output)
        if step.predicted and step.prediction:
            output.messages.append(("prediction", encode(step.prediction_message())))
        if step.planned:
            self.publish_plan(state.plan, output)
        for warning in state.history.add_step(step):
            output.add_event(warning)

    def add_repeat(self, step: Step, output: AssetOutput) -> None:
        """A step that predicts again with no new sample. Its results wait for `publish_all`."""
        self._report(step, output)
        self._state.history.add_events(step.events)

    def mark_stale(self, asset: str, silence: float, output: AssetOutput) -> None:
        message = self._state.message
        assert message is not None
        self._state.message, self._must_publish_state = message | {"status": "stale"}, True
        output.add_event(Event(asset, message["t"], "stale", f"no sample for {duration(silence)}"))

    def withdraw(self, asset: str, output: AssetOutput) -> None:
        """The old part's results must not be mistaken for the new one's. A plan goes on, with no answer."""
        self._state.message, self._state.health = None, HealthHistory()
        output.withdraw_results()
        if (plan := self._state.plan) and plan["status"] == "following":
            left = PlanAnswer("following", distance_km=plan["distance_km"], duration_s=plan["duration_s"])
            self.publish_plan(plan_message(asset, None, left), output)

    def update_state(self) -> None:
        """Make the newest step's state message."""
        step, self._newest_step = self._newest_step, None
        if step:
            self._state.message, self._must_publish_state = step.state_message(), True

    def refresh_state(self, last: Step | None) -> bool:
        """Apply the model's present alerts, costs and prediction. Returns whether the message has changed."""
        state = self._state
        if not (stored := state.message) or last is None:
            return False
        state.message = last.state_message() | ({"status": "stale"} if stored["status"] == "stale" else {})
        return encode(state.message) != encode(stored)

    def publish_state(self, last: Step | None, output: AssetOutput, is_recovering: bool) -> None:
        self.update_state()
        if self._must_publish_state and self._state.message and not is_recovering:
            output.messages.append(("state", encode(self._state.message)))
            if last and not last.misread:
                output.plot_point = self._plot.point(last)
        self._must_publish_state = False

    def publish_plan(self, message: Message | None, output: AssetOutput) -> None:
        """None withdraws the retained one."""
        output.messages.append(("plan", encode(message) if message else ""))
        self._state.plan = message

    def publish_all(self, last: Step | None, output: AssetOutput) -> None:
        """Send all that is retained again. The state follows with the next `publish_state`."""
        if self._state.message and last and last.prediction:
            output.messages.append(("prediction", encode(last.prediction_message())))
        if self._state.plan:
            self.publish_plan(self._state.plan, output)
        self._must_publish_state = True

    def summary(self, asset: str, key: str, tracker: Tracker | None, is_recovering: bool) -> AssetSummary:
        state, last = self._state, tracker.last if tracker else None
        shown = last if state.message and not is_recovering else None
        return AssetSummary(
            asset,
            tracker.model if tracker else None,
            None if is_recovering else state.message,
            last.prediction.number if last and last.prediction else 0,
            state.arrivals.last,
            state.accepted,
            dict(state.refused),
            dict(state.predictions),
            effective_size(shown.belief.weights) if shown and shown.belief else None,
            *(shown.outlook if shown else (0.0, None)),
            state.health.rows,
            None if is_recovering else state.plan,
            record=state.history.score.record,
            key=key,
            intervals_missing=state.history.score.is_warning,
        )

    def _report(self, step: Step, output: AssetOutput) -> None:
        """Output its events, count its prediction, and keep its plan message."""
        for event in step.events:
            output.add_event(event)
        if step.predicted and step.prediction:
            self._state.predictions[step.prediction.reason] += 1
        if step.planned and step.plan:
            self._state.plan = plan_message(step.asset, step.t, step.plan)
