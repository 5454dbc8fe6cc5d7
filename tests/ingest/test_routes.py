"""Made-up routes along a meridian, whose lengths and climbs are known."""

import gzip

import numpy as np
import pytest

from pfstream.errors import InputError
from pfstream.ingest.routes import read_route
from pfstream.planning.plan import read_plan

METRES_IN_A_DEGREE = 111_200  # of latitude, at 48 degrees


def points(along, heights=None, tag="trkpt") -> str:
    elevations = [""] * len(along) if heights is None else [f"<ele>{h:.1f}</ele>" for h in heights]
    return "\n".join(
        f'<{tag} lat="{48 + metres / METRES_IN_A_DEGREE:.7f}" lon="11">{elevation}</{tag}>'
        for metres, elevation in zip(along, elevations, strict=True)
    )


def gpx(body: str) -> str:
    return f'<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'


def track(*segments: str) -> str:
    return gpx(f"<trk><name>Zürich</name>{''.join(f'<trkseg>{s}</trkseg>' for s in segments)}</trk>")


@pytest.fixture
def read(tmp_path):
    def run(content: str | bytes):
        (path := tmp_path / "route.gpx").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_route(str(path))

    return run


def totals(route) -> tuple[float, float, float]:
    """The km, the climb and the descent, as a plan reads them."""
    legs = read_plan({"legs": route.legs})
    climbs = np.array([leg.climb_m for leg in legs])
    return sum(leg.distance_km for leg in legs), climbs[climbs > 0].sum(), -climbs[climbs < 0].sum()


@pytest.mark.parametrize("height", [0, 200])
def test_noise_and_wild_heights_do_not_count_as_climb(read, height):
    rng, along = np.random.default_rng(1), np.arange(0, 10_001, 6.0)
    heights = np.interp(along, [2000, 5000, 5500, 8000], [500, 500 + height, 500 + height, 500])
    heights += rng.normal(0, 5, along.size)
    heights[100::170] = 0
    assert np.diff(heights).clip(min=0).sum() > 4000
    km, up, down = totals(read(track(points(along + rng.normal(0, 2, along.size), heights))))
    assert km == pytest.approx(10, rel=0.01)
    assert (up, down) == pytest.approx((height, height), abs=12)


def test_more_hills_than_legs_keep_their_climb(read):
    along = np.arange(0, 240_001, 100.0)
    route = read(track(points(along, 300 - 25 * np.cos(2 * np.pi * along / 3000))))
    assert len(route.legs) == 60
    assert totals(route) == pytest.approx((240, 80 * 50, 80 * 50), rel=0.05)


def test_a_pause_is_ridden_and_a_lift_is_not(read):
    before, after = points([0, 1000], [100, 150]), points([1100, 2000], [155, 200])
    scrap, top = points([5000, 5010], [700, 720]), points([9000, 10_000], [900, 850])
    km, up, down = totals(read(track(before, "", after, scrap, top)))
    assert km == pytest.approx(3.01, rel=0.005)
    assert (up, down) == pytest.approx((100, 50), abs=4)


def test_a_route_is_read_only_where_there_is_no_track(read):
    route = f"<rte>{points([0, 3000, 5000], [10, 130, 70], 'rtept')}</rte>"
    assert totals(read(gpx(route))) == pytest.approx((5, 120, 60), rel=0.1)
    assert totals(read(gpx(f"{route}<trk><trkseg>{points([0, 900])}</trkseg></trk>")))[0] < 1


@pytest.mark.parametrize("heights", [None, [0, 0]])
def test_without_elevation_it_is_level(read, heights):
    route = read(track(points([0, 2000], heights)))
    assert (route.share_with_elevation, totals(route)) == (0, pytest.approx((2, 0, 0), rel=0.005))


def test_encodings_and_packing_change_nothing(read):
    text = track(points([0, 2000], [10, 60]))
    forms = [text.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")]
    assert all(read(form) == read(text) for form in (*forms, gzip.compress(text.encode()), f"\r\n{text}"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "not a GPX file"),
        ("time_s,current_a\n0,1\n", "not a GPX file"),
        (b"PK\x03\x04\xff\xfe", "not a GPX file"),
        (gpx(points([0, 900], tag="wpt")), "no track or route"),
        (track(points([0])), "no track or route"),
        (track(points([0, 900]))[:-20], "cannot be read"),
        (track('<trkpt lat="north" lon="11"/>'), "cannot be read"),
        (track('<trkpt lat="nan" lon="11"/>'), "not on the Earth"),
        (track(points([0, 900], [0, 800])), "steeper than 1 in 2"),
    ],
    ids=range(9),
)
def test_what_is_no_route_gets_one_clear_message(read, content, words):
    with pytest.raises(InputError, match=f"route.gpx: .*{words}.*; "):
        read(content)
