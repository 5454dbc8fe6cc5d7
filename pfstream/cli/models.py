from pfstream.cli.options import JsonOption


def models(as_json: JsonOption = False) -> None:
    """List the shipped models, and the fields that their samples carry."""
    import json

    from pfstream.model import load_model, shipped_models

    loaded = [load_model(name) for name in shipped_models()]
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
