"""Forgetting, renaming and changes of model, with no network. The samples are simulated."""

import asyncio
import json
import random
import time

import pytest
from ordeal import MODEL, long_life, replayed
from store_rig import Rig, sql

from pfstream import Tracker
from pfstream.ingest.live.payloads import write_samples
from pfstream.service.config import Flags, load_config
from pfstream.service.http.metrics import Snapshot
from pfstream.service.mqtt.admission import MOST_FROM_ONE_ID
from pfstream.service.mqtt.publisher import Publisher
from pfstream.service.reload import reloaded
from pfstream.service.storage.export import Export
from pfstream.service.storage.schema import ASSET_TABLES

LIFE = long_life(90)
REFITTED = "parameters.rate=0.004"
FORGET = {"command": "forget"}


class Site(Rig):
    """A rig whose messages go through the intake, which knows the assets' ids."""

    def publish(self, asset: str, channel: str, payload: object, now: float = 0.0) -> "Site":
        text = payload if isinstance(payload, str) else json.dumps(payload)
        self.store.append(self.intake.receive(f"pfstream/{asset}/{channel}", text.encode(), False, now))
        return self

    def feed(self, asset: str, samples, now: float = 0.0) -> "Site":
        for sample in samples:
            self.publish(asset, "sample", write_samples([sample]), now)
        return self

    def rename(self, asset: str, to: object) -> "Site":
        return self.publish(asset, "command", {"command": "rename", "to": to})

    def retained(self, asset: str) -> dict[str, str]:
        sent = {channel: text for name, channel, text in self.out if name == asset and channel != "event"}
        return {channel: text for channel, text in sent.items() if text}


def as_id(messages: dict[str, str], asset: str) -> dict[str, str]:
    return {channel: json.dumps(json.loads(text) | {"asset": asset}) for channel, text in messages.items()}


def rows(folder) -> dict[str, list]:
    found = {name: sql(folder, f"SELECT DISTINCT {key} FROM {name}") for name, key in ASSET_TABLES.items()}
    return {name: keys for name, keys in found.items() if keys}


@pytest.mark.parametrize("crash", ["before any work", "before the broker has it", "afterwards"])
def test_a_renamed_asset_goes_on_as_it_would_have_and_its_old_id_is_a_new_asset(tmp_path, crash):
    site = Site(tmp_path).feed("p", LIFE[:30]).work().rename("p", "q").feed("q", LIFE[30:40])
    site.feed("p", LIFE[:35])
    if crash != "before any work":
        site.work(published=crash == "afterwards")
    site = Site(tmp_path).publish("q", "command", {"command": "reset"}).feed("q", LIFE).work()
    assert as_id(site.retained("q"), "q") == as_id(replayed([*LIFE[:40], None, *LIFE]), "q")
    assert json.loads(site.retained("q")["state"])["asset"] == "q"
    assert site.retained("p") == replayed(LIFE[:35])
    export = Export(tmp_path, "q")
    assert len(export.lives) == 2
    export.close()


def test_a_rename_is_refused_unless_the_id_is_free_and_cannot_fill_the_fleet(tmp_path):
    site = Site(tmp_path).feed("p", LIFE[:30]).feed("q", LIFE[:2])
    for to in "p", "q", "a/b", None, 7:
        site.rename("q", to)
    site.rename("nobody", "r").publish("q", "command", FORGET | {"asset": "p"}).work()
    assert len(site.events("command_refused")) == 7 and site.retained("p") == replayed(LIFE[:30])
    assert site.publish("junk", "sample", "{oops").rename("q", "junk").work().retained("junk")

    site = Site(tmp_path / "bench")
    for number in range(MOST_FROM_ONE_ID + 5):
        site.feed("bench", LIFE[:1]).rename("bench", f"pack{number}")
    assert len(site.store.ids()) == MOST_FROM_ONE_ID + 1


@pytest.mark.parametrize("published", [True, False])
def test_forgetting_leaves_no_row_and_what_follows_is_a_new_asset(tmp_path, published):
    site = Site(tmp_path, "store.checkpoint_samples=10").feed("x", LIFE).rename("x", "p").work()
    assert rows(tmp_path).keys() == ASSET_TABLES.keys() - {"set_aside"}
    site.publish("p", "command", FORGET).work(published=published)
    again = Site(tmp_path).work()
    assert (rows(tmp_path), site.retained("p"), again.retained("p")) == ({}, {}, {})
    assert len(again.events("forgotten")) == (not published)

    again.feed("p", LIFE).publish("p", "command", FORGET).feed("p", LIFE[:40]).work(published=published)
    assert Site(tmp_path).work().retained("p") == replayed(LIFE[:40])
    assert sql(tmp_path, "SELECT count(*) FROM journal") == [(40,)]


