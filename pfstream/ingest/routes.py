"""A GPX file's track or route, as the legs of a plan.

The heights are smoothed over distance, the profile is cut where its slope changes, and then nearby legs
that both climb or both descend are joined until few enough are left. Joining keeps the total climb.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.ingest.formats.text import TextFile, tidy
from pfstream.weighted import Array

if TYPE_CHECKING:
    from gpxpy.geo import Location

# Each leg is a step of the plan's simulation, and this is about as many as a plan takes anyway.
MOST_LEGS = 60
# A fix wanders by several metres, so a shorter move is not counted until it has added up.
SHORTEST_MOVE_M = 20.0
# A segment that begins this near the end of the last one follows a pause, not a lift or a ferry.
LONGEST_PAUSE_M = 200.0
# A median over the first width removes wild heights, and a line fitted over the second averages the noise.
# Then a bump under the last is ignored. With these, 5 m of noise each 6 m adds under 10 m of climb in 10 km.
MEDIAN_M, SMOOTHING_M, LEAST_BUMP_M = 140.0, 300.0, 10.0
# Bounds the work for a very long route, whose heights are then smoothed more widely.
MOST_GRID_POINTS = 50_000
# No road is this steep for the length of the smoothing, and a plan refuses it.
STEEPEST = 0.5


class Stretch(NamedTuple):
    metres: float
    climb_m: float


class Route(NamedTuple):
    stretches: list[Stretch]
    share_with_elevation: float
    """Of its points. Between them the slope is steady, and beyond them the route is level."""

    @property
    def legs(self) -> list[dict[str, float]]:
        return [{"distance_km": metres / 1000, "climb_m": climb} for metres, climb in self.stretches]


def read_route(path: str) -> Route:
    """The file's tracks in order, or its routes if it has none. Raises `InputError`."""
    file = _GpxFile(path)
    segments = [profile for points in _over_pauses(file.segments()) if len(profile := _profile(points)) > 1]
    if not segments:
        cure = "export the ride or the route as a track, not as waypoints"
        raise InputError(f"{file.name}: it has no track or route that goes anywhere; {cure}")
    stretches = [stretch for segment in segments for stretch in _cut(*segment.T)]
    if any(abs(climb) > STEEPEST * metres for metres, climb in stretches):
        cure = "have a route planner correct its elevation, or give --distance-km and --climb-m instead"
        raise InputError(f"{file.name}: a part of it is steeper than 1 in 2; {cure}")
    heights = np.concatenate(segments)[:, 1]
    # Some planners write 0 for a height that they do not know.
    share = np.isfinite(heights).mean() if np.nan_to_num(heights).any() else 0.0
    return Route(_join(stretches), float(share))


class _GpxFile(TextFile):
    def segments(self) -> list[list["Location"]]:
        import gpxpy
        from gpxpy.gpx import GPXException

        cure = "export the route as GPX"
        with self._explained(), ExitStack() as cleanup:
            stream = self._open(cleanup)
            try:
                text = tidy(self._decoded(stream).read()).strip(" \n\0\x1a")
            except (InputError, EOFError):
                text = ""
        if "<gpx" not in text:
            raise InputError(f"{self.name}: it is not a GPX file; {cure}")
        try:
            gpx = gpxpy.parse(text)
        except (GPXException, ValueError) as error:
            raise InputError(f"{self.name}: its GPX cannot be read ({error!s:.120}); {cure} again") from None
        tracks = [segment.points for track in gpx.tracks for segment in track.segments if segment.points]
        segments: Sequence[Sequence[Location]] = tracks or [route.points for route in gpx.routes]
        for point in (point for points in segments for point in points):
            if not (abs(point.latitude) <= 90 and abs(point.longitude) <= 180):
                place = f"latitude {point.latitude:g}, longitude {point.longitude:g}"
                raise InputError(f"{self.name}: {place} is not on the Earth; {cure} again")
        # A receiver that has no fix may write 0, 0.
        return [[point for point in points if point.latitude or point.longitude] for points in segments]


def _over_pauses(segments: list[list["Location"]]) -> list[list["Location"]]:
    joined: list[list[Location]] = []
    for points in filter(None, segments):
        if joined and _metres(joined[-1][-1], points[0]) < LONGEST_PAUSE_M:
            joined[-1] += points
        else:
            joined.append(points)
    return joined


def _metres(a: "Location", b: "Location") -> float:
    return a.distance_2d(b) or 0.0


def _profile(points: list["Location"]) -> Array:
    """Rows of the distance along a segment and the height, in metres. An unknown height is NaN."""
    rows, last = [(0.0, points[0].elevation)], points[0]
    for point in points[1:]:
        move = _metres(last, point)
        if move >= SHORTEST_MOVE_M or (move >= 1 and point is points[-1]):
            rows.append((rows[-1][0] + move, point.elevation))
            last = point
    return np.array(rows, dtype=np.float64)


def _cut(along: Array, heights: Array) -> list[Stretch]:
    """Stretches of steady slope, by the Douglas-Peucker method on the smoothed heights."""
    from scipy.ndimage import median_filter
    from scipy.signal import savgol_filter

    length, is_known = along.item(-1), np.isfinite(heights)
    if length < SMOOTHING_M or not is_known.any():
        return [Stretch(length, 0.0)]
    grid = np.linspace(0.0, length, min(int(length / SHORTEST_MOVE_M) + 2, MOST_GRID_POINTS))
    median, smoothing = (int(metres / SHORTEST_MOVE_M) | 1 for metres in (MEDIAN_M, SMOOTHING_M))
    level = median_filter(np.interp(grid, along[is_known], heights[is_known]), median, mode="mirror")
    level = savgol_filter(level, smoothing, 1)
    cuts, spans = {0, len(grid) - 1}, [(0, len(grid) - 1)]
    while spans:
        first, last = spans.pop()
        off = np.abs(level[first : last + 1] - np.linspace(level[first], level[last], last - first + 1))
        if off.max() > LEAST_BUMP_M:
            cuts.add(cut := first + int(off.argmax()))
            spans += [(first, cut), (cut, last)]
    return [Stretch(float(grid[b] - grid[a]), float(level[b] - level[a])) for a, b in pairwise(sorted(cuts))]


def _join(stretches: list[Stretch]) -> list[Stretch]:
    """Of any three stretches in a row, two go the same way. The shortest such pairs are joined first."""
    table = np.array(stretches)
    while len(table) > MOST_LEGS:
        metres, is_up = table[:, 0], table[:, 1] > 0
        spans = np.full((2, len(table)), np.inf)
        spans[0, :-1] = np.where(is_up[:-1] == is_up[1:], metres[:-1] + metres[1:], np.inf)
        spans[1, :-2] = np.where(is_up[:-2] == is_up[2:], metres[:-2] + metres[1:-1] + metres[2:], np.inf)
        between, first = divmod(int(spans.argmin()), len(table))
        table[first] += table[first + between + 1]
        table = np.delete(table, first + between + 1, axis=0)
    return list(map(Stretch._make, table.tolist()))
