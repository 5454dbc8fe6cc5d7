"""The Grafana dashboard. To change it, edit this and run:

python deploy/grafana/dashboard.py > deploy/grafana/dashboards/pfstream.json
"""

from itertools import count
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, heatmap, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import DataSourceRef
from grafana_foundation_sdk.models.dashboard import VariableRefresh, VariableSort
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = DataSourceRef(type_val="prometheus", uid="pfstream-prometheus")
ASSET = 'asset="$asset"'

panel_ids = count(1)


def panel(kind, title, unit, queries, *, width=12, height=8, form=PromQueryFormat.TIME_SERIES):
    """`queries` maps each expression to its legend."""
    built = kind.Panel().id(next(panel_ids)).title(title).datasource(SOURCE).span(width).height(height)
    for ref_id, (expression, legend) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(ref_id).datasource(SOURCE).expr(expression).format(form)
        built.with_target((query.instant() if kind is stat else query.range()).legend_format(legend))
    return built.unit(unit)


def figure(title, unit, expression, legend="", width=6):
    built = panel(stat, title, unit, {expression: legend}, width=width, height=4)
    return built.color_mode("none").reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))


def chart(title, unit, expression, legend, width=12):
    return panel(timeseries, title, unit, {expression: legend}, width=width)


def pmf(title, label, unit):
    # The risks are a distribution function. Named `le`, Grafana takes their differences, which are the PMF.
    risks = f'pfstream_failure_risk_ratio{{{ASSET}, unit="{label}"}}'
    expression = f'max by (le) (label_replace({risks}, "le", "$1", "within", "(.*)"))'
    return (
        panel(heatmap, title, "percentunit", {expression: "{{le}}"}, form=PromQueryFormat.HEATMAP)
        .description("Each column is the probability of failure in each band of use that is left.")
        .calculate(False)
        .y_axis(heatmap.YAxisConfig().unit(unit))
        .color(heatmap.HeatmapColorOptions().mode("scheme").scheme("Viridis").steps(64).min(0))
    )


def latency(title, histogram):
    rates = f"sum by (le) (rate(pfstream_{histogram}_seconds_bucket[$__rate_interval]))"
    queries = {f"histogram_quantile({q}, {rates})": name for q, name in ((0.5, "median"), (0.99, "99%"))}
    return panel(timeseries, title, "s", queries, width=8)


def rate(title, counter, by):
    expression = f"sum by ({by}) (rate(pfstream_{counter}_total[$__rate_interval]))"
    return chart(title, "ops", expression, f"{{{{{by}}}}}", width=8)


HEALTH = {
    f"pfstream_health_ratio{{{ASSET}}}": "{{bound}}",
    f"pfstream_end_of_life_health_ratio{{{ASSET}}}": "end of life",
}
# Each of a cluster's workers reports its own assets, so they are weighted by their answers.
MODEL_COVERAGE = (
    "sum by (model) (pfstream_model_record_coverage_ratio * pfstream_model_record_answers)"
    " / sum by (model) (pfstream_model_record_answers)"
)

