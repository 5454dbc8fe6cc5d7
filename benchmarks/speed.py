"""pfstream beside ProgPy and `particles`, and its other targets of speed. Prints the manual's table.

    python benchmarks/speed.py [PART...] [--data FOLDER] [--peers FOLDER | --no-peers] [--rounds 5]

Contenders run in turns. A figure is the median of CPU time over the rounds, then the least and the most;
a ratio is taken within each round. The peers are installed on first use, in an environment of their own.
Only the parts `filter_step` and `prediction` run them, and `--no-peers` leaves those out.
`replay` and `replay_life` need the measured logs, which are not part of the repository.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from itertools import islice
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Commands run as an installed one does: from compiled bytecode, and with their output buffered.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.pop("PYTHONUNBUFFERED", None)

import numpy as np

from pfstream import Tracker, load_model
from pfstream.dynamics import Inputs
from pfstream.dynamics.observation import Observation, Usage
from pfstream.filters import FILTERS
from pfstream.filters.belief import Belief
from pfstream.forecast.loads import LoadForecast
from pfstream.prognosis.predictor import Predictor
from pfstream.simulation import simulate
from pfstream.tracker.results import encode

PEERS = Path(__file__).parent / "peers"
PFSTREAM = Path(sys.executable).with_name("pfstream")
PAPER = load_model("ebike-paper")
CONSTANTS = PAPER.dynamics.model_dump()
RIDE = list(simulate(PAPER, 1))
SAMPLES = [(sample.values["current"], sample.values["voltage"]) for sample in RIDE[:600]]
START = PAPER.dynamics.initial(
    1000, Inputs({"current": SAMPLES[0][0]}), SAMPLES[0][1], np.random.default_rng(0)
)
PATHS, PROGPY_PATHS, AMPERES, RIDES = 500, 10, 14.0, 8


def timed(work):
    started = time.process_time()
    answer = work()
    return time.process_time() - started, answer


def command(*words):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, None


@cache
def peers_process(folder):
    python = folder / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "-q", "-r", PEERS / "requirements.txt"]
    subprocess.run(install, check=True, stdout=sys.stderr)
    return subprocess.Popen(
        [python, PEERS / "serve.py"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def peer(options, job, **task):
    process = peers_process(options.peers)
    print(json.dumps([job, {"p": CONSTANTS, **task}]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def in_turns(rounds, *contenders):
    """For each contender, its CPU time in each round; and its answers."""
    results = [[contender(seed=seed) for contender in contenders] for seed in range(rounds)]
    times = np.array([[cpu for cpu, _ in turns] for turns in results]).T
    return times, list(zip(*([answer for _, answer in turns] for turns in results), strict=True))


def spread(figures, unit=""):
    digits = 0 if np.median(figures) >= 100 else 1
    middle, least, most = (f"{figure:,.{digits}f}" for figure in np.percentile(figures, [50, 0, 100]))
    return f"{middle}{unit} ({least} to {most})"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def bare_filter(seed):
    """The floor: noise, the paper's voltage equation once, weights and a mean. It never resamples."""
    rng, (soc, resistance), log_weights = np.random.default_rng(seed), START, np.zeros(1000)
    v0, vl, alpha, beta, gamma = (CONSTANTS[name] for name in ("v0", "vl", "alpha", "beta", "gamma"))
    started, means = time.process_time(), []
    for current, reading in SAMPLES:
        noise = rng.standard_normal((2, 1000))
        soc = soc - reading * current / CONSTANTS["energy_j"] + CONSTANTS["soc_noise"] * noise[0]
        resistance = resistance + CONSTANTS["resistance_noise"] * noise[1]
        used, knee = soc - 1, math.exp(-beta) - np.exp(-beta * np.sqrt(soc))
        ocv = vl + (v0 - vl) * np.exp(gamma * used) + alpha * vl * used + (1 - alpha) * vl * knee
        log_weights -= 0.5 / CONSTANTS["measurement_sd"] ** 2 * (reading - ocv + current * resistance) ** 2
        weights = np.exp(log_weights - log_weights.max())
        means.append(weights @ soc / weights.sum())
    return time.process_time() - started, means


def our_filter(seed):
    bootstrap = FILTERS["bootstrap"](PAPER.dynamics, PAPER.settings.filter, np.random.default_rng(seed))
    belief, means, started = Belief.of(START, np.zeros(1000)), [], time.process_time()
    for current, reading in SAMPLES:
        belief = bootstrap.update(belief, Inputs({"current": current}), reading, 1.0)
        means.append(belief.weights @ belief.particles[0])
    return time.process_time() - started, means


