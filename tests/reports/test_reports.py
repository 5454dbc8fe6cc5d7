"""The HTML reports. All data are simulated."""

import json
import os
import re
import subprocess
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from browser import DESKTOP, PHONE, browser  # noqa: F401
from servers import PFSTREAM
from short_life import CHEAP, KMH, ridden, short_life

from pfstream.errors import InputError
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.ingest.logs import Run
from pfstream.model import load_model, shipped_models
from pfstream.reports.chart import MOST_POINTS, Axis, Chart
from pfstream.reports.fits import follow, kaplan_meier
from pfstream.reports.page import check_report, write_report
from pfstream.simulation import simulate
from pfstream.words import moment

NASTY = "<img src=x onerror=alert(1)>&\"'"
ROUGH = ("--set", "prediction.paths=20", "--set", "prediction.steps=10")
QUICK = ("--model", "linear", *ROUGH)
IN_MILES = ("--set=vehicle.units=miles", "--set=alerts.near.within_km=80.5", "--set=alerts.home.plan=true")
RATED_AH = load_model("ebike").dynamics.capacity_ah
REPLAY = ["State", "Match", "Predictions so far", "Error", "Interval width", "Time left, and the α-λ cone"]
CAPTIONS = {
    "replay": REPLAY,
    "unfinished": REPLAY,
    "recording": [*REPLAY, "What moves the indicator most"],
    "battery": ["Health", "Charge of each discharge", *REPLAY],
    "vehicle": ["Health", "Charge of each discharge", "Range", *REPLAY],
    "evaluate": ["Error", "Interval score", "Coverage", "α-λ accuracy", NASTY],
    "fit": ["Fit", "Residuals"],
    "prior": ["Survival in the test", "Prior of rate"],
    "indicator": ["Feature ranking", "The indicator over each run"],
}


def write_log(path, rows=42, step=10):
    """A straight line that first passes 1 at 400 h."""
    values = np.arange(rows) * step / 395 + np.random.default_rng(0).normal(0, 0.002, rows)
    path.write_text("time_h,value\n" + "".join(f"{step * k},{v:.5f}\n" for k, v in enumerate(values)))
    return path


def write_life(path, cycles):
    rows = [f"{each.t},{each.values['current']},{each.values['voltage']}\n" for each in short_life(cycles)]
    path.write_text("time_s,current_a,voltage_v\n" + "".join(rows))
    return path


def write_rides(path, cycles):
    rows = [
        [each.t, *map(each.values.get, ("current", "voltage", "speed_kmh"))]
        for each in ridden(short_life(cycles))
    ]
    np.savetxt(path, rows, "%.4f", ",", header="time_s,current_a,voltage_v,speed_kmh", comments="")
    return path


