from typing import Annotated

from typer import Option

from pfstream.cli.options import OutputOption, SetOption


def init(
    chemistry: Annotated[str, Option(metavar="C", help="nmc, nca, lfp or lipo.")],
    cells: Annotated[int, Option(metavar="N", help="Cells in series: 10 in a 36 V pack, 13 in a 48 V one.")],
    capacity_ah: Annotated[float, Option(metavar="Q", help="The pack's capacity, as on its label.")],
    output: OutputOption,
    threshold: Annotated[
        float | None,
        Option(metavar="X", help="The pack's cut-off voltage; by default 3.0 V a cell, LFP 2.5."),
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Make a battery model from the pack's label."""
    from pfstream.fitting.nameplate import from_nameplate
    from pfstream.model import override, save_model
    from pfstream.settings import parse_overrides

    model = from_nameplate(chemistry.strip().lower(), cells, capacity_ah, threshold)
    model = override(model, parse_overrides(overrides or []))
    save_model(model, output)
    full, hazard = model["parameters"]["ocv"][-1], model["hazard"]
    print(f"{model['description']}: full at {full:.4g} V, empty at {hazard['on']} {hazard['threshold']:.4g}")
    print(f"wrote {output}")
