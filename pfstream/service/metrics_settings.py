"""The `[metrics]` section of the daemon's settings."""

from pydantic import PositiveFloat

from pfstream.settings import Settings

_MINUTES = tuple(60.0 * n for n in (1, 2, 5, 10, 15, 20, 30, 45, 60, 90))
_HOURS = tuple(3600.0 * n for n in (2, 4, 8, 12))
_DAYS = tuple(86400.0 * n for n in (1, 2, 4, 7, 14, 30, 90, 365))


class MetricsSettings(Settings):
    per_asset: bool = True
    risk_within_seconds: tuple[PositiveFloat, ...] = _MINUTES + _HOURS + _DAYS
    risk_within_cycles: tuple[PositiveFloat, ...] = (1, 2, 5, 10, 20, 50, 100, 200, 300, 500, 1000, 2000)