def test_junk_and_commands_take_no_place_and_are_dropped(tmp_path):
    site = Site(tmp_path, "limits.assets=2", "stale_after_s=1e-6")
    site.publish("junk", "sample", "{oops").publish("typo", "command", {"command": "reset"})
    site.feed("p", LIFE[:2]).feed("q", LIFE[:2]).feed("r", LIFE[:2]).work(listening_since=0.0)
    assert len(site.events("sample_refused")) == 1 and site.events("forgotten") == []
    assert sorted(rows(tmp_path)["assets"]) == [("p",), ("q",)]


def test_a_silent_asset_expires_only_by_the_setting_and_not_once_it_has_spoken(tmp_path):
    now, expiring = time.time(), "expire_after_days=2"
    site = Site(tmp_path).feed("p", LIFE[:2], now - 3 * 86400).feed("q", LIFE[:2], now - 3 * 86400)
    assert site.work(listening_since=0.0).events("forgotten") == []
    assert Site(tmp_path, expiring).work(listening_since=now).events("forgotten") == []

    site = Site(tmp_path, expiring).work()
    site.worker._housekeeping_due = 0
    asked = [(output.asset, *output.requests) for output in site.worker.work((), 0.0).outputs]
    site.feed("q", LIFE[2:3], now)
    assert [len(site.intake.admission.admit_request(*request, now)) for request in asked] == [1, 0]
    site.store.append(asked)  # as a bridge that has just taken over might
    assert len(site.work().events("forgotten")) == 1 and rows(tmp_path)["assets"] == [("q",)]


def test_a_change_of_model_is_replayed_at_its_place_even_with_no_checkpoint(tmp_path):
    def changed(folder, **work) -> Rig:
        rig = Rig(folder).send(*LIFE[:5]).work().send(*LIFE[5:50]).work()
        rig.worker.configure(Rig(tmp_path / "config", REFITTED).config)
        return rig.work(**work).send(*LIFE[50:]).work(**work)

    undisturbed = changed(tmp_path / "a")
    assert undisturbed.last() != replayed(LIFE) and all(text for *_, text in undisturbed.out)
    assert undisturbed.summaries["p"].predictions["model"] == 1
    changed(tmp_path / "b", published=False)
    assert Rig(tmp_path / "b", REFITTED).work().last() == undisturbed.last()
    sql(tmp_path / "b", "DELETE FROM checkpoints")
    assert Rig(tmp_path / "b", REFITTED).work().last() == undisturbed.last()

    # A file that is changed after a crash takes over where the journal ends, and not at the checkpoint.
    Rig(tmp_path / "c").send(*LIFE[:5]).work().send(*LIFE[5:50])
    assert Rig(tmp_path / "c", REFITTED).work().send(*LIFE[50:]).work().last() == undisturbed.last()


def test_another_kind_leaves_the_last_answer_up_until_it_has_a_sample_of_its_own(tmp_path):
    Rig(tmp_path).send(*LIFE).stop()
    for expected in 1, 0:
        rig = Rig(tmp_path, model="ebike-paper").work().send('{"t": 99, "value": 0.2}').work()
        assert (len(rig.events("model_changed")), rig.last()) == (expected, replayed(LIFE))
    assert rig.summaries["p"].model.kind == "linear"
    state = json.loads(rig.send('{"t": 0, "current": 2, "voltage": 41}').work().last()["state"])
    assert "soc" in state["estimate"] and "prediction" not in rig.last()


def test_the_last_answer_stays_up_through_a_retrack_and_a_crash_in_it(tmp_path):
    Rig(tmp_path).send(*LIFE).work().send("{}", channel="retrack")
    for rig in Rig(tmp_path), Rig(tmp_path):
        asset = rig.worker._consumer.asset("p")
        while not (asset.retrack and asset.retrack.progress):
            rig.worker._prepare(asset, None)
            asset.process()
        assert 0 < asset.summary.retracked < 1 and not asset.is_recovering
        assert asset.summary.state == json.loads(replayed(LIFE)["state"])
    assert rig.work().last() == replayed(LIFE) and rig.summaries["p"].retracked is None
    assert rig.events("retrack_progress")