@pytest.fixture(scope="module")
def reports(quick_cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    log, lives = write_log(folder / f"{NASTY}.csv"), folder / f"{NASTY} lives.csv"
    lives.write_text("time_h,failed\n310,1\n350,1\n400,1\n420,1\n450,0\n")
    waves, t = folder / f"{NASTY}.npz", np.arange(30.0)
    signal = np.random.default_rng(0).normal(size=(30, 256)) * np.exp(np.maximum(t - 15, 0) / 5)[:, None]
    np.savez(waves, signal=signal, time_s=60 * t, sample_rate_hz=1000.0)
    commands = {
        "replay": ("replay", log, *QUICK),
        "unfinished": ("replay", write_log(folder / f"{NASTY} so far.csv", rows=20), *QUICK, "--end", 395),
        "battery": ("replay", write_life(folder / f"{NASTY} life.csv", 14), *CHEAP),
        "vehicle": ("replay", write_rides(folder / f"{NASTY} rides.csv", 3), *CHEAP, *IN_MILES),
        "evaluate": ("evaluate", log, *QUICK, "--filter", "bootstrap", "--filter", "unscented"),
        "fit": ("fit", "linear", log, "--threshold", 1, "-o", folder / "fit.toml"),
        "prior": ("prior", lives, "--model", "linear", "-o", folder / "prior.toml"),
        "indicator": ("indicator", waves, "-o", folder / "waves.toml"),
        "recording": ("replay", waves, "--model", folder / "waves.toml", *ROUGH, "--json", "--end", "last"),
    }
    for name, command in commands.items():
        (folder / f"{name}.txt").write_text(quick_cli(*command, "--report", folder / f"{name}.html").stdout)
    return folder


def assert_wear_is_drawn_to_its_end(chart, is_ahead):
    def points(selector):
        return chart.locator(selector).evaluate(
            "p => [...Array(21).keys()].map(k => p.getPointAtLength(k / 20 * p.getTotalLength()))"
            ".map(p => [p.x, p.y])"
        )

    assert chart.locator("path.line.orange").count() == is_ahead
    if is_ahead:
        past, ahead, limit = (
            np.array(points(f"path.{mark}")) for mark in ("line.blue", "line.orange", "red")
        )
        assert (np.diff(ahead[:, 1]) <= 0).all() and ahead[-1, 1] == pytest.approx(limit[0, 1], abs=1)
        # The log's line reaches the threshold at 395 h, and it stops at 190 h.
        assert np.ptp(ahead[:, 0]) / np.ptp(past[:, 0]) == pytest.approx(205 / 190, rel=0.2)


@pytest.mark.parametrize("name", CAPTIONS)
def test_a_report_draws_offline_fits_the_screen_and_keeps_names_as_text(browser, reports, name):  # noqa: F811
    tab = browser.open(reports / f"{name}.html", PHONE, "dark")
    page = tab.page
    captions = page.locator("figcaption").all_inner_texts()
    assert all(expected in caption for expected, caption in zip(CAPTIONS[name], captions, strict=True))
    widest_marks = page.locator("figure").evaluate_all(
        "all => all.map(f => Math.max(...[...f.querySelectorAll('path,rect')].map(m => m.getBBox().width)))"
    )
    assert min(widest_marks) > 0
    assert NASTY in page.inner_text("body")
    if name in ("replay", "unfinished"):
        assert_wear_is_drawn_to_its_end(page.locator("figure").first, is_ahead=name == "unfinished")
    assert page.locator("img,script").count() == 0
    ink = "getComputedStyle(document.body).color"
    on_screen = page.evaluate(ink)
    for width, height in PHONE, DESKTOP:
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.emulate_media(media="print")
    assert page.evaluate(ink) != on_screen
    assert (tab.errors, tab.requests) == ([], [page.url])
    page.close()


def test_the_true_end_is_where_the_log_crosses_the_threshold(reports):
    assert "The true end is taken as 400 h (it crosses" in (reports / "replay.html").read_text()


def discharges(cycles):
    """The first time, the last time and the Ah of each of the simulated life's discharges."""
    t, current = np.transpose([(each.t, each.values["current"]) for each in short_life(cycles)])
    rows = np.flatnonzero(current > 0)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [(t[run[0]], t[run[-1]], current[run].sum() * 240 / 3600) for run in runs]


def test_a_batterys_life_is_summed_up_and_its_last_discharge_is_drawn(reports):
    html, text, true = (
        (reports / "battery.html").read_text(),
        (reports / "battery.txt").read_text(),
        discharges(14),
    )
    start, end, _ = true[-1]
    assert (
        f"show the log from {moment(start)} to" in html and f"The true end is taken as {end:,.0f} s" in html
    )
    rows = re.findall(r"(?m)^ +\d+ +(\d.*?)   +([\d.]+) +[\d.]+ .*%$", text)
    assert 6 < len(rows) == html.count("<tr>") - 1 < 14
    delivered = {t: float(ah) for t, ah in rows}
    for _, t, ah in true[0], true[-1]:
        assert delivered[moment(t)] == pytest.approx(ah, rel=0.01)
    cycles = float(re.search(r"after ([\d.]+) equivalent full cycles", text)[1])
    assert cycles == pytest.approx(sum(ah for *_, ah in true) / RATED_AH, rel=0.02)
    for start in "Time to full: about", "Health: ", "Life left to 50% health: about":
        assert html.count(re.search(rf"(?m)^{start}.*", text)[0]) == 1


def test_a_vehicles_range_is_summed_up_and_drawn_against_the_truth_in_its_units(reports):
    html, text = ((reports / f"vehicle.{suffix}").read_text() for suffix in ("html", "txt"))
    # Each sample stands for the step before it.
    miles = [(end - start + 240) / 3600 * KMH / 1.609344 for start, end, _ in discharges(3)]
    assert float(re.search(r"Distance covered: ([\d.]+) miles", text)[1]) == pytest.approx(
        sum(miles), rel=0.04
    )
    assert float(re.search(r"([\d.]+) Wh/mile\.", text)[1]) == pytest.approx(14 * 35 / KMH * 1.609, rel=0.1)
    drawn = float(re.search(r"The discharge ended after ([\d.]+) miles", html)[1])
    assert drawn == pytest.approx(miles[-1] - 240 / 3600 * KMH / 1.609344, abs=0.06)
    assert html.count(re.search(r"Range left: about [\d.]+ miles \(95% interval .* miles\)", text)[0]) == 1
    assert "Alert near is ON: the probability of end of discharge within 50 miles is 100.0%." in text
    assert "Alert home is off: there is no plan." in text
    assert "Range" not in (reports / "battery.html").read_text()


def test_a_stated_end_chooses_the_discharge_that_is_drawn(quick_cli, tmp_path):
    start, end, _ = discharges(3)[1]
    quick_cli(
        "replay", write_life(tmp_path / "a.csv", 3), *CHEAP, "--end", end, "--report", tmp_path / "r.html"
    )
    assert f"show the log from {moment(start)} to" in (tmp_path / "r.html").read_text()


def test_a_report_changes_no_message_and_claims_no_end_that_the_log_lacks(quick_cli, tmp_path):
    replay, report = ("replay", write_log(tmp_path / "a.csv", 15), *QUICK, "--json"), tmp_path / "r.html"
    assert quick_cli(*replay, "--report", report).stdout == quick_cli(*replay).stdout
    assert "true end is not known" in report.read_text()
    assert "cone" not in report.read_text()


def test_a_long_log_is_thinned_and_reported_whole_though_the_reader_leaves(tmp_path):
    log, report = write_log(tmp_path / "a.csv", 3000, 0.125), tmp_path / "r.html"
    command = [*PFSTREAM, "replay", log, *QUICK, "--set", "update.threshold=0", "--json", "--report", report]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert json.loads(process.stdout.readline())["samples"] == 1
        process.stdout.close()
    assert process.returncode == 0
    assert "3,000 samples" in report.read_text()
    assert report.stat().st_size < 60_000


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("log.html", "uses that file"),
        ("link.html", "uses that file"),
        ("new-model.html", "uses that file"),
        ("other-log.csv", "not an HTML"),
        ("folder.html", "a folder"),
        ("missing/r.html", "cannot be written"),
    ],
)
def test_a_bad_path_is_refused_and_nothing_is_left_behind(tmp_path, name, cause):
    log = write_log(tmp_path / "log.html")
    (tmp_path / "link.html").symlink_to(log)
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(InputError, match=cause):
        check_report(tmp_path / name, log, tmp_path / "new-model.html")
    assert len(list(tmp_path.iterdir())) == 3


