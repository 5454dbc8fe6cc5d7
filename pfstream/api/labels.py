"""`init`: a battery model from its label. It is apart from `fit`, which is slow to import."""

from collections.abc import Mapping
from typing import Any

from pfstream.api.arguments import in_python_terms, number
from pfstream.errors import InputError
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.model import Model, new_model, override
from pfstream.settings import nested


def init(
    *,
    chemistry: str,
    cells: int,
    capacity_ah: float,
    threshold: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Model:
    """Make a battery model from the pack's label, as `pfstream init` does.

    Parameters
    ----------
    chemistry : "nmc", "nca", "lfp" or "lipo"
    cells : int
        The cells in series: 10 in a 36 V pack, and 13 in a 48 V one.
    capacity_ah : float
        The pack's capacity, as on its label.
    threshold : float, optional
        The pack's cut-off voltage. By default it is 3.0 V a cell, or 2.5 V for LFP.
    overrides : dict, optional
        Settings to change, as in `{"filter.particles": 500}`.
    name : str, optional
        What results and messages call the model.

    Returns
    -------
    Model

    Examples
    --------
    >>> model = pfstream.init(chemistry="nmc", cells=10, capacity_ah=14)
    >>> model.name, model.kind, model.time_unit
    ('nmc-10s-14ah', 'battery', 's')
    """
    with in_python_terms():
        count, amp_hours = number("cells", cells), number("capacity_ah", capacity_ah)
        if count % 1:
            raise InputError(f"--cells {cells}: not a whole number; give the number of cells in series")
        chemistry = str(chemistry).strip().lower()
        cut_off = None if threshold is None else number("threshold", threshold)
        table = override(from_nameplate(chemistry, int(count), amp_hours, cut_off), nested(overrides or {}))
        return new_model(table, name or f"{chemistry}-{count:g}s-{amp_hours:g}ah")
