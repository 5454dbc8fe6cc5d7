"""The history, the record and `export` agree on where a life begins. All data is simulated."""

import io
from contextlib import closing

import pytest
from ordeal import long_life
from store_rig import Rig, sql
from test_store_upgrade import RELEASED, released

from pfstream import Sample
from pfstream.ingest.live.payloads import RESET, write_samples
from pfstream.service.http.history import history_message
from pfstream.service.storage.export import Export, history_of
from pfstream.service.storage.history import Selection

LIFE = long_life(12)


def exported(folder, life=None, asset="p"):
    """The life's number, the title of its clock, and its times."""
    with closing(Export(folder, asset, life)) as export:
        export.write_table(text := io.StringIO(), export.columns())
    clock, *times = (line.split(",")[0] for line in text.getvalue().split())
    return export.life, clock, list(map(float, times))


def test_each_kind_has_a_life_and_a_time_unit_of_its_own(tmp_path):
    ride = [Sample(t, {"current": 7.0, "voltage": 40.0}) for t in range(6)]
    Rig(tmp_path, model="ebike-paper").send(*ride[:5]).stop()
    rig = Rig(tmp_path).work().send(write_samples([ride[5], *LIFE])).work()
    assert exported(tmp_path, 1) == (1, "time_s", [0, 1, 2, 3, 4, 5])
    assert exported(tmp_path) == (2, "time_h", [sample.t for sample in LIFE])
    summary, rows = rig.summaries["p"], rig.store.history("p")
    assert history_message(summary, rows, Selection(life=1))["time_unit"] == "s"
    states = history_message(summary, rows, Selection())["states"]
    assert {(state["life"], state["time_unit"]) for state in states} == {(1, "s"), (2, "h")}


@pytest.mark.parametrize("is_undone", [False, True])
def test_a_replaced_part_is_cut_off_at_the_new_ones_first_reading(tmp_path, is_undone):
    times = range(0, 420, 10)
    is_new = {t: 300 <= t < (350 if is_undone else 420) for t in times}
    samples = [Sample(t, {"value": 0.0025 * (t - 300 * is_new[t])}) for t in times]
    Rig(tmp_path).send(write_samples(samples[:31])).stop()
    rig = Rig(tmp_path).send(write_samples(samples[31:])).work()
    assert rig.events("part_replaced") and bool(rig.events("replacement_undone")) == is_undone
    if is_undone:
        assert exported(tmp_path) == (1, "time_h", list(times))
    else:
        assert [exported(tmp_path, life)[2] for life in (1, 2)] == [list(times[:30]), list(times[30:])]


def test_lives_keep_their_numbers_through_idle_resets_retention_and_a_backlog(tmp_path):
    rig = Rig(tmp_path)
    for count in 3, 4:
        rig.send(RESET, RESET, channel="command").send(*LIFE[:count]).work()
    rig.send(RESET, RESET, channel="command").send(*LIFE[:5])
    assert [len(exported(tmp_path, life)[2]) for life in (1, 2, 3)] == [3, 4, 5]
    rig.work()
    sql(tmp_path, "DELETE FROM journal WHERE position <= 7")
    for life, count in (2, 4), (3, 5):
        assert len(exported(tmp_path, life)[2]) == len(history_of(tmp_path, "p", life)["states"]) == count


def test_an_upgrade_keeps_the_numbers_of_lives_and_judges_no_run_that_it_joined(tmp_path):
    folder = released(tmp_path / "old")
    before = [exported(folder, life, "renewed") for life in (1, 2)]
    settings = {"model": None, "config": RELEASED.with_name("daemon.toml")}
    Rig(folder, **settings).work()
    rig = Rig(folder, **settings).work()
    assert [exported(folder, life, "renewed") for life in (1, 2)] == before

    for first in 100, 0:  # the rest of that life, and a whole one
        wear = [Sample(t, {"value": 0.0025 * t}) for t in range(first, 480, 10)]
        rig.send(write_samples(wear), asset="renewed").send(RESET, asset="renewed", channel="command").work()
    joined, whole = history_of(folder, "renewed", None)["runs"]
    assert [joined[name] for name in ("life", "outcome", "used", "answers")] == [2, "ended", None, []]
    assert (whole["life"], whole["counts"], exported(folder, asset="renewed")[0]) == (3, True, 3)
    assert [tally.runs for tally in rig.summaries["renewed"].record.models.values()] == [1]
