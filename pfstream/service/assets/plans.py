"""The answer to a plan command, which is the tracker's plan message with a few fields more."""

from pfstream.ingest.live.payloads import PlanCommand
from pfstream.tracker import Tracker
from pfstream.tracker.results import Message


def answer_plan(tracker: Tracker, command: PlanCommand) -> Message:
    """Have the tracker follow the plan. Raises `InputError`, and then nothing has changed."""
    return tracker.plan(command.fields) | {
        "id": command.id,
        # The search costs about ten answers, so the later messages go without it.
        "safe_speed_kmh": tracker.safe_speed(),
        "units": tracker.model.settings.vehicle.units,
    }