def filter_step(options):
    task = {"states": START.tolist(), "samples": SAMPLES}
    theirs = [partial(peer, options, f"{name} filter", **task) for name in ("ProgPy", "particles")]
    # This first round also lets Numba compile the resampler of `particles`.
    _, answers = in_turns(1, our_filter, *theirs)
    apart = np.ptp(np.array(answers), axis=0).mean()
    if apart > 0.01:
        sys.exit(f"The three filters' SOC differs by {apart:.2%}, so their times cannot be compared.")
    times, _ = in_turns(2 * options.rounds - 1, bare_filter, our_filter, *theirs)
    bare, ours, progpy, particles = times * 1e6 / len(SAMPLES)
    row("Bare NumPy step", spread(bare, " µs"), "", "")
    row(f"Filter step (SOC within {apart:.2%} of both peers')", spread(ours, " µs"), "", "")
    row("ProgPy's", spread(progpy, " µs"), spread(progpy / ours, " times ours"), "12 or more")
    row(
        "That of `particles`",
        spread(particles, " µs"),
        spread(particles / ours, " times ours"),
        "2.5 or more",
    )


def our_prediction(states, seed, **settings):
    model = load_model("ebike-paper", {"prediction": settings, "forecast": {"method": "constant"}})
    forecast = LoadForecast(model.dynamics, model.settings.forecast)
    observation = Observation(1.0, (), Inputs(current=AMPERES), [Usage(1.0, {"current": AMPERES})])
    forecast.observe(observation)
    rng, belief = np.random.default_rng(seed), Belief.of(states, np.zeros(states.shape[1]))
    predictor = Predictor(model.dynamics, model.settings.hazard, model.settings.prediction, rng)
    return timed(lambda: predictor.predict(belief, observation, forecast, 0, "first", math.inf).time)


def prediction(options):
    states = START[:, : PROGPY_PATHS * options.rounds]

    def progpy(seed):
        share = states[:, seed :: options.rounds].tolist()
        task = {"states": share, "current": AMPERES, "threshold": PAPER.settings.hazard.threshold}
        return peer(options, "ProgPy prediction", **task, seed=seed)

    ours = partial(our_prediction, states, paths=PATHS)
    (quick, fine, theirs), (ends, _, their_ends) = in_turns(
        options.rounds, ours, partial(ours, step=1.0), progpy
    )
    theirs *= PATHS / PROGPY_PATHS
    median, their_median = np.median([end.median for end in ends]), np.median(their_ends)
    row("Prediction", spread(quick * 1e3, " ms"), "", "")
    row(
        "ProgPy's, at 1 s steps", spread(theirs, " s"), spread(theirs / quick, " times ours"), "1,000 or more"
    )
    row("Ours at 1 s steps too", spread(fine * 1e3, " ms"), spread(theirs / fine, " times faster"), "")
    apart = f"{abs(median / their_median - 1):.2%} apart"
    row("Median end, ours and ProgPy's", f"{median:,.0f} s and {their_median:,.0f} s", apart, "0.5% or less")


def in_bare_steps(work, run, count, rounds, target):
    """A row for work that covers `count` samples. The bare step is timed just before and after each round."""
    times, _ = in_turns(rounds, *[bare_filter] * 3, run, *[bare_filter] * 3)
    ours, bare = times[3] / count, np.delete(times, 3, axis=0).mean(axis=0) / len(SAMPLES)
    row(work, spread(ours * 1e6, " µs"), spread(ours / bare, " bare steps"), target)


def replayed(options, what, log, model, most_steps):
    def run(seed):
        return command(PFSTREAM, "replay", log, "--model", model, "--json", "--seed", seed)

    count = len(log.read_text().splitlines()) - 1
    work = f"`replay --json` of {what}, a sample of {count:,}"
    in_bare_steps(work, run, count, min(options.rounds, 3), f"{most_steps} or less")


def replay(options):
    if not options.data:
        return row("`replay --json` of a discharge", "not measured: give `--data`", "", "")
    logs, model = options.data / "discharge" / "panasonic", options.scratch / "fitted.toml"
    fitted = logs / "25c_cycle1.csv", logs / "25c_hwfta.csv"
    command(PFSTREAM, "fit", "battery", *fitted, "--threshold", 2.5, "-o", model)
    for log in (logs / "25c_us06.csv", logs / "25c_la92.csv"):
        replayed(options, "a discharge", log, model, 7)


