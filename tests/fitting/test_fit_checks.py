"""`fit` stops with the cause on simulated logs that were not read as they were meant."""

import numpy as np
import pytest

from pfstream.errors import InputError
from pfstream.fitting.checks import check_runs
from pfstream.fitting.kinds import fit_logs
from pfstream.ingest.logs import read_runs


def unit(rate, hours=40, start=0):
    noise = np.random.default_rng(int(rate * 1000)).normal(0, 0.003, hours)
    return [(start + t, round(rate * t + noise[t], 4)) for t in range(hours)]


def spoilt(rows, first, last):
    return [(t, "1.2.3" if first <= t < last else wear) for t, wear in rows]


@pytest.fixture
def write(tmp_path):
    def write(rows, header="time_h,wear"):
        (tmp_path / "log.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
        return [tmp_path / "log.csv"]

    return write


WRONG = {
    "one after another": (unit(0.03) + unit(0.02), "run together: on line 42"),
    "short ones": (unit(0.3, 4) + unit(0.2, 4), "run together: on line 6"),
    "barely worn": (unit(0.004) + unit(0.005), "run together"),
    "on one clock": (unit(0.02) + unit(0.03, start=40), "run together: after 39 h"),
    "each to its failure": (
        unit(0.03) + unit(0.03, start=40) + unit(0.03, start=80),
        "run together: after 39 h",
    ),
    "side by side": (sorted(unit(0.02) + unit(0.03)), "run together"),
    "a bad middle": (spoilt(unit(0.03), 5, 30), "of its time .* line 7: wear is not a number"),
    "a bad end": (spoilt(unit(0.03), 12, 40), "of its time"),
    "a stuck clock": ([(min(t, 12), wear) for t, wear in unit(0.03)], "of its time .* repeats"),
}
RIGHT = {
    "a logger's restart": [(t % 25, wear) for t, wear in unit(0.03)],
    "sent twice": unit(0.03) * 2,
    "a late row": [*unit(0.03)[:30], (0.5, 0.01), *unit(0.03)[30:]],
    "each read twice": [(t, wear + sign * 0.01) for t, wear in unit(0.03) for sign in (1, -1)],
    "every other row bad": [(t, "x" if t % 3 else wear) for t, wear in unit(0.03)],
    "bad after its failure": spoilt(unit(0.1), 12, 40),
    "a footer": [*unit(0.05, 8), *[("note", "by Ann")] * 30],
    "a torn row before a long stop": [*unit(0.01), (40, "x"), *((t + 900, 0.4 + w) for t, w in unit(0.01))],
}


@pytest.mark.parametrize("log", WRONG)
def test_fit_stops_with_the_cause(write, log):
    rows, cause = WRONG[log]
    with pytest.raises(InputError, match=cause):
        fit_logs("linear", write(rows), 1.0)


@pytest.mark.parametrize("log", RIGHT)
def test_an_untidy_log_of_one_unit_passes(write, log):
    assert check_runs(read_runs(write(RIGHT[log])), "value", 1.0) == []


def test_stray_spaces_in_a_units_name_do_not_stop_a_fit(write):
    names = ["Pump 1", "Pump\u00a01", " Pump  1 "]
    rows = [(names[t % 3], t, wear) for t, wear in unit(0.03)] + [("Pump 2", *row) for row in unit(0.04)]
    lives, _ = fit_logs("linear", write(rows, "unit,time_h,wear"), 1.0)
    assert [(life.run.name[-6:], life.failed) for life in lives] == [("Pump 1", True), ("Pump 2", True)]


def discharge(amps=2.0):
    return [(10 * row, amps, round(4.1 - row / 100, 3)) for row in range(100)]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (discharge() + discharge(2.1), "run together"),
        (discharge(2000), "mislabelled"),
        ([(t * 10_000, *rest) for t, *rest in discharge()], "'time_s' seems mislabelled"),
    ],
)
def test_a_battery_fit_stops_with_the_cause(write, rows, cause):
    with pytest.raises(InputError, match=cause):
        fit_logs("battery", write(rows, "time_s,current_a,voltage_v"), 3.0)


def test_an_inferred_unit_is_noted(write):
    [note] = check_runs(read_runs(write(discharge(2000), "time,current,voltage")), "voltage", 3.0)
    assert "'current' is read in mA" in note
