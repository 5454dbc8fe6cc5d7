"""What a prediction assumed of the load and of the slow parameters, against what is believed of them now."""

from collections.abc import Mapping

from pfstream.dynamics import Dynamics, Inputs
from pfstream.filters.belief import Belief
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.update_rule import Age, UpdateRule
from pfstream.weighted import Normal, mean_and_sd

# What is believed of the load changes only as its past grows, and is costly to work out. So it and the slow
# parameters are compared when the past has grown by this share, and by this many samples. A unit that wears
# sends far fewer samples in a life than a battery does in a discharge.
BATTERY_COMPARISONS, WEAR_COMPARISONS = (0.15, 30), (0.02, 1)
# With a greater relative sd, a pack's capacity is unknown. It then blurs the answer by more than small
# changes in other beliefs move it, and by more than a steady power differs from a steady current.
UNKNOWN_CAPACITY = 0.1


def believed(dynamics: Dynamics, belief: Belief, u: Inputs, forecast: LoadForecast) -> dict[str, Normal]:
    rows = dynamics.slow_parameters(belief.particles, u)
    return forecast.levels() | {name: Normal(*mean_and_sd(row, belief.weights)) for name, row in rows.items()}


def capacity_blur(beliefs: Mapping[str, Normal]) -> float:
    """The relative sd of a pack's capacity if that is unknown, and otherwise 0."""
    mean, sd = beliefs.get("capacity_ah", Normal(1.0, 0.0))
    return sd / mean if sd > UNKNOWN_CAPACITY * mean else 0.0


def is_comparison_due(dynamics: Dynamics, now: Age, last: Age) -> bool:
    growth, samples = WEAR_COMPARISONS if dynamics.wears else BATTERY_COMPARISONS
    has_grown = now.time - last.time >= growth * (last.based_on + last.time)
    return has_grown and now.samples - last.samples >= samples


def compare(
    rule: UpdateRule, assumed: Mapping[str, Normal], beliefs: Mapping[str, Normal], forecast: LoadForecast
) -> dict[str, float]:
    """The match of each belief."""
    if blur := capacity_blur(beliefs):
        assumed = {**forecast.in_other_measure(assumed), **assumed}
    return {
        name: rule.belief_match(name, assumed.get(name), now, 0.0 if name == "capacity_ah" else blur)
        for name, now in beliefs.items()
    }