def replay_life(options):
    if not options.data:
        return row("`replay --json` of a cell's life", "not measured: give `--data`", "", "")
    model, label = options.scratch / "label.toml", "--chemistry lipo --cells 1 --capacity-ah 1.1"
    command(PFSTREAM, "init", *label.split(), "--threshold", 2.7, "-o", model)
    replayed(options, "a cell's life", options.data / "lives" / "cell_35.csv", model, 20)


def replay_wear(options):
    log = options.scratch / "wear.csv"
    command(PFSTREAM, "simulate", "--model", "exponential", "--seed", 1, "-o", log)
    replayed(options, "`exponential`", log, "exponential", 60)


def tracker_step(options):
    model = load_model("ebike")
    samples = list(simulate(model, 1))

    def run(seed):
        tracker = Tracker(model, seed=seed)
        return timed(lambda: sum(len(encode(tracker.step(each).state_message())) for each in samples))

    in_bare_steps("An `ebike` step and its state as JSON", run, len(samples), options.rounds, "")


def ride(samples, seed, update):
    """At each sample with a prediction: its time, its error, and the CPU time if it made the prediction."""
    tracker, end, found = Tracker(load_model("ebike-paper", {"update": update}), seed=seed), samples[-1].t, []
    for sample in samples:
        cpu, step = timed(partial(tracker.step, sample))
        if step.remaining:
            found.append((sample.t, abs(sample.t + step.remaining.mean - end) / end, cpu * step.predicted))
    return np.array(found).T


def update_rule(options):
    found = []
    for seed in range(RIDES):
        samples = list(simulate(PAPER, seed))
        times, errors, cpu = ride(samples, seed, {})
        # Predicting leaves the filter as it is, so these fresh predictions are a sample of `always`'s.
        often = ride(samples, seed, {"max_age": 60.0, "max_age_share": 0.15, "least_age_samples": 0})
        when, fresh, cost = often[:, often[2] > 0]
        saved = np.median(cost) * len(times) / cpu.sum()
        found.append((np.count_nonzero(cpu), saved, errors.mean(), np.interp(times, when, fresh).mean()))
    counts, saved, ours, always = np.array(found).T
    row("Update rule", spread(counts, " predictions"), spread(saved, " times less work"), "50 or more")
    errors = f"{ours.mean():.2%} and {always.mean():.2%}"
    row(
        "Its error, and that of `always`",
        errors,
        f"{100 * (ours - always).mean():.2f} points more",
        "Under 0.5",
    )


def tracked(seed, particles=1000, samples=250, assets=1):
    model = load_model("ebike-paper", {"filter": {"particles": particles}})
    started = time.process_time()
    trackers = [Tracker(model, str(number), seed) for number in range(assets)]
    for sample in islice(RIDE, samples):
        for tracker in trackers:
            tracker.step(sample).messages()
    return time.process_time() - started, None


def growth(options):
    sizes = {"particles": 1000, "samples": 240, "assets": 1}
    for name, size in sizes.items():
        few, many = (partial(tracked, **{name: count}) for count in (size, 10 * size))
        (few, many), _ = in_turns(options.rounds, few, many)
        work = f"{10 * size:,} {name} against {size:,}"
        row(work, spread(many * 1e3, " ms"), spread(many / few, " times"), "12 or less")


def start(options):
    (ours, numpy), _ = in_turns(
        2 * options.rounds - 1,
        lambda seed: command(PFSTREAM, "--help"),
        lambda seed: command(sys.executable, "-c", "import numpy"),
    )
    row(
        "`pfstream --help`", spread(ours * 1e3, " ms"), spread(ours / numpy, " imports of NumPy"), "3 or less"
    )


def main() -> None:
    with_peers = filter_step, prediction
    alone = tracker_step, replay, replay_life, replay_wear, update_rule, growth, start
    parts = {part.__name__: part for part in (*with_peers, *alone)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="the folder of measured logs in CONTRIBUTING.md")
    parser.add_argument("--peers", type=Path, default=PEERS / ".venv", help="the peers' environment")
    parser.add_argument("--no-peers", action="store_true", help="leave out the parts that run the peers")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {min(unknown)}; choose from {', '.join(parts)}")
    print("| Work | Measured | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = Path(scratch)
        for name in options.parts or parts:
            if not (options.no_peers and parts[name] in with_peers):
                parts[name](options)


if __name__ == "__main__":
    main()
