import json
import subprocess
from contextlib import nullcontext

import pytest
from servers import PFSTREAM, wait_until

from pfstream.evaluation.replay import BURST

BATTERY = ("--model", "ebike-paper")
WEAR = "time_h,wear\n0,0.01\n1,0.02\n"


@pytest.fixture(scope="module")
def ride(quick_cli, tmp_path_factory):
    """The first minutes of a simulated ride."""
    path = tmp_path_factory.mktemp("ride") / "ride.csv"
    quick_cli("simulate", *BATTERY, "--seed", 1, "-o", path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:401]))
    return path


@pytest.fixture(scope="module")
def output(quick_cli, ride):
    return quick_cli("replay", ride, *BATTERY, "--json").stdout


def messages(text, kind):
    return [message for message in map(json.loads, text.splitlines()) if message["type"] == kind]


def test_half_a_log_prints_exactly_the_first_half_of_the_messages(cli, ride, output):
    half = "".join(ride.read_text().splitlines(keepends=True)[:201])
    printed = cli("replay", "-", *BATTERY, "--json", input=half).stdout
    assert output.startswith(printed)
    assert (len(messages(printed, "state")), len(messages(output, "state"))) == (200, 400)
    assert messages(printed, "prediction")


def test_a_mislabelled_time_is_named_and_its_setting_gives_the_right_results(quick_cli, ride, output):
    header, *rows = ride.read_text().splitlines()
    cells = (row.partition(",") for row in rows)
    text = "\n".join([header, *(f"{1000 * float(t)},{rest}" for t, _, rest in cells)])
    last = messages(quick_cli("replay", "-", *BATTERY, "--json", input=text).stdout, "state")[-1]
    assert (last["status"], last["remaining"]) == ("misconfigured", None)
    cure = "--set", *last["misread"][0]["settings"]
    assert quick_cli("replay", "-", *BATTERY, "--json", *cure, input=text).stdout == output


def test_dates_are_replayed_as_cycles_of_a_stated_length(quick_cli):
    text = "t,value\n" + "".join(f"{1_760_004_000 + 7200 * k},{2 - k / 500}\n" for k in range(3))
    result = quick_cli(
        "replay", "-", "--model", "capacity-fade", "--json", "--set=samples.cycle_s=7200", input=text
    )
    assert [state["t"] for state in messages(result.stdout, "state")] == [244_445, 244_446, 244_447]


def test_bad_rows_are_reported_and_change_nothing_else(quick_cli, ride, output):
    lines = ride.read_text().splitlines(keepends=True)
    lines[10:10] = ["9.5,high,40\n", lines[5]]
    result = quick_cli("replay", "-", *BATTERY, "--json", input="".join(lines))
    refused = [event for event in messages(result.stdout, "event") if event["name"] == "sample_refused"]
    assert [event["message"].partition(":")[0] for event in refused] == ["line 11", "line 12"]
    assert messages(result.stdout, "state") == messages(output, "state")
    assert "2 rows skipped" in result.stderr


def test_the_summary_tells_what_the_messages_do(quick_cli, ride, output):
    summary = quick_cli("replay", "-", *BATTERY, input=ride.read_text() + "oops,1,40\n").stdout
    left = messages(output, "state")[-1]["remaining"]
    assert "400 samples" in summary
    assert f"Time left to end of discharge: about {round(left['median'] / 60, 1):g} min" in summary
    assert f"\n{len(messages(output, 'prediction'))} prediction" in summary
    assert "1 malformed, first on line 402: time_s is not a number" in summary


def test_the_forecaster_seed_and_asset_reach_the_tracker(quick_cli, ride, output):
    reseeded = quick_cli("replay", ride, *BATTERY, "--json", "--seed", 5).stdout
    assert messages(reseeded, "state")[-1] != messages(output, "state")[-1]
    other = quick_cli("replay", ride, *BATTERY, "--json", "--forecaster", "constant", "--asset", "b7").stdout
    assert {(p["forecaster"], p["asset"]) for p in messages(other, "prediction")} == {("constant", "b7")}


def test_one_unit_of_several_must_be_chosen(quick_cli):
    log = "unit,time_h,wear\nA,0,0.1\nB,0,0.1\nB,1,0.2\n"
    refused = quick_cli("replay", "-", "--model", "linear", input=log, check=False)
    assert (refused.returncode, "--unit A" in refused.stderr) == (2, True)
    chosen = quick_cli("replay", "-", "--model", "linear", "--unit", "B", "--json", input=log)
    assert [state["t"] for state in messages(chosen.stdout, "state")] == [0, 1]


def test_a_file_prints_every_row_before_the_one_that_stops_it(quick_cli, tmp_path):
    rows = [f"A,{hour},0.1\n" for hour in range(BURST + 3)]
    (log := tmp_path / "two.csv").write_text("".join(["unit,time_h,wear\n", *rows, "B,0,0.1\n"]))
    refused = quick_cli("replay", log, "--model", "linear", "--json", check=False)
    assert refused.returncode == 2
    assert [state["t"] for state in messages(refused.stdout, "state")] == list(range(BURST + 3))


@pytest.mark.parametrize(
    ("arguments", "log", "cause"),
    [
        (("-", "--model", "linear"), "time_h,wear\n1,high\n", "no usable row"),
        (("absent.csv", "--model", "linear"), "", "absent.csv: No such file"),
        (("-",), WEAR, "--model"),
        (("-", "--model", "linear", "--speed", 2), WEAR, "--broker"),
    ],
)
def test_unusable_input_exits_2_with_one_line(quick_cli, arguments, log, cause):
    result = quick_cli("replay", *arguments, input=log, check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


@pytest.mark.parametrize("rows", [400, 30_000])
def test_publishing_reports_the_share_that_is_sent_and_not_the_share_that_is_read(
    quick_cli, tmp_path, monkeypatch, rows
):
    log, shares = tmp_path / "wear.csv", []
    log.write_text("time_h,wear\n" + "".join(f"{t:05},{t / rows:.5f}\n" for t in range(rows)))
    monkeypatch.setattr("pfstream.cli.replay_rows.progress", lambda description: nullcontext(shares.append))
    monkeypatch.setattr("pfstream.service.mqtt.feed.publish_samples", lambda samples, **_: len([*samples]))
    quick_cli("replay", log, "--broker", "mqtt://127.0.0.1:1")
    assert shares == pytest.approx([sent / rows for sent in range(rows)], abs=0.03) and max(shares) < 1


def test_a_closed_pipe_is_quiet(ride):
    command = [*PFSTREAM, "replay", str(ride), *BATTERY, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_log_is_published_in_the_payloads_names_and_units(cli, mosquitto, listen):
    listener = listen(mosquitto.port)
    log = "Time (s);I (mA);U (V)\n0;1500;4,1\n1;oops;4\n2;500;3,9\n"
    result = cli(
        "replay",
        "-",
        "--broker",
        mosquitto.url,
        "--asset",
        "b7",
        "--speed",
        0,
        "--sign",
        "discharge-positive",
        input=log,
    )
    assert wait_until(lambda: listener.messages("pfstream/b7/sample"), "the samples") == [
        [{"t": 0, "current": 1.5, "voltage": 4.1}, {"t": 2, "current": 0.5, "voltage": 3.9}]
    ]
    assert "Published 2 samples" in result.stdout
    assert "1 row skipped" in result.stdout
