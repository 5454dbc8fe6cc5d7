"""Counts the sensor faults that are named on measured logs, and times the stage that judges readings.

python benchmarks/sensor_faults.py [--data DIR] [--list] [--only WORD]

A battery gets the model of its label. Wear gets a model that is learnt from the logs, or a shipped one with
the logs' threshold. No filter is run, since the stage does not depend on one.
"""

import argparse
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from public_data import add_data_option, data_folder

from pfstream import Sample, SampleRefused, Tracker, load_model
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.fitting.indicators.choice import Request, learn_machine
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.indicators.pca import Threshold
from pfstream.ingest.logs import LogOptions, read_runs
from pfstream.model import build_model
from pfstream.sensors import sensor_check

# The labels of the loggers' own files are guesses from their voltages and currents.
LABELS = {
    "Cell discharges": {
        "discharge/panasonic/*": ("nca", 1, 2.9, 2.5),
        "discharge/a123_lfp/*": ("lfp", 1, 2.5, 2.0),
        "discharge/lg_hg2/*": ("nmc", 1, 3.0, 2.8),
    },
    "A cell's life": {"lives/cell_35.csv": ("lipo", 1, 1.1, 2.7)},
    "A car and a bus": {"lives/car_2.csv": ("nmc", 91, 150), "lives/bus_10.csv": ("lfp", 162, 505)},
    "Unicycles": {
        "lives/wheel_master.csv": ("nmc", 32, 40),
        "lives/wheel_v9.csv": ("nmc", 20, 10),
        "rides/begode_2.csv": ("nmc", 32, 20),
        "rides/inmotion_10.csv": ("nmc", 56, 20),
    },
    "Loggers' own files": {
        "logs/vesc/*": ("nmc", 20, 4),
        "logs/wheellog/2020*": ("nmc", 20, 10),
        "logs/wheellog/duplicate*": ("nmc", 32, 20),
        "logs/euc_world/*": ("nmc", 56, 20),
        "logs/digatron/*": ("nmc", 1, 3.0, 2.8),
        "logs/arbin/tc*": ("lfp", 1, 1.1, 2.0),
        "logs/arbin/sample*": ("nmc", 1, 3.0),
        "logs/maccor/*": ("nmc", 1, 4.8, 2.7),
        "logs/neware/*": ("nmc", 1, 0.005, 2.5),
        "logs/biologic/*": ("nmc", 1, 4.5),
        "logs/px4/*": ("lipo", 4, 5),
    },
}
# A shipped model, with the threshold and the noise of these logs.
WEAR = {
    "Capacity fade": {
        "fade/severson/*": ("capacity-fade", 0.88, 0.001),
        "fade/nasa/*": ("capacity-fade", 1.4, 0.004),
    },
    "Cracks, capacitors and lasers": {
        "crack/virkler/*": ("linear", 49.8, 0.1),
        "other/alloy_a.csv": ("linear", 40.64, 0.15),
        "other/capacitors.csv": ("linear", 20.0, 0.2),
        "other/gaas_laser.csv": ("linear", 10.0, 0.1),
    },
}
# The logs to judge, those to learn from, and the level of a rig's RMS at failure.
MACHINES = {
    "Filters and bearing rigs": [
        ("machines/filters/*", "machines/filters/train_*", None),
        *(
            (f"machines/rigs/{rig}.csv", f"machines/rigs/{rig}_healthy.csv", rms)
            for rig, rms in (("ims_2", 0.2), ("femto_1_1", 1.5), ("femto_1_3", 1.5))
        ),
    ],
    "Turbofans (simulated)": [
        (f"machines/cmapss_fd00{k}/*", f"machines/cmapss_fd00{k}/train_0[0-2]*", None) for k in (1, 2)
    ],
}


def batteries(data, labels):
    for pattern, label in labels.items():
        runs = read_runs(sorted(data.glob(pattern)), time_unit="s", measurement="voltage", inputs=INPUTS)
        yield build_model(from_nameplate(*label), "label"), runs


def wear(data, models):
    for pattern, (name, threshold, noise) in models.items():
        changes = {"hazard": {"threshold": threshold}, "parameters": {"measurement_sd": noise}}
        options = LogOptions(columns={"value": "capacitance_loss_pct"} if "capacitors" in pattern else {})
        yield (
            load_model(name, changes),
            read_runs(sorted(data.glob(pattern)), measurement="value", options=options),
        )


def machines(data, fleets):
    for judged, learnt_from, rms in fleets:
        runs, section, _ = read_feature_runs(sorted(data.glob(learnt_from)))
        request = Request(rms and Threshold(rms, "rms"), "auto" if rms else "fleet-curve", (), (), {})
        model = build_model(learn_machine(runs, section, request, lambda fraction: None).model, "learnt")
        runs, _, notes = read_feature_runs(sorted(data.glob(judged)))
        # That reader takes out what it finds faulty, which would hide it from the count.
        print(*(f"  {note}\n" for note in notes if "reading(s)" in note), sep="", end="")
        yield model, runs


INPUTS = {"current": None, "temperature_c": 25.0}
GROUPS = {
    name: partial(read, **{key: each})
    for read, key, groups in (
        (batteries, "labels", LABELS),
        (wear, "models", WEAR),
        (machines, "fleets", MACHINES),
    )
    for name, each in groups.items()
}


def judge(model, run, counts, is_listed):
    preprocessor = Tracker(model)._life.preprocessor
    check, last = sensor_check(model, preprocessor), None
    rows = zip(run.t.tolist(), *(column.tolist() for column in run.values.values()), strict=True)
    samples = [Sample(t, dict(zip(run.values, row, strict=True))) for t, *row in rows]
    steps = np.diff(run.t, prepend=run.t[0]).tolist()
    timed, began = sensor_check(model, preprocessor), time.process_time()
    for sample, dt in zip(samples, steps, strict=True):
        timed.judge(sample, dt)
    counts["seconds"] += time.process_time() - began
    for sample, dt in zip(samples, steps, strict=True):
        try:
            _, last = check.read(sample, dt, last, preprocessor)
        except SampleRefused:
            continue
        check.mark(last)
        counts.update(
            ["samples", *(notice.name for notice in last.notices), *["aside"] * bool(check.findings)]
        )
        for notice in last.notices if is_listed else ():
            if notice.name in ("sensor_fault", "coarse_readings"):
                print(f"  {Path(run.name).name} at {sample.t:g}: {notice.message.split(', so ')[0]}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    parser.add_argument("--list", action="store_true", help="print each fault")
    parser.add_argument("--only", default="", help="the groups with this in their name")
    options = parser.parse_args()
    print("| Logs | Runs | Samples | Faults named | Samples with a reading set aside | µs a sample |")
    print("|---|---|---|---|---|---|")
    for name in filter(lambda name: options.only in name, GROUPS):
        counts = Counter()
        for model, runs in GROUPS[name](data_folder(options)):
            for run in runs:
                counts["runs"] += 1
                judge(model, run, counts, options.list)
        figures = [f"{counts[key]:,}" for key in ("runs", "samples", "sensor_fault", "aside")]
        print(
            f"| {name} | {' | '.join(figures)} | {1e6 * counts['seconds'] / counts['samples']:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
