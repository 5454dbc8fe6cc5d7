"""`pfstream simulate`: write a simulated run."""

import io
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from pfstream.cli.options import ModelOption, OutputOption, SeedOption, SetOption
from pfstream.errors import InputError
from pfstream.sample import SECONDS_PER_UNIT, Sample

if TYPE_CHECKING:
    from pfstream.model import Model

COLUMN_NAMES = {"current": "current_a", "voltage": "voltage_v"}


def simulate(
    model: ModelOption, output: OutputOption, seed: SeedOption = 0, overrides: SetOption = None
) -> None:
    """Write a simulated run, whose last row is the failure. A motor's waveforms go to a .npz file."""
    from pfstream import simulation
    from pfstream.model import load_model
    from pfstream.settings import parse_overrides

    loaded = load_model(model or "", parse_overrides(overrides or []))
    wants_waveforms = output.suffix.lower() == ".npz"
    if wants_waveforms and not (loaded.settings.simulation.motor and loaded.time_unit in SECONDS_PER_UNIT):
        raise InputError(f"{output}: the model {loaded.name} simulates no waveforms; write a .csv file")
    samples = list(simulation.simulate(loaded, seed))
    content = _archive(loaded, samples) if wants_waveforms else _table(loaded, samples).encode()
    if str(output) == "-":
        sys.stdout.write(content.decode())
        return
    try:
        output.write_bytes(content)
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}; choose another with -o") from None
    life = f"{samples[-1].t:g} {loaded.time_unit}"
    print(f"{output}: {len(samples)} simulated samples, failure at {life}", file=sys.stderr)


def _table(model: "Model", samples: Sequence[Sample]) -> str:
    rows = [_readings(model, sample) for sample in samples]
    clock = "cycle" if model.time_unit == "cycle" else f"time_{model.time_unit}"
    lines = [",".join([clock, *(COLUMN_NAMES.get(field, field) for field in rows[0])])]
    lines += [
        ",".join([f"{sample.t:.12g}", *(f"{value:.7g}" for value in row.values())])
        for sample, row in zip(samples, rows, strict=True)
    ]
    return "\n".join(lines) + "\n"


def _readings(model: "Model", sample: Sample) -> Mapping[str, float]:
    """Return a row's columns, which for a window are its features."""
    from pfstream.indicators.features import features

    simulation, indicator = model.settings.simulation, model.settings.indicator
    if simulation.motor and sample.signal is not None:
        settings = indicator.features if indicator else simulation.motor.features
        return features(sample.signal, simulation.motor.sample_rate_hz, settings)
    return {field: sample.values[field] for field in (*simulation.inputs, model.dynamics.measurement)}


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
