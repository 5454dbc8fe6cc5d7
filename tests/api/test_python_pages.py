"""The Python in the README and in the guide runs as it is written."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.usefixtures("figures")


def python_in(page):
    return "".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL))


def test_the_readme_goes_from_a_frame_to_a_plot_with_the_figures_of_replay(quick_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick_cli("simulate", "--model", "ebike", "--set", "simulation.step=30", "-o", "ride.csv")
    code, names = python_in("README.md"), {}
    exec(code, names)
    assert len(code.splitlines()) < 10
    assert Path("ride.png").read_bytes().startswith(b"\x89PNG")

    quick_cli("init", "--chemistry", "nmc", "--cells", 10, "--capacity-ah", 14, "-o", "pack.toml")
    printed = quick_cli("replay", "ride.csv", "--model", "pack.toml", "--seed", 1, "--json").stdout
    states = [each for each in map(json.loads, printed.splitlines()) if each["type"] == "state"]
    expected = [
        (each["t"], each["estimate"]["soc"]["mean"], each["remaining"] and each["remaining"]["median"])
        for each in states
    ]
    assert names["result"].to_polars().select("t", "soc_mean", "remaining_median").rows() == expected
    assert expected[len(expected) // 2][2] > 0


def test_the_guides_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(python_in("docs/guides/python.md"), names)
    # A simulated ride's last row is its true end.
    halfway, end = names["table"].iloc[len(names["table"]) // 2], names["ride"]["t"].iloc[-1]
    assert halfway["remaining_low"] < end - halfway["t"] < halfway["remaining_high"]
    assert names["step"].remaining.median > 0
    assert names["scores"]["error"].max() < 0.1
    assert names["cautious"].settings.hazard.threshold == 0.9
