from pfstream.cli.options import ModelOption, OutputOption, SeedOption, SetOption
from pfstream.errors import InputError

COLUMN_NAMES = {"current": "current_a", "voltage": "voltage_v"}


def simulate(
    model: ModelOption, output: OutputOption, seed: SeedOption = 0, overrides: SetOption = None
) -> None:
    """Write a simulated run, whose last row is the failure."""
    import sys

    from pfstream import simulation
    from pfstream.model import load_model
    from pfstream.settings import parse_overrides

    loaded = load_model(model or "", parse_overrides(overrides or []))
    samples = list(simulation.simulate(loaded, seed))
    fields = [*loaded.settings.simulation.inputs, loaded.dynamics.measurement]
    clock = "cycle" if loaded.time_unit == "cycle" else f"time_{loaded.time_unit}"
    lines = [",".join([clock, *(COLUMN_NAMES.get(field, field) for field in fields)])]
    lines += [
        ",".join([f"{row.t:.12g}", *(f"{row.values[field]:.7g}" for field in fields)]) for row in samples
    ]
    text = "\n".join(lines) + "\n"
    if str(output) == "-":
        sys.stdout.write(text)
        return
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}; choose another with -o") from None
    life = f"{samples[-1].t:g} {loaded.time_unit}"
    print(f"{output}: {len(samples)} simulated samples, failure at {life}", file=sys.stderr)
