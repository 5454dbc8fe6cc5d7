"""Units, signs and gaps that the header does not give, on simulated logs."""

import numpy as np
import pytest
from logged import AMPS, DATES, SECONDS, TRUTH, VOLTS, Files, columns, drawn, lines, volts_under

from pfstream.errors import InputError

AH = drawn(AMPS)
MS, MA, MV = (SECONDS * 1000).astype(int), (AMPS * 1000).astype(int), (VOLTS * 1000).round(1)
WIDE = {ord(each): ord(each) + 0xFEE0 for each in "0123456789."}

UNSTATED = {
    "minutes, by the dates": ("Test Time,I,U,Date", SECONDS / 60, AMPS, VOLTS, DATES),
    "hours, by the epoch": ("Test Time,I,U,Unix Time", SECONDS / 3600, AMPS, VOLTS, SECONDS + 1.7e9),
    "minutes, by the time of day": ("Elapsed,I,U,Clock", SECONDS / 60, AMPS, VOLTS, [d[11:] for d in DATES]),
    "in full-width digits": ("time,I,U,Date", [f"{t}.0".translate(WIDE) for t in MS], AMPS, VOLTS, DATES),
    "a wrong title, by the dates": ("Time (s),I,U,Saved", MS, AMPS, VOLTS, DATES),
    "minutes, by the count": ("time,Amps,U,Amp-hr", SECONDS / 60, AMPS, VOLTS, AH),
    "milliseconds, by the count": ("time,I,U,Used (mAh)", MS, AMPS, VOLTS, (AH * 1000).round()),
    "milliamperes, by the count": ("time,I,U,Q (Ah)", SECONDS, MA, VOLTS, AH),
    "both, by the count": ("time,I,U,capacity_mah", MS, MA, VOLTS, AH * 1000),
    "milliseconds, by the physics": ("time,I,U", MS, AMPS, VOLTS),
    "milliamperes, by the physics": ("time,I,U", SECONDS, MA, VOLTS),
    "millivolts, by the physics": ("time,I,U", SECONDS, AMPS, MV),
    "all three, by the physics": ("time,I,U", MS, MA, MV),
}


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.mark.parametrize("log", UNSTATED)
def test_a_unit_is_found_and_reported(files, log):
    content = columns(*UNSTATED[log])
    assert files.samples(content) == pytest.approx(TRUTH)
    assert all("--column-unit" in warning for warning in files.report(content)["warnings"] or [""])


@pytest.mark.parametrize(
    ("ohms", "ah", "amps", "step"),
    [(0.0002, 280, 300, 20), (0.02, 100, 5, 600), (20, 0.22, 0.001, 3600)],
    ids=["a large cell", "a slow bank", "a coin cell"],
)
def test_an_unusual_battery_in_plain_units_is_left_alone(files, ohms, ah, amps, step):
    t, load = SECONDS / 20 * step, AMPS / 3 * amps
    report = files.report(columns("time,I,U", t, load, volts_under(load, t, ohms, ah)))
    assert (report["duration"], report["warnings"]) == (35 * step, [])
    assert report["charge_ah"] == pytest.approx(drawn(load, t)[-1])


@pytest.mark.parametrize(
    ("log", "options", "said"),
    [
        (("time_s,current_a,U,Q (Ah)", SECONDS, AMPS, VOLTS, 2 * AH), {}, "2 times as much charge"),
        (("time_s,current_a,voltage_v", SECONDS, MA, VOLTS), {}, "'current_a' seems mislabelled"),
        (("time_s,current_a,voltage_v", MS, AMPS, VOLTS), {}, "'time_s' seems mislabelled"),
        (("time,I,U,Date", *TRUTH.T, DATES), {"column_units": {"time": "ms"}}, "times as much time"),
        (("time,I,U", *TRUTH.T), {"sign": "discharge-negative"}, "may be discharge-positive"),
        (("time,I,U,Discharged (Ah)", SECONDS, AMPS, 8 - VOLTS, AH), {}, "the voltage falls"),
    ],
)
def test_a_disagreement_is_reported(files, log, options, said):
    [warning] = files.report(columns(*log), **options)["warnings"]
    assert said in warning


def test_a_count_of_discharge_gives_the_sign_where_the_voltage_cannot(files):
    content = columns("time,I,U,Discharge Capacity (Ah)", SECONDS, -AMPS, np.full(36, 3.3), AH)
    assert files.samples(content)[:, 1].tolist() == AMPS.tolist()


def cycled(currents, lengths, seed=0, noise=0.0005):
    """With a slow polarisation, so that the voltage recovers after each load."""
    amps = np.repeat(np.array(currents, dtype=float), lengths)
    t, slow = np.arange(len(amps)) * 10.0, [0.0]
    for each in amps[:-1]:
        slow.append(slow[-1] + 0.2 * (0.02 * each - slow[-1]))
    jitter = np.random.default_rng(seed).normal(0, noise, len(t))
    return t, amps, (volts_under(amps, t, ah=4) - slow + jitter).round(4)


