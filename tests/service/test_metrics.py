"""`/metrics`, from assets whose figures can be worked out on paper."""

import platform
import subprocess
from dataclasses import replace
from importlib.metadata import version
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from servers import HOST, free_port, require_program, wait_until

from pfstream.evaluation.record import Tally, TrackRecord
from pfstream.ingest.live.payloads import write_samples
from pfstream.model import load_model
from pfstream.prognosis.distribution import EventTime
from pfstream.service.assets.output import AssetSummary
from pfstream.service.config import MetricsSettings
from pfstream.service.http.metrics import Snapshot
from pfstream.service.mqtt.adapters import AdapterStatus
from pfstream.simulation import simulate

GOLDEN = Path(__file__).parents[1] / "golden" / "metrics.txt"
SETTINGS = MetricsSettings(risk_within_seconds=(36000, 3600), risk_within_cycles=(5,))


def report(asset, model_name, status="tracking"):
    """The event is equally likely at any time in the next 40 units."""
    model = load_model(model_name)
    event_time = EventTime(np.array([0, 48]), np.array([0, 1]))
    remaining = {"low": 1, "median": 20, "high": None}
    state = {"status": status, "estimate": {"x": {"mean": 0.5}}, "match": 0.9, "remaining": remaining}
    state |= {"t": 100.0, "maintenance": {"replace_at": None if model.kind == "battery" else 112.0}}
    return AssetSummary(
        asset, model, state, 1, 1700.0, 9, {"duplicate": 2}, {"first": 1}, 2.0, 8.0, event_time
    )


def pack(asset, status="charging"):
    summary = report(asset, "ebike", status)
    battery = {
        "estimate": {"health": {"mean": 0.9, "low": 0.875, "high": 0.925}},
        "energy_wh": {"low": 100, "median": 200, "high": None},
        "range_km": {"low": 9.5, "median": 12, "high": None},
        "wh_per_km": 10.0,
        "to_full": {"low": 540, "median": 600, "high": 660},
        "cycles": 12.5,
        "life_cycles": None,
        "sensor_faults": ["temperature_c"],
    }
    plan = {"status": "following", "probability": 0.75, "soc": {"median": 0.125}, "distance_km": 11.0}
    return summary._replace(state=summary.state | battery, event_time=None, plan=plan)


@pytest.fixture
def snapshot():
    summaries = [
        report("pump", "linear")._replace(record=TrackRecord({"linear": Tally(1, 5, 4, 0.625)})),
        report("cell", "capacity-fade"),
        pack("quiet", "stale")._replace(
            record=TrackRecord({"ebike": Tally(3, 15, 0, 3.75)}), intervals_missing=True
        ),
        pack("bike")._replace(record=TrackRecord({"ebike": Tally(1, 5, 5, 0.25)})),
    ]
    adapters = {"ovms": AdapterStatus(7, is_silent=False), "victron": AdapterStatus(0, is_silent=True)}
    snapshot = Snapshot(summaries, True, 3, {"retained": 1}, 0.25, settings=SETTINGS, adapters=adapters)
    snapshot.latencies.result.observe(0.004)
    snapshot.latencies.prediction.observe(0.2)
    return snapshot


def series(snapshot):
    families = text_string_to_metric_families(snapshot.render().decode())
    return [sample for family in families for sample in family.samples]


def test_the_text_is_the_golden_file(snapshot):
    build = f'python="{platform.python_version()}",version="{version("pfstream")}"'
    assert snapshot.render().decode().replace(build, 'python="",version=""') == GOLDEN.read_text()


def test_risk_is_of_the_life_that_is_left_in_seconds_or_cycles(snapshot):
    risks = [sample for sample in series(snapshot) if sample.name == "pfstream_failure_risk_ratio"]
    assert {(s.labels["asset"], s.labels["within"], s.labels["unit"]): s.value for s in risks} == {
        ("pump", "3600", "seconds"): pytest.approx(1 / 40),
        ("pump", "36000", "seconds"): pytest.approx(10 / 40),
        ("cell", "5", "cycles"): pytest.approx(5 / 40),
    }


