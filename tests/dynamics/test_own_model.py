"""A user's own kind. The class under test is the example in the docs."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from pfstream import InputError, Tracker, load_model, simulate
from pfstream.filters import filters_for
from pfstream.fitting.outcome import decide
from pfstream.fitting.own_kind import fit_own_kind
from pfstream.ingest.logs import Run
from pfstream.model import save_model
from pfstream.service.config import Flags, load_config
from pfstream.service.storage.records import JournalEntry
from pfstream.service.workers.consumer import JournalConsumer

PAGE = (Path(__file__).parents[2] / "docs/how-to/wear-model.md").read_text(encoding="utf-8")
SECTION = PAGE[PAGE.index("## Write your own model") :]
CODE, MODEL, COMMANDS = (
    re.search(f"```{kind}\n(.*?)```", SECTION, re.S)[1] for kind in ("python", "toml", "sh")
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "pad.py").write_text(CODE)
    (tmp_path / "pad.toml").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_commands_of_the_docs_run(cli):
    outputs = [cli(*shlex.split(line)[1:]).stdout for line in COMMANDS.splitlines()]
    assert "thickness" in outputs[1] and "pad.csv" in "".join(outputs)


def test_every_filter_predicts_its_failure():
    life = list(simulate(load_model("pad.toml"), seed=2))
    for method in filters_for(load_model("pad.toml").dynamics):
        tracker = Tracker(load_model("pad.toml", {"filter": {"method": method, "particles": 300}}))
        last = [tracker.step(sample) for sample in life[: len(life) * 2 // 3]][-1]
        assert last.t + last.remaining.median == pytest.approx(life[-1].t, rel=0.08), method


def test_the_daemon_follows_it_and_no_message_loads_a_class(folder):
    (folder / "other.py").write_text("open('ran', 'w').close()")
    consumer = JournalConsumer(load_config(None, Flags(model="pad.toml")))
    payload = {"t": 0, "value": 11.0, "kind": "other.py:Kind", "model": "other.py:Kind"}
    consumer.deliver("other.py:Kind", JournalEntry("sample", json.dumps(payload).encode(), 0.0))
    state = json.loads(dict(consumer.waiting[0].process().messages)["state"])
    assert state["estimate"]["thickness"]["mean"] == pytest.approx(11.0, abs=0.05)
    assert not (folder / "ran").exists()


def test_a_saved_model_finds_the_class_from_its_own_folder(folder, monkeypatch):
    (folder / "models").mkdir()
    save_model(load_model("pad.toml").settings.model_dump(exclude_unset=True), Path("models/copy.toml"))
    assert 'kind = "../pad.py:BrakePad"' in Path("models/copy.toml").read_text()
    monkeypatch.chdir(folder.parent)
    assert load_model(folder / "models/copy.toml").dynamics.new_thickness == 12.0


@pytest.mark.parametrize("kind", ["pad:BrakePad", "brake-pad"])
def test_a_module_or_an_entry_point_names_it(kind, folder, monkeypatch):
    (package := folder / "brakes-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: brakes\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[pfstream.kinds]\nbrake-pad = pad:BrakePad\n")
    monkeypatch.syspath_prepend(folder)
    assert load_model("pad.toml", {"kind": kind}).dynamics.states == ("thickness", "log_rate")


def test_a_fleet_teaches_it_its_prior_and_its_noises():
    prior = {"names": ["log_rate"], "mean": [-2.3], "sd": [0.1]}
    truth = load_model("pad.toml", {"parameters": {"prior": prior, "measurement_sd": 0.3}})
    lives = []
    for seed in range(6):
        t, values = np.array([(s.t, s.values["value"]) for s in simulate(truth, seed)]).T
        lives.append(decide(Run("pad", "h", t, {"value": values}, 0), "value", 3.0))
    save_model(fit_own_kind("pad.py:BrakePad", lives, 3.0).model, Path("fitted.toml"))
    fitted = load_model("fitted.toml").dynamics
    assert fitted.prior.mean[0] == pytest.approx(-2.3, abs=0.12)
    assert 0.04 < fitted.prior.sd[0] < 0.2
    assert fitted.measurement_sd == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        ("lost.py:BrakePad", "lost.py: No such file"),
        ("pad.py", "names no class"),
        ("pad.py:BreakPad", "did you mean BrakePad"),
        ("pad.py:Prior", "is not a kind"),
        ("no_such_brakes.pad:BrakePad", "there is no module"),
        ("linaer", "did you mean linear"),
    ],
)
def test_a_missing_class_gets_one_line(kind, complaint):
    with pytest.raises(InputError, match=f"^pad.toml: kind: .*{complaint}.*$"):
        load_model("pad.toml", {"kind": kind})


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("import math", "import maths", r"No module named 'maths' \(pad.py, line 1\)"),
        ("(Dynamics):", "(Dynamics)", "SyntaxError.*line 8"),
        ("def observe", "def observ", r"lacks observe\(\)"),
        ("noises = 1", "", "lacks noises"),
        ('watched = "thickness"', 'watched = "thicknes"', "did you mean thickness"),
        ("noise[0]", "noise[1]", r"advance fails: IndexError.*pad.py, line 27"),
        ("return x[0]", "return x", r"observe: it returns shape \(2, 37\)"),
        ("if math.isnan(reading)", "if False", "NaN reading"),
        ('u["force_kn"]', 'math.sqrt(u["force_kn"])', "when each input is an array"),
        ("np.stack([thickness - worn, log_rate])", "x", "returns x itself"),
    ],
)
def test_a_broken_class_gets_one_line(right, wrong, complaint, folder):
    (folder / "pad.py").write_text(CODE.replace(right, wrong))
    with pytest.raises(InputError, match=f"^pad.toml: kind: .*{complaint}.*$"):
        load_model("pad.toml")
