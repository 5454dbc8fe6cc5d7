"""`pfstream models` lists the shipped models, and `pfstream init` makes one from a pack's label."""

import json
from typing import Annotated

from typer import Argument, Option

from pfstream.cli.options import JsonOption, OutputOption, SetOption, wrote


def models(
    names: Annotated[
        list[str] | None,
        Argument(metavar="[MODEL...]", help="Describe these model files or shipped models instead of all."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped models, and the fields of their samples.

    Examples:
        pfstream models
        pfstream models pack.toml --json
    """
    from pfstream.dynamics.custom import installed_kinds
    from pfstream.model import load_model, shipped_models

    loaded = [load_model(name) for name in names or shipped_models()]
    if as_json:
        listing = [
            {
                "name": model.name,
                "kind": model.kind,
                "description": model.settings.description,
                "time_unit": model.time_unit,
                "measurement": model.dynamics.measurement,
                "inputs": list(model.dynamics.inputs),
                "optional_inputs": list(model.dynamics.optional_inputs),
            }
            for model in loaded
        ]
        print(json.dumps(listing, indent=2))
        return
    for model in loaded:
        fields = ", ".join([model.dynamics.measurement, *model.dynamics.inputs])
        if optional := model.dynamics.optional_inputs:
            fields += f", and perhaps {', '.join(optional)}"
        print(f"{model.name:15} {model.settings.description}")
        print(f"{'':15} kind {model.kind}; samples carry t ({model.time_unit}), {fields}")
    for kind, target in {} if names else installed_kinds().items():
        print(f"{kind:15} An installed kind ({target}); name it in a model file, or fit it")


def init(
    chemistry: Annotated[
        str, Option(metavar="NAME", help="The chemistry of the cells: nmc, nca, lfp or lipo.")
    ],
    cells: Annotated[
        int,
        Option(
            metavar="N", help="The number of cells in series: 10 in a 36 V e-bike pack, and 13 in a 48 V one."
        ),
    ],
    capacity_ah: Annotated[float, Option(metavar="AH", help="The pack's capacity in ampere-hours.")],
    output: OutputOption,
    threshold: Annotated[
        float | None,
        Option(
            metavar="VOLTS",
            help="The whole pack's cut-off voltage.",
            show_default="3.0 V a cell, or 2.5 V for LFP",
        ),
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Make a battery model from the pack's label.

    It needs no log. Once you have logged some discharges, `fit battery` makes a model of your own pack.

    Examples:
        pfstream init --chemistry nmc --cells 10 --capacity-ah 14 -o pack.toml
    """
    from pfstream.api.labels import init as from_label
    from pfstream.settings import parse_overrides

    model = from_label(
        chemistry=chemistry,
        cells=cells,
        capacity_ah=capacity_ah,
        threshold=threshold,
        overrides=parse_overrides(overrides or []),
        name=str(output),
    )
    backup, settings = model.save(output), model.settings
    full, hazard = settings.parameters["ocv"][-1], settings.hazard
    empty = f"{hazard.threshold:.4g} V" if hazard.on == "voltage" else f"{hazard.on} {hazard.threshold:.4g}"
    print(f"{settings.description}: full at {full:.4g} V, empty at {empty}")
    print(wrote(output, backup))