PROGRAMMES = {
    "pulses, then a charge": ([*[0, 3] * 30, 0, -5, 0], [*[4, 3] * 30, 4, 40, 3]),
    "a charge first": ([0, -2, 0, 4, 0], [5, 30, 5, 30, 5]),
    "starts under load": ([2, 0, -2, 0, 2], [30, 5, 30, 5, 30]),
    "no rest between": ([2, -2, 2, -3], [40, 40, 40, 40]),
    "a light charge after a heavy load": ([0, 5, -1], [5, 100, 500]),
    "a light load after a heavy one": ([0, 8, 0.5, 0, 0.5], [5, 100, 200, 2, 50]),
    "a charge in stages": ([0, 4, 0, -4, -2, -1, 0], [5, 100, 20, 40, 40, 40, 5]),
    "a drive after a charge": ([0, -2, 0, *[2, 5, 3, 6] * 9], [5, 40, 5, *[1] * 36]),
}


@pytest.mark.parametrize("programme", PROGRAMMES)
def test_an_unsigned_current_takes_its_directions_from_the_voltage(files, programme):
    t, amps, volts = cycled(*PROGRAMMES[programme])
    assert files.samples(columns("time_s,I,U", t, abs(amps), volts))[:, 1].tolist() == amps.tolist()


@pytest.mark.parametrize("fault", ["a late voltage", "a swapped pack", "six high voltages"])
def test_a_discharge_is_not_turned_by_other_jumps(files, fault):
    t, amps, volts = cycled([0, 6, 1, 1], [5, 30, 60, 60])
    if fault == "a late voltage":
        volts = np.append(volts[0], volts[:-1])
    else:
        volts[95 : 101 if fault == "six high voltages" else None] += 0.3
    assert files.samples(columns("time_s,current_a,U", t, amps, volts))[:, 1].tolist() == amps.tolist()


LOADS = {
    "short": AMPS,
    "steady": np.full(200, 2.0),
    "ride": np.random.default_rng(1).uniform(-1, 6, 200).round(2),
    "smooth": (3 + 2 * np.sin(np.arange(200) / 20)).round(2),
}


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("factor", [1, -1])
def test_six_wild_rows_do_not_reverse_the_sign(files, load, factor):
    t, amps, volts = cycled(LOADS[load], 1)
    rng = np.random.default_rng(2)
    for _ in range(16):
        rows = np.column_stack([t, factor * amps, volts])
        wild = rng.integers(len(t) - 6) + np.arange(6) if rng.random() < 0.7 else rng.choice(len(t), 6)
        rows[wild, 1] = rng.choice([635.5, -635.5, 3276.7, 40, -40])
        rows[wild, 2] += rng.choice([0, 0.02, -0.02, 0.3, -0.3, 60, -3])
        tame = np.setdiff1d(range(len(t)), wild)
        found = files.samples(lines("time_s,I,U", rows))[tame, 1]
        assert found.tolist() == amps[tame].tolist(), rows[wild]


def test_a_wild_row_does_not_undo_a_state_column(files):
    t, amps, volts = cycled([0, 2, 0, -2], [5, 30, 5, 30])
    logged, states = abs(amps), ["RDC"[int(each)] for each in np.sign(amps)]
    logged[20] = -327.0
    found = files.samples(columns("time_s,I,U,state", t, logged, volts, states))[:, 1]
    assert found[21:].tolist() == amps[21:].tolist()


@pytest.mark.parametrize("at", [1, 20, 34])
def test_a_long_gap_is_reported_and_draws_no_charge(files, at):
    t = SECONDS + 7200 * (np.arange(36) >= at)
    report = files.report(columns("time_s,current_a,voltage_v", t, np.full(36, 3), 4 - SECONDS / 1e4))
    assert report["charge_ah"] == pytest.approx(3 * 680 / 3600)
    assert report["gaps"] == {"count": 1, "duration": 7220, "longest": 7220, "longest_line": at + 2}


def test_a_few_gaps_in_a_row_draw_no_charge(files):
    t = SECONDS + 7200 * np.clip(np.arange(36) - 15, 0, 3)
    report = files.report(columns("time_s,current_a,voltage_v", t, np.full(36, 3), 4 - SECONDS / 1e4))
    assert (report["charge_ah"], report["gaps"]["count"]) == (pytest.approx(3 * 640 / 3600), 3)


def test_a_cycler_that_logs_slowly_has_no_gaps(files):
    t = np.cumsum(np.repeat([1, 600, 1, 900], 9))
    report = files.report(columns("time_s,current_a,voltage_v", t, np.full(36, 0.5), 4 - t / 1e5))
    assert (report["charge_ah"], report.get("gaps")) == (pytest.approx(0.5 * np.ptp(t) / 3600), None)


def test_a_state_column_that_says_both_leaves_the_sign_to_the_voltage(files):
    amps = np.repeat([0.0, 2, -2], 12)
    content = columns("time_s,I,U,state", SECONDS, amps, volts_under(amps), ["Discharge"] * 36)
    assert files.samples(content)[:, 1].tolist() == amps.tolist()


def test_readings_too_large_to_square_are_refused(files):
    with pytest.raises(InputError, match="too large"):
        files.report(columns("time_s,current_a,voltage_v", SECONDS, AMPS * 1e307, VOLTS * 1e200))
