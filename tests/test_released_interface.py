"""Every name, argument, flag, setting, field, metric and route that a release had is still there."""

import pytest
from released import FIXTURES

LISTS = sorted(FIXTURES.glob("interface-v*/interface.txt"))


def test_the_interface_has_only_grown(tmp_path):
    pytest.importorskip("nats")  # for a cluster's metrics
    from interface import NEEDS, interface

    today = interface(tmp_path)
    assert LISTS
    for path in LISTS:
        released = set(path.read_text(encoding="utf-8").splitlines())
        gone = [line for line in released - today if NEEDS not in line]
        assert sorted(gone) == [], "put these back, or leave an alias"
        demands = [line for line in today - released if NEEDS in line and line.split(NEEDS)[0] in released]
        assert sorted(demands) == [], "give these a default"
