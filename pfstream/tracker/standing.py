"""The latest prediction, and whether the update rule or an event calls for a new one."""

from dataclasses import replace
from functools import partial

from pfstream.dynamics.observation import Observation
from pfstream.filters.belief import Belief
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.distribution import EventTime
from pfstream.prognosis.prediction import Prediction
from pfstream.prognosis.predictor import Predictor
from pfstream.prognosis.update_rule import Age, UpdateRule, Verdict
from pfstream.state import State, Stateful, Values
from pfstream.tracker import assumptions

# No prediction expects a charge, so its answer is stretched with the SOC that it could use. It still matches
# until it has been stretched by about this factor, or this share of the way to full: a rider looks near the
# end, so the last stretch is short. The SOC may always move by the third figure.
GREATEST_STRETCH, SHARE_TO_FULL, LEAST_REACH = 2.5, 0.8, 0.08
# A prediction is made again when the doubt about the readings has moved by this much.
DOUBT_STEP = 0.05


class StandingPrediction(Stateful):
    def __init__(self, rule: UpdateRule, predictor: Predictor, forecast: LoadForecast) -> None:
        self._rule, self._predictor, self._forecast = rule, predictor, forecast
        self._weighs_all = rule.evidence == "all" and rule.rule == "lambda"
        self.prediction: Prediction | None = None
        self.revised: EventTime | None = None
        """The time left from now, if the latest belief has revised the prediction's answer."""
        self.stretch = 1.0
        """The factor by which charging has lengthened the prediction's time and totals."""
        self.age = self._compared_at = Age(0.0, 0, 0.0)
        self.in_use = True
        self._slow_matches: dict[str, float] = {}
        self._outdated_by: str | None = None
        self._doubt, self._is_flat = 0.0, False

    def observe(self, observation: Observation) -> None:
        in_use = observation.activity in ("working", "pausing")
        if in_use != self.in_use or (in_use and observation.inputs.gap):
            self.outdate("resumed" if in_use else "stopped")
        self.in_use = in_use
        if abs(observation.doubt - self._doubt) > DOUBT_STEP:
            self._doubt = observation.doubt
            self.outdate("doubt")
        if self._weighs_all and in_use and observation.inputs.is_flat != self._is_flat:
            self._is_flat = observation.inputs.is_flat
            self.outdate("flat" if self._is_flat else "onset")
        if in_use:
            self.age = self.age.after(observation.dt, max(observation.dt / self._forecast.longest_sample, 1))

    def outdate(self, reason: str) -> None:
        """The situation that the prediction was made for is over."""
        self._outdated_by = reason

    def judge(self, belief: Belief, observation: Observation) -> Verdict:
        if (prediction := self.prediction) is None:
            return Verdict(reason="first")
        dynamics, rule, u, age = self._predictor.dynamics, self._rule, observation.inputs, self.age
        watched = dynamics.quantity(dynamics.watched, belief.particles, u)
        reach = 0.0
        if observation.activity == "charging":
            self.stretch, reach = _charged(prediction, float(belief.weights.dot(watched)))
        level = rule.level_match(prediction, watched, belief.weights, age.time, dynamics.tolerance(u), reach)
        # A pause may yet turn out to be parking, so the forecast learns nothing until work goes on.
        is_working = observation.activity == "working"
        if (
            self._weighs_all
            and is_working
            and assumptions.is_comparison_due(dynamics, age, self._compared_at)
        ):
            beliefs = assumptions.believed(dynamics, belief, u, self._forecast)
            self._slow_matches = assumptions.compare(rule, prediction.assumed, beliefs, self._forecast)
            self._compared_at = age
        matches = {dynamics.watched: level, **self._slow_matches}
        self.revised = prediction.event_time.stretched(self.stretch) if self.stretch > 1 else None
        if age.time and (sensitivity := prediction.sensitivity) and sensitivity.covers(age.time):
            left, lateness = sensitivity.revise(belief, watched, age.time)
            matches["remaining"] = rule.lateness_match(lateness)
            self.revised = self._predictor.with_opinions(left, observation)
        verdict = rule.judge(prediction, matches, age)
        if self._outdated_by:
            return Verdict(verdict.match, self._outdated_by)
        return Verdict(verdict.match) if verdict.reason == "age" and not is_working else verdict

    def predict(
        self, t: float, why: Verdict, belief: Belief, observation: Observation, closest: float
    ) -> None:
        """`closest` is the least margin to the hazard that the asset has lived through."""
        assert why.reason
        predictor, forecast, dynamics = self._predictor, self._forecast, self._predictor.dynamics
        predict = partial(predictor.predict, belief, observation, forecast, t, why.reason, closest)
        if self._weighs_all:
            assumed = assumptions.believed(dynamics, belief, observation.inputs, forecast)
            # A battery's SOC tells of its load's phase more than of its end, so use does not revise its
            # answer.
            made = predict(is_revisable=dynamics.wears, is_vague=assumptions.capacity_blur(assumed) > 0)
            made = replace(made, assumed=assumed, timing_sd=predictor.settings.timing_sd)
        else:
            made = predict()
        self.drop()
        self.prediction = replace(made, mismatch=why.mismatch)

    def drop(self) -> None:
        self.prediction = self.revised = self._outdated_by = None
        self.age = self._compared_at = Age(0.0, 0, self._forecast.basis)
        self._slow_matches, self.stretch = {}, 1.0

    def get_state(self) -> State:
        run = {
            "prediction": self.prediction and self.prediction.to_values(),
            "revised": self.revised and [self.revised.times, self.revised.cumulative],
            "stretch": self.stretch,
            "age": self.age,
            "compared_at": self._compared_at,
            "slow_matches": self._slow_matches,
            "in_use": self.in_use,
            "outdated_by": self._outdated_by,
            "doubt": self._doubt,
            "is_flat": self._is_flat,
        }
        return State({}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self.prediction = run["prediction"] and Prediction.from_values(run["prediction"])
        self.revised = EventTime(*run["revised"]) if run.get("revised") else None
        self.age, self.in_use, self._outdated_by = Age(*run["age"]), run["in_use"], run["outdated_by"]
        self._compared_at = Age(*run.get("compared_at", self.age))
        self._slow_matches, self._doubt = run.get("slow_matches", {}), run.get("doubt", 0.0)
        self._is_flat, self.stretch = run.get("is_flat", False), run.get("stretch", 1.0)


def _charged(prediction: Prediction, soc: float) -> tuple[float, float]:
    """The stretch at this SOC, and how far the SOC may be from the predicted one."""
    start, end = prediction.levels
    if soc <= start:
        return 1.0, LEAST_REACH
    usable = max(start - end, LEAST_REACH / GREATEST_STRETCH)
    reach = min((GREATEST_STRETCH - 1) * usable, SHARE_TO_FULL * (1 - start))
    return 1 + (soc - start) / usable, max(reach, LEAST_REACH)