def test_advice_is_the_use_that_is_left_until_the_replacement(snapshot):
    stale = report("silent", "linear", "stale")
    found = series(replace(snapshot, summaries=[*snapshot.summaries, stale]))
    assert {(s.name, s.labels["asset"]): s.value for s in found if "_replace_in_" in s.name} == {
        ("pfstream_replace_in_seconds", "pump"): 12 * 3600,
        ("pfstream_replace_in_cycles", "cell"): 12,
    }


def test_a_batterys_energy_is_in_joules_and_a_null_has_no_series(snapshot):
    samples = [sample for sample in series(snapshot) if sample.labels.get("asset") == "bike"]
    energy = {s.labels["bound"]: s.value for s in samples if s.name == "pfstream_remaining_energy_joules"}
    assert energy == {"low": 360_000, "median": 720_000}
    assert "pfstream_life_remaining_cycles" not in {sample.name for sample in samples}


def test_a_vehicles_figures_are_in_base_units(snapshot):
    bike = {
        (s.name, s.labels.get("bound")): s.value for s in series(snapshot) if s.labels.get("asset") == "bike"
    }
    assert bike["pfstream_remaining_distance_meters", "median"] == 12_000
    assert bike["pfstream_consumption_joules_per_meter", None] == 10 * 3600 / 1000


def test_a_plan_has_series_only_while_it_is_followed(snapshot):
    def of_plans(*summaries):
        found = series(replace(snapshot, summaries=summaries))
        return {sample.name: sample.value for sample in found if "_plan_" in sample.name}

    bike = pack("bike")
    assert of_plans(bike) == {
        "pfstream_plan_arrival_ratio": 0.75,
        "pfstream_plan_arrival_soc_ratio": 0.125,
        "pfstream_plan_remaining_meters": 11_000,
    }
    assert of_plans(pack("quiet", "stale"), bike._replace(plan=bike.plan | {"status": "arrived"})) == {}


def test_without_per_asset_series_the_counters_are_totals(snapshot):
    samples = series(replace(snapshot, settings=MetricsSettings(per_asset=False)))
    assert not [sample for sample in samples if "asset" in sample.labels]
    totals = {sample.name: sample.value for sample in samples}
    assert (totals["pfstream_samples_accepted_total"], totals["pfstream_samples_refused_total"]) == (36, 8)
    assert (totals["pfstream_assets"], totals["pfstream_stale_assets"]) == (4, 1)


def test_an_id_stays_text_and_promtool_has_no_complaint(snapshot):
    asset = 'é"} 1 \\n <b>'
    odd = replace(snapshot, summaries=[report(asset, "linear")])
    assert {sample.labels["asset"] for sample in series(odd) if "asset" in sample.labels} == {asset}
    command = [require_program("promtool", "prometheus"), "check", "metrics"]
    for checked in (snapshot, odd):
        result = subprocess.run(command, input=checked.render(), capture_output=True)
        assert result.returncode == 0, result.stderr


def test_every_metric_is_documented(snapshot):
    manual = (Path(__file__).parents[2] / "docs/reference/http.md").read_text()
    names = [line.split()[2] for line in snapshot.render().decode().splitlines() if line.startswith("# TYPE")]
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_an_asset_that_falls_silent_keeps_only_the_time_of_its_last_sample(launch, listen):
    port, life = free_port(), simulate(load_model("ebike"), 0)
    settings = "--set=stale_after_s=0.3", "--set=metrics.risk_within_seconds=[86400]"
    daemon = launch("run", "--model", "ebike", "--listen", f"{HOST}:{port}", *settings).wait_ready()
    device = listen(port)

    def ride_on():
        samples = [replace(sample, t=sample.t / 10) for sample in islice(life, 5)]
        device.send("pfstream/bike/sample", write_samples(samples))
        return daemon.metric("pfstream_failure_risk_ratio", asset="bike", unit="seconds", within="86400")

    assert wait_until(ride_on, "the risk") > 0.9
    assert daemon.metric("pfstream_result_latency_seconds_count") >= 1
    assert daemon.metric("pfstream_prediction_duration_seconds_sum") > 0

    wait_until(lambda: daemon.metric("pfstream_stale_assets"), "staleness")
    lines = daemon.get("/metrics")[1].splitlines()
    kept = {line.partition("{")[0].removeprefix("pfstream_") for line in lines if 'asset="bike"' in line}
    counters = {"samples_accepted_total", "predictions_total"}
    assert kept == {"last_sample_timestamp_seconds", "asset_info", "asset_status", *counters}