def test_the_path_is_checked_before_the_work(quick_cli, tmp_path):
    fit = "fit", "linear", write_log(tmp_path / "a.csv"), "--threshold", 1, "-o", tmp_path / "m.toml"
    result = quick_cli(*fit, "--report", tmp_path / "missing/r.html", check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert not (tmp_path / "m.toml").exists()


def test_a_full_disk_keeps_the_old_report(tmp_path, monkeypatch):
    def fill_up(path, text, **_):
        path.write_bytes(text[:2].encode())
        raise OSError(28, os.strerror(28))

    write_report(report := tmp_path / "r.html", "old")
    monkeypatch.setattr(Path, "write_text", fill_up)
    with pytest.raises(InputError, match="No space"):
        write_report(report, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("values", "labels", "title"),
    [
        ([0, 4410, np.inf, np.nan], "0 1,000 2,000 3,000 4,000", "x"),
        ([0.73, 1.0], "0.75 0.80 0.85 0.90 0.95 1.00", "x"),
        ([0, 3e-6], "0.0 0.5 1.0 1.5 2.0 2.5 3.0", "x \u00d710⁻⁶"),
        ([1.7e9, 1.7e9 + 900], "0 200 400 600 800", "x, from 1,700,000,000"),
        ([10, 10], "9.0 9.5 10.0 10.5 11.0", "x"),
    ],
)
def test_ticks_are_round_and_short(values, labels, title):
    axis = Axis.over(np.array(values, float))
    assert ([label for _, label in axis.ticks()], axis.titled("x")) == (labels.split(), title)


def points(x, y):
    chart = Chart("", "", "")
    chart.draw("line", "", "blue", x, y)
    path = re.search(r' d="M([^"]*)"', chart.html())[1].replace("h.01", "")
    return [np.array(piece.split(), int).reshape(-1, 2).tolist() for piece in path.split("M")]


def test_a_line_is_to_scale_and_breaks_at_a_gap():
    # The axis runs from 0 to 1.04.
    assert points([0, 1, 2, 4], [0, 0.52, np.nan, 1]) == [[[0, 1000], [250, 500]], [[1000, 38]]]


def test_thinning_keeps_a_lone_peak():
    (line,) = points(np.arange(100_000), np.arange(100_000) == 31_337)
    assert len(line) <= MOST_POINTS
    assert [313, 38] in line


def test_survival_matches_kaplan_and_meiers_own_example():
    times = np.array([0.8, 1.0, 2.7, 3.1, 5.4, 7.0, 9.2, 12.1])
    test = Lifetimes("", times, np.isin(times, [0.8, 3.1, 5.4, 9.2]), np.ones(8))
    assert kaplan_meier(test)[1][1:][test.failed] == pytest.approx([7 / 8, 7 / 10, 21 / 40, 21 / 80])


@pytest.mark.parametrize("name", [name for name in shipped_models() if name != "motor"])
def test_residuals_of_a_models_own_simulation_are_of_the_size_of_its_noise(name):
    model = load_model(name)
    samples = list(islice(simulate(model, 0), 100))
    columns = {key: np.array([sample.values[key] for sample in samples]) for key in samples[0].values}
    seen = follow(model, Run(name, model.time_unit, np.array([each.t for each in samples]), columns, 0))
    typical = np.nanmedian(np.abs(seen.reading - seen.expected))
    assert 0.3 < typical / model.dynamics.measurement_sd < 5
