"""The manual's commands run, its links lead somewhere, and its schemas are the messages'."""

import json
import re
import runpy
import shlex
from functools import partial
from itertools import islice
from pathlib import Path

import pytest
from pydantic import Field
from servers import HOST, free_port, wait_until

from pfstream import Tracker, load_model, simulate
from pfstream.settings import Settings
from pfstream.tracker.schemas import MESSAGES, json_schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The guides are checked for commands that work, not for accuracy, so their trackers predict less.
LESS_WORK = (
    "prediction.paths=100",
    "prediction.steps=10",
    "filter.particles=200",
    "update.threshold=0",
    "update.max_age_share=0.2",
)


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    return [words for line in lines for each in unrolled(line) if (words := shlex.split(each, comments=True))]


def unrolled(line):
    if not (loop := re.fullmatch(r"for n in \$\(seq (\d+) (\d+)\); do (.*); done", line)):
        return [line]
    return [loop[3].replace("$n", str(n)) for n in range(int(loop[1]), int(loop[2]) + 1)]


# The Python guide has no commands, and tests/api runs its code.
GUIDES = [page for page in sorted(ROOT.glob("docs/guides/*.md")) if page.stem != "python"]


@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDES], ids=lambda page: page.stem)
def test_a_guides_commands_lead_to_a_live_answer(page, quick_cli, launch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daemon, answer, listen = None, None, f"{HOST}:{free_port()}"
    for program, command, *rest in commands(page):
        if program in ("make", "python3", "pip"):  # which have set up this test
            continue
        if program == "head":
            count, source, _, target = rest
            Path(target).write_text("".join(Path(source).read_text().splitlines(keepends=True)[: int(count)]))
            continue
        assert program == "pfstream"
        rest = [each for word in rest for each in (sorted(Path().glob(word)) if "*" in word else [word])]
        if command in ("run", "replay", "evaluate", "plan") and "--model" in rest:
            rest += [f"--set={setting}" for setting in LESS_WORK]
        if command == "simulate" and ("ebike" in rest or "exponential" in rest):
            rest += ["--set=simulation.step=5"]
        if command == "run":
            daemon = launch(
                command, *rest, "--listen", listen, "--state-dir", tmp_path / "state"
            ).wait_ready()
        elif "--broker" in rest:
            rest[rest.index("--broker") + 1], rest[rest.index("--speed") + 1] = f"mqtt://{listen}", 0
            sent = int(re.search(r"Published ([\d,]+)", quick_cli(command, *rest).stdout)[1].replace(",", ""))
            answer = wait_until(
                partial(state_after, daemon, rest[rest.index("--asset") + 1], sent), "a state"
            )
        else:
            quick_cli(command, *rest, *(["--state-dir", tmp_path / "state"] if command == "export" else []))
    assert answer["remaining"]["median"] >= 0


def state_after(daemon, asset, samples):
    status, body = daemon.get(f"/api/assets/{asset}")
    state = status == 200 and json.loads(body)
    return state if state and state["samples"] == samples else None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert heading in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_index_lists_every_page():
    docs = ROOT / "docs"
    index = (docs / "README.md").read_text(encoding="utf-8")
    pages = [page.relative_to(docs).as_posix() for page in docs.glob("**/*.md")]
    assert [page for page in pages if f"({page})" not in index] == ["README.md"]


@pytest.fixture(scope="module")
def settings_script():
    return runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))


def test_the_settings_page_is_current(settings_script):
    page = (ROOT / "docs/reference/settings.md").read_text(encoding="utf-8")
    assert re.findall(r"<!-- generated: (\w+) -->", page) == ["model", "kinds", "daemon", "cluster"]
    assert page == settings_script["settings_page"](page), "run scripts/write-docs"


def test_a_setting_with_no_description_stops_the_settings_page(settings_script):
    class Pump(Settings):
        stages: int = Field(2, ge=1)
        """The number of impellers."""
        head_m: float

    row = settings_script["table"](Pump, ["stages"]).splitlines()[-1]
    assert row == "| `stages` | integer ≥ 1 | `2` | The number of impellers. |"
    with pytest.raises(LookupError, match=r"Pump\.head_m has no description"):
        list(settings_script["sections"](Pump))


@pytest.mark.parametrize("name", MESSAGES)
def test_the_schema_files_are_current(name):
    assert json.loads((ROOT / f"docs/schemas/{name}.json").read_text()) == json_schema(name)


@pytest.mark.parametrize("name", ["ebike", "motor"])
def test_messages_follow_their_schemas(name):
    extras = {
        "alerts": {"soon": {"within": load_model(name).settings.prediction.horizon, "probability": 0.5}},
        "maintenance": {"replacement_cost": 1, "failure_cost": 9},
    }
    tracker = Tracker(model := load_model(name, extras))
    messages = [each for sample in islice(simulate(model), 15) for each in tracker.step(sample).messages()]
    has_plans = model.kind == "battery"
    messages += [tracker.plan({"duration_s": 60, "power_w": 200})] if has_plans else []
    assert {message["type"] for message in messages} == set(MESSAGES) - (set() if has_plans else {"plan"})
    for message in messages:
        MESSAGES[message["type"]].model_validate_json(json.dumps(message), strict=True, extra="forbid")
