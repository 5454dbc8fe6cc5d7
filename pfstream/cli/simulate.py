"""`pfstream simulate`: write a simulated run, or many cycles of a battery."""

import io
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pfstream.cli.options import ModelOption, SeedOption, SetOption
from pfstream.errors import InputError
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.words import exact_moment

if TYPE_CHECKING:
    from pfstream.model import Model

COLUMN_NAMES = {"current": "current_a", "voltage": "voltage_v"}


def simulate(
    model: ModelOption,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The log to write: .csv, .npz for a motor's waveforms, or - for standard output.",
        ),
    ],
    seed: SeedOption = 0,
    overrides: SetOption = None,
    cycles: Annotated[
        int | None, Option(metavar="N", help="Discharge and charge an ageing battery this many times.")
    ] = None,
    speed: Annotated[
        bool, Option("--speed", help="Add the speed and the distance of a vehicle that the battery drives.")
    ] = False,
    drive: Annotated[
        bool, Option("--drive", help="Run a motor at a changing speed and load, and add its vibration.")
    ] = False,
    until: Annotated[
        float | None,
        Option(
            metavar="TIME", help="Stop at this time, in the model's time unit, if the asset lasts that long."
        ),
    ] = None,
) -> None:
    """Write a simulated log, from new to failure.

    Use it to try the other commands before you have data. Each seed gives another unit.

    Examples:
        pfstream simulate --model ebike -o ride.csv
        pfstream simulate --model motor --seed 1 -o life.npz
    """
    from pfstream import simulation
    from pfstream.indicators.motor import DRIVE
    from pfstream.model import load_model
    from pfstream.settings import merge, parse_overrides

    asked: dict[str, object] = {"simulation": {"vehicle": {}}} if speed else {}
    if drive:
        if not load_model(model or "", parse_overrides(overrides or [])).settings.simulation.motor:
            raise InputError(f"--drive: the model {model} simulates no motor; try --model motor")
        asked = merge(asked, {"simulation": {"motor": DRIVE}})
    if until is not None and cycles is not None:
        raise InputError("--until: --cycles already says when to stop; leave out one of them")
    if until is not None and not until >= 0:
        raise InputError(f"--until {until:g}: a run starts at 0; give a later time")
    loaded = load_model(model or "", merge(asked, parse_overrides(overrides or [])))
    wants_waveforms = output.suffix.lower() == ".npz"
    if wants_waveforms and not (loaded.settings.simulation.motor and loaded.time_unit in SECONDS_PER_UNIT):
        raise InputError(f"{output}: the model {loaded.name} simulates no waveforms; write a .csv file")
    if cycles is not None:
        summary = _write_cycles(loaded, cycles, seed, output)
    else:
        samples, has_failed = _up_to(simulation.simulate(loaded, seed), until)
        _write([_archive(loaded, samples)] if wants_waveforms else _table(loaded, samples), output)
        when = exact_moment(samples[-1].t, loaded.time_unit)
        end = "failure" if has_failed else "still running"
        summary = f"{len(samples):,} simulated samples, {end} at {when}"
    if str(output) != "-":
        print(f"{output}: {summary}", file=sys.stderr)


def _up_to(life: Iterable[Sample], until: float | None) -> tuple[list[Sample], bool]:
    """Return the samples up to that time, and whether they are the whole life."""
    samples: list[Sample] = []
    for sample in life:
        if until is not None and sample.t > until:
            return samples, False
        samples.append(sample)
    return samples, True


def _write_cycles(model: "Model", cycles: int, seed: int, output: Path) -> str:
    """Write the samples as they come, since there may be millions, and return a summary."""
    from pfstream.simulation import simulate_cycles

    life = simulate_cycles(model, cycles, seed)
    opening, first = next(life)
    last, rows = first, 1

    def samples() -> Iterator[Sample]:
        nonlocal last, rows
        yield opening
        for sample, truth in life:
            last, rows = truth, rows + 1
            yield sample

    _write(_table(model, samples()), output)
    summary = (
        f"{rows:,} simulated samples, {last.number} cycles, health {first.health:.2f} to {last.health:.2f}"
    )
    return summary if last.number == cycles else f"{summary}; the pack then wore out"


def _write(chunks: Iterable[bytes], output: Path) -> None:
    if str(output) == "-":
        sys.stdout.writelines(chunk.decode() for chunk in chunks)
        return
    try:
        with output.open("wb") as file:
            file.writelines(chunks)
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}; choose another with -o") from None


def _table(model: "Model", samples: Iterable[Sample]) -> Iterator[bytes]:
    clock = "cycle" if model.time_unit == "cycle" else f"time_{model.time_unit}"
    for number, sample in enumerate(samples):
        row = _readings(model, sample)
        if not number:
            yield (",".join([clock, *(COLUMN_NAMES.get(field, field) for field in row)]) + "\n").encode()
        yield (",".join([f"{sample.t:.12g}", *(f"{value:.7g}" for value in row.values())]) + "\n").encode()


def _readings(model: "Model", sample: Sample) -> Mapping[str, float]:
    """Return a row's columns, which for a window are its features."""
    simulation, indicator = model.settings.simulation, model.settings.indicator
    if simulation.motor and sample.signal is not None:
        from pfstream.indicators.features import SPEED, features

        motor = simulation.motor
        settings = indicator.features if indicator else motor.features
        if motor.has_conditions and not settings.speed_rpm:
            settings = settings.model_copy(update=motor.features.model_dump(exclude_defaults=True))
        speed_rpm = sample.values.get(SPEED)
        return {**sample.values, **features(sample.signal, motor.sample_rate_hz, settings, None, speed_rpm)}
    motion = model.dynamics.optional_inputs if simulation.vehicle else ()
    return {name: sample.values[name] for name in (*simulation.inputs, model.dynamics.measurement, *motion)}


def _archive(model: "Model", samples: Sequence[Sample]) -> bytes:
    import numpy as np

    archive, signal = io.BytesIO(), np.array([sample.signal for sample in samples], dtype=np.float32)
    columns: dict[str, Any] = {name: [each.values[name] for each in samples] for name in samples[0].values}
    np.savez(
        archive,
        time_s=np.array([sample.t for sample in samples]) * SECONDS_PER_UNIT[model.time_unit],
        signal=signal[:, 0] if signal.shape[1] == 1 else signal,
        sample_rate_hz=np.array(samples[0].sample_rate_hz),
        **columns,
    )
    return archive.getvalue()