def test_a_reload_keeps_what_needs_a_restart_and_names_it():
    old, new = (
        load_config(None, Flags("linear", assignments=each))
        for each in ((), ("mqtt.prefix=x", "mqtt.manage_assets=false", "workers=2", "limits.assets=5"))
    )
    config, waiting = reloaded(old, new)
    assert (waiting, config.topics, config.settings.workers) == (["mqtt.prefix", "workers"], old.topics, 1)
    assert (config.settings.limits.assets, config.settings.mqtt.manage_assets) == (5, False)


@pytest.mark.parametrize("seed", range(2))
def test_random_commands_and_crashes_leave_what_undisturbed_trackers_say(tmp_path, seed):
    chance, ids = random.Random(seed), ["a", "b", "c"]
    site, retained, trackers, sent = Site(tmp_path, "store.checkpoint_samples=6"), {}, {}, {}
    for _ in range(70):
        asset, other, draw = chance.choice(ids), chance.choice(ids), chance.random()
        if draw < 0.45 or asset not in trackers:
            tracker = trackers.setdefault(asset, Tracker(MODEL, asset))
            samples = LIFE[sent.get(tracker, 0) :][:3]
            sent[tracker] = sent.get(tracker, 0) + len(samples)
            site.feed(asset, samples)
            for sample in samples:
                tracker.step(sample)
        elif draw < 0.7:
            site.rename(asset, other)
            if other not in trackers:
                trackers[other] = trackers.pop(asset)
        elif draw < 0.8:
            site.publish(asset, "command", {"command": "retrack"})
        else:
            site.publish(asset, "command", FORGET)
            del trackers[asset]
        if chance.random() < 0.4:
            site.work(published=(is_stored := chance.random() < 0.6))
            if not is_stored or chance.random() < 0.3:
                retained |= {(name, channel): text for name, channel, text in site.out}
                site = Site(tmp_path, "store.checkpoint_samples=6")
    retained |= {(name, channel): text for name, channel, text in site.work().out}
    states = {
        name: json.loads(text) for (name, channel), text in retained.items() if channel == "state" and text
    }
    assert states == {name: each.last.state_message() | {"asset": name} for name, each in trackers.items()}
    assert sorted(site.store.ids().values()) == sorted(trackers)
    assert len(site.store.assets()) == len(trackers)


def test_the_daemon_is_not_ready_until_each_asset_has_its_answer_again(tmp_path):
    Rig(tmp_path).send(*LIFE)
    worker, answers = Rig(tmp_path).worker, []
    while not any(answers):
        result = worker.work()
        answers = [summary.state for summary in result.summaries]
        assert (Snapshot([], True, 0, {}, restoring=result.restoring).trouble is None) == any(answers)


@pytest.mark.parametrize("trace", ["history", "set_aside", "pruned"])
def test_an_asset_that_lost_its_checkpoint_and_its_journal_is_not_taken_for_junk(tmp_path, trace):
    Rig(tmp_path).send(*LIFE[:5]).stop()
    sql(tmp_path, "DELETE FROM journal")
    sql(tmp_path, "UPDATE checkpoints SET blob = 'x'" if trace == "set_aside" else "DELETE FROM checkpoints")
    if trace != "history":
        sql(tmp_path, "DELETE FROM history")
    if trace == "pruned":
        sql(tmp_path, "UPDATE assets SET pruned = 5")
    for _ in range(2):
        Site(tmp_path, "stale_after_s=1e-6").work(listening_since=0.0).work(listening_since=0.0)
        assert rows(tmp_path).keys() >= {"assets", trace} - {"pruned"}
    assert Site(tmp_path).publish("p", "command", FORGET).work().events("forgotten")
    assert rows(tmp_path) == {}


def test_a_renamed_asset_whose_checkpoint_is_damaged_says_so_under_its_new_id(tmp_path):
    Site(tmp_path).feed("p", LIFE[:5]).rename("p", "q").feed("p", LIFE[:3]).stop()
    sql(tmp_path, "UPDATE checkpoints SET blob = 'x' WHERE asset = 'p'")
    site = Site(tmp_path).work()
    assert [asset for asset, _, text in site.out if "checkpoint_damaged" in text] == ["q"]
    assert site.retained("p") == replayed(LIFE[:3]) and site.retained("q")


