"""The report of `fit`: each log against the model, the residuals, and a battery's curves."""

from collections.abc import Iterator, Sequence

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola
from pfstream.evaluation.truth import measured_threshold
from pfstream.fitting.outcome import Life
from pfstream.model import Model
from pfstream.reports.chart import Chart, time_title
from pfstream.reports.page import first_few, heading, page, panels, paragraphs, table
from pfstream.reports.residuals import follow

MOST_RUNS = 12


def fit_report(model: Model, lives: Sequence[Life], notes: Sequence[str]) -> str:
    constants = [
        (name, f"{value:.5g}")
        for name, value in model.settings.parameters.items()
        if isinstance(value, int | float)
    ]
    return page(
        f"Fit of {model.name}",
        paragraphs(
            [
                f"Kind: {model.kind}. {model.settings.description.rstrip('.')}.",
                "These are the logs that it was fitted to; pfstream evaluate judges it on others.",
            ]
        ),
        paragraphs(notes),
        panels(chart.html() for chart in _battery_curves(model)),
        *(part for life in lives[:MOST_RUNS] for part in (heading(life.run.name), _run(model, life))),
        first_few(len(lives), MOST_RUNS),
        heading("Outcomes and constants"),
        paragraphs(map(str, lives)),
        table([("parameter", "value"), *constants]),
    )


def _run(model: Model, life: Life) -> str:
    seen, measured, across = follow(model, life.run), model.dynamics.measurement, time_title(model.time_unit)
    note = "The model runs on from the first reading with the log's inputs, and sees no other reading."
    fit = Chart("Fit", across, measured, note)
    fit.draw("band", "95% of such units", "blue", seen.t, seen.low, seen.high, sets_range=False)
    fit.draw("line", "the model's median", "blue", seen.t, seen.median, sets_range=False)
    fit.draw("dots", "readings", "orange", seen.t, seen.reading)
    if (threshold := measured_threshold(model)) is not None:
        fit.level("threshold", threshold)

    errors = seen.reading - seen.expected
    note = "Each reading, less what the tracker expected just before it."
    if len(known := errors[np.isfinite(errors)]):
        note += f" Mean {known.mean():.2g}, RMS {np.sqrt(np.mean(known**2)):.3g}."
    residuals = Chart("Residuals", across, measured, note, x_spans=seen.t[:1].tolist())
    residuals.draw("dots", "", "blue", seen.t, errors)
    residuals.level("", 0.0, "grey")
    return panels([fit.html(), residuals.html()])


def _battery_curves(model: Model) -> Iterator[Chart]:
    pack, soc = model.dynamics, np.linspace(0.0, 1.0, 201)
    voltage = Chart("Open-circuit voltage", "state of charge", "V")
    if isinstance(pack, BatteryPola):
        voltage.draw("line", "", "blue", soc, pack.open_circuit(soc))
        yield voltage
    elif isinstance(pack, Battery):
        ocv, r0, r1, r2, sd = pack.curves(soc)
        voltage.draw("band", "± 2 sd", "blue", soc, ocv - 2 * sd, ocv + 2 * sd)
        voltage.draw("line", "fitted", "blue", soc, ocv)
        resistance = Chart(
            "Resistance", "state of charge", f"mΩ at {pack.temperature_c:.0f} °C", y_spans=(0,)
        )
        resistance.draw("line", "series", "blue", soc, 1000 * r0)
        resistance.draw("line", f"{pack.fast_s:.3g} s branch", "orange", soc, 1000 * r1)
        resistance.draw("line", f"{pack.slow_s:.3g} s branch", "green", soc, 1000 * r2)
        yield from (voltage, resistance)
