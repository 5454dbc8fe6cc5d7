"""Every public name is listed and documented, and its examples run."""

import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import pfstream


@pytest.mark.parametrize("name", pfstream.__all__)
def test_a_public_names_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = getattr(pfstream, name), doctest.DocTestRunner()
    assert ">>>" in public.__doc__
    for test in doctest.DocTestFinder().find(public, globs={"pfstream": pfstream}):
        runner.run(test)
    assert runner.tries and not runner.failures


def test_dir_lists_the_public_names_and_no_others():
    assert [name for name in dir(pfstream) if not name.startswith("_")] == sorted(pfstream.__all__)


def test_the_guide_lists_every_public_name():
    guide = (Path(__file__).parents[2] / "docs/guides/python.md").read_text(encoding="utf-8")
    assert [name for name in pfstream.__all__ if f"`{name}" not in guide] == []


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "polars", "matplotlib"]))
import pfstream
assert "numpy" not in sys.modules and "pydantic" not in sys.modules
result = pfstream.track({"t": [0, 1, 2], "value": [0.0, 0.01, 0.02]}, "linear")
assert len(result["value_mean"]) == 3 and "<svg" in result._repr_html_()
for method in result.to_pandas, result.to_polars, result.plot:
    try:
        method()
    except ImportError as error:
        print(error)
"""


def test_the_import_is_light_and_only_three_methods_need_an_extra():
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], text=True)
    assert said.splitlines() == [
        "to_pandas() needs pandas; pip install pandas, or the extra pfstream[pandas]",
        "to_polars() needs polars; pip install polars, or the extra pfstream[polars]",
        "plot() needs matplotlib; pip install matplotlib, or the extra pfstream[plot]",
    ]
