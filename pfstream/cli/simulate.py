"""`pfstream simulate`: write a simulated run, or many cycles of a battery."""

import io
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pfstream.cli.options import ModelOption, OutputOption, SeedOption, SetOption
from pfstream.errors import InputError
from pfstream.sample import SECONDS_PER_UNIT, Sample

if TYPE_CHECKING:
    from pfstream.model import Model

COLUMN_NAMES = {"current": "current_a", "voltage": "voltage_v"}


def simulate(
    model: ModelOption,
    output: OutputOption,
    seed: SeedOption = 0,
    overrides: SetOption = None,
    cycles: Annotated[
        int | None, Option(metavar="N", help="Discharge and charge an ageing battery this many times.")
    ] = None,
    speed: Annotated[
        bool, Option("--speed", help="Add the speed and the distance of a vehicle that the battery drives.")
    ] = False,
) -> None:
    """Write a simulated run, whose last row is the failure. A motor's waveforms go to a .npz file."""
    from pfstream import simulation
    from pfstream.model import load_model
    from pfstream.settings import merge, parse_overrides

    asked: dict[str, object] = {"simulation": {"vehicle": {}}} if speed else {}
    loaded = load_model(model or "", merge(asked, parse_overrides(overrides or [])))
    wants_waveforms = output.suffix.lower() == ".npz"
    if wants_waveforms and not (loaded.settings.simulation.motor and loaded.time_unit in SECONDS_PER_UNIT):
        raise InputError(f"{output}: the model {loaded.name} simulates no waveforms; write a .csv file")
    if cycles is not None:
        summary = _write_cycles(loaded, cycles, seed, output)
    else:
        samples = list(simulation.simulate(loaded, seed))
        _write([_archive(loaded, samples)] if wants_waveforms else _table(loaded, samples), output)
        summary = f"{len(samples)} simulated samples, failure at {samples[-1].t:g} {loaded.time_unit}"
    if str(output) != "-":
        print(f"{output}: {summary}", file=sys.stderr)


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
        f"{rows} simulated samples, {last.number} cycles, health {first.health:.2f} to {last.health:.2f}"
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
        from pfstream.indicators.features import features

        settings = indicator.features if indicator else simulation.motor.features
        return features(sample.signal, simulation.motor.sample_rate_hz, settings)
    motion = model.dynamics.optional_inputs if simulation.vehicle else ()
    return {name: sample.values[name] for name in (*simulation.inputs, model.dynamics.measurement, *motion)}


def _archive(model: "Model", samples: Sequence[Sample]) -> bytes:
    import numpy as np

    archive = io.BytesIO()
    np.savez(
        archive,
        time_s=np.array([sample.t for sample in samples]) * SECONDS_PER_UNIT[model.time_unit],
        signal=np.array([sample.signal for sample in samples], dtype=np.float32)[:, 0],
        sample_rate_hz=np.array(samples[0].sample_rate_hz),
    )
    return archive.getvalue()
