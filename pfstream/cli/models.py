from typing import Annotated

from typer import Argument

from pfstream.cli.options import JsonOption


def models(
    names: Annotated[list[str] | None, Argument(metavar="[M]...", help="Describe these instead.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped models, and the fields that their samples carry."""
    import json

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
            }
            for model in loaded
        ]
        print(json.dumps(listing, indent=2))
        return
    for model in loaded:
        fields = ", ".join([model.dynamics.measurement, *model.dynamics.inputs])
        print(f"{model.name:15} {model.settings.description}")
        print(f"{'':15} kind {model.kind}; samples carry t ({model.time_unit}), {fields}")
    for kind, target in {} if names else installed_kinds().items():
        print(f"{kind:15} An installed kind ({target}); name it in a model file, or fit it")