@pytest.mark.parametrize("was_on", ["from the start", "with no sample", "never"])
def test_forgetting_removes_a_home_assistant_device_though_discovery_is_now_off(tmp_path, was_on):
    on = "home_assistant.discovery=true", "home_assistant.prefix=ha"
    Site(tmp_path, *(on if was_on == "from the start" else ())).feed("p", LIFE[:3]).stop()
    Site(tmp_path, *(on if was_on == "with no sample" else ())).work()
    site = Site(tmp_path).work().publish("p", "command", FORGET)
    (publisher := Publisher(site.config)).send(site.worker.work())
    sent = asyncio.run(publisher.outbox.next_batch(100))
    removed = [(each.topic[:21], each.payload) for each in sent if each.topic.endswith("/config")]
    assert removed == ([] if was_on == "never" else [("ha/device/pfstream_p_", "")])


def test_a_renamed_asset_keeps_its_model_until_an_entry_names_its_new_id(tmp_path):
    def started(entries: str, *settings: str) -> Site:
        (config := tmp_path / "config.toml").write_text(entries)
        return Site(tmp_path / "store", *settings, config=config).work()

    site = started("[assets.p]\nset.hazard.threshold = 2.0").feed("p", LIFE[:3]).feed("a", LIFE[:3])
    own = site.work().rename("p", "q").rename("a", "b").work().summaries["q"].model.source
    assert own != site.summaries["b"].model.source
    for entries in "", "[assets.p]\nmodel = 'exponential'":
        site = started(entries)
        assert (site.summaries["q"].model.source, site.events("model_changed")) == (own, [])
    site = started("", REFITTED)
    assert [site.summaries[each].predictions.get("model") for each in "qb"] == [None, 1]
    assert started("[assets.q]\nset.hazard.threshold = 3.0").summaries["q"].model.source != own


@pytest.mark.parametrize("restart", [False, True])
def test_ids_with_only_refused_samples_or_a_plan_keep_no_asset_out(tmp_path, restart):
    site = Site(tmp_path, "limits.assets=2", model="ebike")
    site.publish("plan", "command", {"command": "plan", "distance_km": 5})
    for asset in "x", "x", "y", "z":
        site.publish(asset, "sample", {"t": 1, "voltage": 40}).work()
    assert sorted(site.store.ids()) == ["plan", "x"]
    if restart:
        site = Site(tmp_path, "limits.assets=2", model="ebike").work()
    for asset in "pqr":
        site.publish(asset, "sample", {"t": 1, "voltage": 40, "current": 2})
    site.rename("q", "x").work()
    assert site.retained("p") and site.retained("x") and site.intake.ignored == {"too_many_assets": 1}


def test_an_id_whose_good_sample_is_on_its_way_keeps_its_place(tmp_path):
    good = {"t": 1, "voltage": 40, "current": 2}
    site = Site(tmp_path, model="ebike").publish("p", "sample", {"t": 0, "voltage": 40}, now=1.0)
    (verdict,) = (entry for output in site.worker.work().outputs for entry in output.requests)
    site.publish("p", "sample", good, now=2.0).intake.admission.admit_request("p", verdict, 3.0)
    site.publish("q", "sample", good).rename("q", "p").work()
    assert "already an asset p" in site.events("command_refused")[0]


@pytest.mark.parametrize("blank", [{"t": 1}, {"t": 1, "value": None}, [{"t": 1, "value": ""}]])
def test_an_asset_that_has_sent_only_blanks_holds_its_id_and_a_place(tmp_path, blank):
    site = Site(tmp_path, "limits.assets=2").publish("p", "sample", blank).feed("q", LIFE[:1]).work()
    site.rename("q", "p").publish("r", "sample", blank).work()
    assert "already an asset p" in site.events("command_refused")[0]
    assert site.retained("p") and site.intake.ignored == {"too_many_assets": 1}


def test_forgetting_an_unknown_id_is_refused_each_time(tmp_path):
    site = Site(tmp_path).publish("p", "command", FORGET).work().publish("p", "command", FORGET).work()
    assert (len(site.events("command_refused")), site.events("forgotten")) == (2, [])
    assert site.publish("p", "sample", "{oops").publish("p", "command", FORGET).work().events("forgotten")


def test_a_new_threshold_is_announced_once(tmp_path):
    Rig(tmp_path).send(*LIFE[:5]).stop()
    for expected in 1, 0:
        rig = Rig(tmp_path, "hazard.threshold=2").work()
        assert (len(rig.events("settings_changed")), rig.events("model_changed")) == (expected, [])
