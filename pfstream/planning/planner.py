"""Follows a plan as it is carried out, and works out its chance again as it goes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from pfstream.dynamics.observation import Observation
from pfstream.planning.arrival import Situation, arrival, level_legs, soc_spread
from pfstream.planning.plan import Leg
from pfstream.prognosis.distribution import EventTime, Summary
from pfstream.state import Values

# Between predictions, the chance is worked out again after this share of the plan, or this long on charge.
RENEW_SHARE, RENEW_CHARGING_S = 0.02, 300.0
# The chance at which a speed counts as safe; the blocks of riding that it takes to tell; and the lowest speed
# that is tried, as a share of the usual one.
SAFE, FEWEST_BLOCKS, SLOWEST = 0.95, 5, 0.5
# Added to both sides of the odds, since a few hundred paths cannot show that anything is certain.
DOUBT = 0.01


class PlanAnswer(NamedTuple):
    status: Literal["following", "arrived", "cleared"]
    probability: float | None = None
    """Of arriving. None until there is an estimate."""
    soc: Summary | None = None
    """On arrival, given that it arrives."""
    distance_km: float = 0.0
    duration_s: float = 0.0
    """What is left of the legs of distance, and of the timed ones."""


class Range(NamedTuple):
    """The standing prediction's range, and the distance covered since it was made."""

    km: EventTime
    covered_km: float


class Planner:
    """It draws on its own generator and changes no other part, so a plan changes no other result."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.answer: PlanAnswer | None = None
        self._legs: list[Leg] = []
        self._done = self._done_since_answer = self._size = 0.0
        """`_done` is in the first leg's km or seconds. The other two count legs."""

    def begin(self, legs: Sequence[Leg]) -> None:
        self._legs, self._done, self._size = list(legs), 0.0, len(legs)
        self.answer = PlanAnswer("following" if legs else "cleared")

    def advance(self, observation: Observation) -> None:
        if not self._legs:
            return
        leg, gap = self._legs[0], observation.inputs.gap
        if leg.distance_km:
            gain = observation.gains.get("distance_km", 0.0)
        elif (load := leg.power_w or leg.current or 0.0) <= 0:
            gain = observation.dt  # a rest or a charge runs by the clock
        else:
            # A load too small to count as work still runs its leg.
            drawn = float(observation.inputs["current"]) * (observation.reading if leg.power_w else 1.0)
            is_running = observation.activity in ("working", "pausing") or drawn > 0.5 * load
            gain = observation.dt * is_running * (not gap or gap.chance > 0.5)
        self._done += gain
        self._done_since_answer += gain / leg.length
        if observation.activity == "charging":
            self._done_since_answer += RENEW_SHARE * self._size * observation.dt / RENEW_CHARGING_S
        while self._legs and self._done >= self._legs[0].length:
            leg, *self._legs = self._legs
            # The excess goes into the next leg only if that has the same unit.
            is_alike = bool(self._legs) and bool(leg.distance_km) == bool(self._legs[0].distance_km)
            self._done = (self._done - leg.length) * is_alike

    def is_due(self, is_news: bool) -> bool:
        if self.answer is None or self.answer.status != "following":
            return False
        has_moved_on = not self._legs or self._done_since_answer >= RENEW_SHARE * self._size
        return is_news or has_moved_on or self.answer.probability is None

    def renew(self, now: Situation | None, has_failed: bool, range_km: Range | None) -> None:
        self._done_since_answer, legs = 0.0, self._left()
        km, seconds = (
            sum(getattr(leg, name) or 0.0 for leg in legs) for name in ("distance_km", "duration_s")
        )
        if not legs:
            soc = now and soc_spread(now.gauge, now.belief.particles, now.belief.weights, now.inputs)
            self.answer = PlanAnswer("arrived", float(not has_failed), soc)
        elif has_failed or now is None:
            self.answer = PlanAnswer("following", 0.0 if has_failed else None, None, km, seconds)
        else:
            probability, soc = self._chance(legs, now, range_km)
            self.answer = PlanAnswer("following", probability, soc, km, seconds)

    def safe_speed(self, now: Situation, range_km: Range | None) -> float | None:
        """The fastest steady speed at which the plan is 95% sure, among those that the rides so far cover."""

        def is_safe(speed: float) -> bool:
            legs = [
                leg.model_copy(update={"speed_kmh": speed}) if leg.distance_km else leg
                for leg in self._left()
            ]
            return self._chance(legs, now, range_km)[0] >= SAFE

        low, high = SLOWEST * now.rider.cruising_kmh, now.rider.top_kmh
        if (
            now.rider.blocks < FEWEST_BLOCKS
            or not any(leg.distance_km for leg in self._legs)
            or not is_safe(low)
        ):
            return None
        if is_safe(high):
            return high
        while high - low > 0.01 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if is_safe(middle) else (low, middle)
        return low

    def to_values(self) -> Values:
        legs = [leg.model_dump(exclude_none=True) for leg in self._legs]
        return {
            "legs": legs,
            "progress": [self._done, self._done_since_answer, self._size],
            "answer": self.answer,
        }

    def set_values(self, values: Values) -> None:
        self._legs = [Leg.model_construct(**leg) for leg in values["legs"]]
        self._done, self._done_since_answer, self._size = values["progress"]
        if values["answer"]:
            answer = PlanAnswer(*values["answer"])
            self.answer = answer._replace(soc=answer.soc and Summary(*answer.soc))

    def _left(self) -> list[Leg]:
        return (
            [self._legs[0].part(1 - self._done / self._legs[0].length), *self._legs[1:]] if self._legs else []
        )

    def _chance(
        self, legs: list[Leg], now: Situation, range_km: Range | None
    ) -> tuple[float, Summary | None]:
        """The range answers for the level distance that takes the same energy, and paths add the rest.

        The range may be minutes older than the paths. If a climb were left to them alone, the range's drift
        since then would look like the cost of that climb.
        """
        probability, soc = self._run(legs, now)
        if not (range_km and range_km.km.beyond_horizon < 0.01 and (level := level_legs(legs, now))):
            return probability, soc
        chance = 1.0 - range_km.km.risk(range_km.covered_km, sum(leg.length for leg in level))
        if level == legs:
            return chance, soc
        if soc is None:  # hardly a path arrives, and odds cannot tell such small chances apart
            return min(chance, probability), None
        odds = _odds(chance) * _odds(probability) / _odds(self._run(level, now)[0])
        return min(max(odds / (1 + odds) * (1 + 2 * DOUBT) - DOUBT, 0.0), 1.0), soc

    def _run(self, legs: Sequence[Leg], now: Situation) -> tuple[float, Summary | None]:
        # The same draws each time, so that the answer moves only when the evidence does.
        return arrival(legs, now, np.random.default_rng(self._seed))


def _odds(chance: float) -> float:
    return (chance + DOUBT) / (1 - chance + DOUBT)