ROWS = {
    "Fleet": [
        figure("Assets", "none", "sum(pfstream_assets)"),
        figure("Stale", "none", "sum(pfstream_stale_assets)"),
        figure("Broker connected", "bool_yes_no", "min(pfstream_broker_connected)"),
        figure("Version", "none", "pfstream_build_info", "{{version}}").text_mode("name"),
        figure(
            "Least time left", "s", 'bottomk(6, pfstream_remaining_seconds{bound="median"})', "{{asset}}", 12
        ).text_mode("value_and_name"),
        figure(
            "Fewest cycles left",
            "none",
            'bottomk(6, pfstream_remaining_cycles{bound="median"})',
            "{{asset}}",
            12,
        ).text_mode("value_and_name"),
        figure(
            "Vehicles with the least range",
            "lengthm",
            'bottomk(6, pfstream_remaining_distance_meters{bound="median"})',
            "{{asset}}",
            12,
        ).text_mode("value_and_name"),
        figure(
            "Plans least likely to arrive",
            "percentunit",
            "bottomk(6, pfstream_plan_arrival_ratio)",
            "{{asset}}",
            12,
        ).text_mode("value_and_name"),
        figure(
            "Batteries in the worst health",
            "percentunit",
            'bottomk(6, pfstream_health_ratio{bound="mean"})',
            "{{asset}}",
            12,
        ).text_mode("value_and_name"),
        figure(
            "Batteries with the fewest cycles of life left",
            "none",
            'bottomk(6, pfstream_life_remaining_cycles{bound="median"})',
            "{{asset}}",
            12,
        ).text_mode("value_and_name"),
        figure("Faulty sensors", "none", "pfstream_sensor_fault", "{{asset}}: {{sensor}}", 24)
        .text_mode("name")
        .no_value("None"),
    ],
    "$asset": [
        chart(
            "Time left: median and 95% interval", "s", f"pfstream_remaining_seconds{{{ASSET}}}", "{{bound}}"
        ),
        pmf("PMF of time left", "seconds", "s"),
        chart("Estimates", "none", f"pfstream_estimate{{{ASSET}}}", "{{name}}", 8),
        chart(
            "Match with the standing prediction",
            "percentunit",
            f"pfstream_match_ratio{{{ASSET}}}",
            "match",
            8,
        ),
        chart("Effective sample size", "none", f"pfstream_effective_sample_size{{{ASSET}}}", "particles", 8),
    ],
    "$asset, if it is a battery": [
        chart("Energy left", "watth", f"pfstream_remaining_energy_joules{{{ASSET}}} / 3600", "{{bound}}"),
        chart("Time to full", "s", f"pfstream_time_to_full_seconds{{{ASSET}}}", "{{bound}}"),
        panel(timeseries, "Health", "percentunit", HEALTH, width=8),
        chart("Equivalent full cycles", "none", f"pfstream_equivalent_full_cycles{{{ASSET}}}", "cycles", 8),
        chart("Cycles of life left", "none", f"pfstream_life_remaining_cycles{{{ASSET}}}", "{{bound}}", 8),
    ],
    "$asset, if it is a vehicle or has a plan": [
        chart("Range", "lengthm", f"pfstream_remaining_distance_meters{{{ASSET}}}", "{{bound}}"),
        chart(
            "Consumption",
            "suffix: Wh/km",
            f"pfstream_consumption_joules_per_meter{{{ASSET}}} / 3.6",
            "expected",
        ),
        chart("Chance of arriving", "percentunit", f"pfstream_plan_arrival_ratio{{{ASSET}}}", "chance", 8),
        chart(
            "Charge on arrival", "percentunit", f"pfstream_plan_arrival_soc_ratio{{{ASSET}}}", "{{bound}}", 8
        ),
        chart("Left of the plan", "lengthm", f"pfstream_plan_remaining_meters{{{ASSET}}}", "distance", 8),
    ],
    "$asset, if it counts cycles": [
        chart(
            "Cycles left: median and 95% interval",
            "none",
            f"pfstream_remaining_cycles{{{ASSET}}}",
            "{{bound}}",
        ),
        pmf("PMF of cycles left", "cycles", "none"),
    ],
    "The record": [
        chart(
            "95% intervals that held for $asset",
            "percentunit",
            f"pfstream_record_coverage_ratio{{{ASSET}}}",
            "{{model}}",
            8,
        ),
        chart(
            "Error for $asset, as a share of a run",
            "percentunit",
            f"pfstream_record_error_ratio{{{ASSET}}}",
            "{{model}}",
            8,
        ),
        chart("95% intervals that held, by model", "percentunit", MODEL_COVERAGE, "{{model}}", 8),
    ],
    "Daemon": [
        rate("Samples accepted", "samples_accepted", "instance"),
        rate("Samples refused", "samples_refused", "reason"),
        rate("Predictions", "predictions", "reason"),
        chart("Lag", "s", "pfstream_lag_seconds", "{{instance}}", 8),
        latency("From arrival to result", "result_latency"),
        latency("Time to predict", "prediction_duration"),
    ],
}


def build() -> str:
    board = dashboard.Dashboard("pfstream").uid("pfstream").refresh("15s").time("now-1h", "now")
    board.with_variable(
        dashboard.QueryVariable("asset")
        .label("Asset")
        .datasource(SOURCE)
        .query("label_values(pfstream_asset_info, asset)")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title).id(next(panel_ids)))
        for built in panels:
            board.with_panel(built)
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build())


if __name__ == "__main__":
    print(build())
