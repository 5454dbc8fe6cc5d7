"""An operator's second week, through Mosquitto, on the daemon and on a cluster. The samples are simulated."""

import getpass
import io
import json
import os
import re
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pytest
from browser import browser  # noqa: F401
from ordeal import MODEL, SETTINGS, long_life
from servers import HOST, LOGIN, SHIPPED_CONFIG, Listener, Mosquitto, require_program, wait_until
from store_rig import sql

from pfstream import Tracker, checkpoint, load_model
from pfstream.ingest.live.payloads import write_samples
from pfstream.model import SHIPPED
from pfstream.settings import parse_overrides

LIFE = long_life(100)
CONFIG = 'model = "pump.toml"\nseed = 7\n[home_assistant]\ndiscovery = true\n'
STATE = "KV_pfstream_state"
FLAGS = [f"--set={setting}" for setting in SETTINGS]


class Week:
    def __init__(self, folder: Path, listener: Listener, url: str, cli) -> None:
        self.listener, self._url, self._cli = listener, url, cli
        self.config, self.model = folder / "fleet.toml", folder / "pump.toml"
        self.config.write_text(CONFIG)
        self.model.write_text((SHIPPED / "linear.toml").read_text())
        self.offline = Tracker(MODEL, "pmup", 7)

    def assets(self, *words, input="", **options):
        with patch("sys.stdin", io.StringIO(input)):
            return self._cli("assets", *words, "--broker", self._url, **options)

    def feed(self, asset: str, samples) -> None:
        self.listener.send(f"pfstream/{asset}/sample", write_samples(samples))

    def go_on(self, asset: str, samples) -> None:
        """The asset must say what a tracker says that nothing has disturbed."""
        self.feed(asset, samples)
        expected = [self.offline.step(sample) for sample in samples][-1].state_message() | {"asset": asset}
        assert self.listener.wait_for(f"pfstream/{asset}/state", samples=expected["samples"]) == expected

    def retained(self, word: str) -> list[str]:
        latest = {topic: text for topic, text in list(self.listener.heard) if "/config" in topic}
        latest |= {t: x for t, x in list(self.listener.heard) if t.endswith(("/state", "/prediction"))}
        return [text for topic, text in latest.items() if word in topic and text]

    def run(self, roles, crash) -> None:
        """`roles` gives the processes that take SIGHUP, with the one that serves the assets last."""
        listener = self.listener

        def reload():
            for role in roles():
                role.process.send_signal(signal.SIGHUP)

        def shown():
            return sorted(asset["asset"] for asset in json.loads(roles()[-1].get("/api/assets")[1]))

        listener.send("pfstream/junk/sample", "{oops")
        for asset in "typo1", "typo2", "other":
            self.feed(asset, LIFE[:30])
            listener.wait_for(f"pfstream/{asset}/state", samples=30)
        self.go_on("pmup", LIFE[:30])
        assert shown() == ["other", "pmup", "typo1", "typo2"]
        assert "typo2  tracking  30" in self.assets("list").stdout

        for verb in "forget", "reset":
            refused = self.assets(verb, "nosuch", "-y", check=False)
            assert refused.returncode == 2 and "no such asset" in refused.stderr
        assert self.assets("forget", "typo*", input="n\n", check=False).returncode == 2
        assert "typo1, typo2?" in self.assets("forget", "typo*", input="y\n").stderr
        self.assets("rename", "pmup", "pump")
        self.go_on("pump", LIFE[30:40])
        assert shown() == ["other", "pump"] and "typo" not in roles()[-1].get("/metrics")[1]
        assert (self.retained("typo"), self.retained("pmup"), len(self.retained("pump"))) == ([], [], 3)

        crash()
        self.go_on("pump", LIFE[40:50])
        assert "already an asset" in self.assets("rename", "pump", "other", check=False).stderr
        assert json.loads(roles()[-1].get("/api/assets/pump/history")[1])["states"][0]["t"] == 0
        self.feed("typo1", LIFE[:2])
        listener.wait_for("pfstream/typo1/state", samples=2)

        self.config.write_text("modle = 1")
        reload()
        wait_until(lambda: all("modle" in role.log for role in roles()), "the refusal")
        assert roles()[-1].metric("pfstream_config_last_reload_successful") == 0
        self.go_on("pump", LIFE[50:60])

        self.config.write_text(CONFIG + "[assets.pump.set]\nparameters.rate = 0.004\n")
        reload()
        listener.wait_for("pfstream/pump/prediction", reason="model", t=LIFE[59].t)
        refitted = load_model("linear", parse_overrides([*SETTINGS, "parameters.rate=0.004"]))
        self.offline, _ = checkpoint.read(checkpoint.dump(self.offline), refitted, 7, may_take_over=True)
        self.offline.predict_again("model")
        self.go_on("pump", LIFE[60:70])

        assert "70 samples" in self.assets("retrack", "pump", "--yes").stdout
        self.offline = Tracker(refitted, "pmup", 7)
        for sample in LIFE[:70]:
            self.offline.step(sample)
        self.go_on("pump", LIFE[70:80])
        assert "" not in listener.texts("pfstream/pump/state")

        self.config.write_text(
            CONFIG + '[mqtt]\nmanage_assets = false\n[assets.pump]\nmodel = "ebike-paper"\n'
        )
        reload()
        wait_until(lambda: "cannot go on" in listener.texts("pfstream/pump/event")[-1], "the other kind")
        wait_until(lambda: roles()[0].log.count("configuration reloaded") == 2, "the reload")
        assert "manage_assets" in self.assets("forget", "pump", "-y", check=False).stderr
        assert "80 samples" in self.assets("show", "pump").stdout and roles()[-1].get("/readyz")[0] == 200
        listener.send("pfstream/pump/sample", {"t": 0, "current": 2, "voltage": 41})

        def sensors():
            heard = list(listener.heard)
            return [json.loads(text)["components"] for topic, text in heard if "/pfstream_pump_" in topic]

        wait_until(lambda: "condition" not in sensors()[-1], "the battery's sensors")
        assert sensors()[-2]["condition"] == {"platform": "sensor"} and "charge" in sensors()[-1]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_week_on_the_daemon(shipped_mosquitto, launch, listen, quick_cli, tmp_path, workers):
    week = Week(tmp_path, listen(shipped_mosquitto.port, login=LOGIN), shipped_mosquitto.url, quick_cli)
    state = tmp_path / "state"
    arguments = "run", week.config, *FLAGS, "--broker", shipped_mosquitto.url, "--state-dir", state
    daemons = [launch(*arguments, "--workers", workers).wait_ready()]

    def crash():
        daemons.pop().kill()
        daemons.append(launch(*arguments, "--workers", workers).wait_ready())

    week.run(lambda: daemons, crash)
    assert sql(state, "SELECT count(*) FROM journal WHERE asset LIKE 'typo%'") == [(1,)]


def test_a_sighup_during_start_up_is_obeyed_afterwards(shipped_mosquitto, launch, tmp_path):
    os.mkfifo(config := tmp_path / "slow.toml")
    daemon = launch("run", config, "--model", "linear", "--broker", shipped_mosquitto.url)
    with config.open("w"):  # the daemon is reading it until this is closed
        daemon.process.send_signal(signal.SIGHUP)
        config.unlink()
        config.touch()
    daemon.wait_ready()
    wait_until(lambda: "configuration reloaded" in daemon.log, "the reload")


def test_a_week_on_a_cluster(quick_cli, tmp_path):
    pytest.importorskip("nats")
    from nats_servers import Rig

    settings = "cluster.lease_s=1.5", "cluster.partitions=3", *SETTINGS
    with Rig(tmp_path, 1, "linear", settings) as rig:
        week = Week(tmp_path, rig.listener, rig.mosquitto.url, quick_cli)

        def start():
            rig.bridge(week.config), rig.worker(week.config)
            wait_until(lambda: "this bridge is active" in rig.bridges[0].log, "the bridge")
            rig.bridges[0].wait_ready()

        def crash(meanwhile=None):
            rig.bridges.pop().kill(), rig.workers.pop().kill()
            if meanwhile:
                rig.nats.ask(meanwhile)
            start()
            rig.wait_balanced()
            rig.workers[0].wait_ready()

        rig.nats.start()
        start()
        week.run(lambda: rig.bridges + rig.workers, crash)
        assert rig.workers[0].get("/api/assets/typo2/history")[0] == 404
        junk_limits_and_lost_checkpoints(week, rig, crash)


def junk_limits_and_lost_checkpoints(week: Week, rig, crash) -> None:
    """The cluster has the assets `pump`, which began as `pmup`, `other` and `typo1`."""
    from pfstream.service.cluster.jetstream import key_of

    listener, limit = week.listener, "[limits]\nassets = 5\n"

    def checkpoint_of(key: str) -> str | None:
        subjects = rig.nats.stream(STATE, ">").state.subjects
        return next((each for each in subjects if re.search(rf"\.\d+\.{key_of(key)}$", each)), None)

    week.config.write_text(CONFIG + limit + "[assets.own.set]\nhazard.threshold = 2.0\n")
    for role in *rig.bridges, *rig.workers:
        role.process.send_signal(signal.SIGHUP)
    wait_until(lambda: rig.bridges[0].log.count("configuration reloaded") == 3, "the limit")
    # The worker has read it once it wants the fallback model for `pump`.
    wait_until(lambda: "".join(listener.texts("pfstream/pump/event")).count("cannot go on") == 2, "the entry")
    week.feed("own", LIFE[:30])
    for junk in "wrong1", "wrong2":  # each has the last place until its sample is judged
        listener.send(f"pfstream/{junk}/sample", {"t": 1, "value": "high"})
        listener.wait_for(f"pfstream/{junk}/event", name="sample_refused")
    for asset in "blank", "extra":
        listener.send(f"pfstream/{asset}/sample", {"t": 1})
    listener.wait_for("pfstream/blank/state", samples=1)
    assert "already an asset" in week.assets("rename", "own", "blank", check=False).stderr
    assert "limit of 5 assets" in rig.bridges[0].log and not listener.texts("pfstream/extra/state")
    week.assets("rename", "own", "wrong1")
    wait_until(lambda: checkpoint_of("wrong2") and not checkpoint_of("wrong1"), "one junk id to be left")
    week.offline = Tracker(load_model("linear", parse_overrides([*SETTINGS, "hazard.threshold=2"])), "own", 7)
    for sample in LIFE[:30]:
        week.offline.step(sample)
    week.go_on("wrong1", LIFE[30:40])

    # Two assets lose their checkpoints, one beyond recognition, and their partition loses its journal.
    spoilt = {checkpoint_of("pmup"): 20, checkpoint_of("blank"): -20}
    (partition,) = {subject.split(".")[-2] for subject in spoilt}

    async def spoil(js):
        for subject, end in spoilt.items():
            await js.publish(subject, (await js.get_last_msg(STATE, subject)).data[:end])
        await js.purge_stream("pfstream_journal", subject=f"pfstream.journal.{partition}")

    week.config.write_text("stale_after_s = 0.2\n" + CONFIG + limit)
    crash(spoil)
    wait_until(lambda: not checkpoint_of("wrong2"), "the junk to expire")
    week.go_on("wrong1", LIFE[40:50])  # with its own threshold, though the entry has gone
    assert "_changed" not in "".join(listener.texts("pfstream/wrong1/event"))
    assert checkpoint_of("pmup") and checkpoint_of("blank")
    assert "already an asset" in week.assets("rename", "pump", "blank", check=False).stderr
    week.feed("pump", LIFE[:1])
    listener.wait_for("pfstream/pump/state", samples=1)


def test_with_the_shipped_access_list_a_device_harms_no_other_asset(launch, listen, tmp_path):
    broker, passwords = Mosquitto(tmp_path), tmp_path / "passwords"
    passwords.touch()
    for user in "pfstream", "operator", "bike7":
        program = require_program("mosquitto_passwd", "mosquitto")
        subprocess.run([program, "-b", passwords, user, LOGIN[1]], check=True, capture_output=True)
    broker.config.write_text(
        f"listener {broker.port} {HOST}\nuser {getpass.getuser()}\n"
        f"password_file {passwords}\nacl_file {SHIPPED_CONFIG.with_name('acl')}\n"
    )
    with ExitStack() as cleanup:
        cleanup.callback(broker.stop)
        broker.start()
        url = f"mqtt://pfstream:{LOGIN[1]}@{HOST}:{broker.port}"
        launch("run", "--model", "linear", *FLAGS, "--broker", url).wait_ready()
        operator, device = (
            listen(broker.port, "pfstream/#", (name, LOGIN[1])) for name in ("operator", "bike7")
        )
        operator.send("pfstream/pump/sample", write_samples(LIFE[:5]))
        device.send("pfstream/bike7/sample", write_samples(LIFE[:2]))
        device.send("pfstream/pump/command", {"command": "forget"})
        device.send("pfstream/pump/command", {"command": "rename", "to": "gone"})
        device.send("pfstream/bike7/command", {"command": "rename", "to": "pump"})
        assert "already" in device.wait_for("pfstream/bike7/event", name="command_refused")["message"]
        operator.send("pfstream/pump/sample", write_samples(LIFE[5:6]))
        operator.wait_for("pfstream/pump/state", samples=6)
        assert "" not in operator.texts("pfstream/pump/state")


def test_the_page_keeps_the_answer_through_a_retrack_and_loses_a_forgotten_asset(
    browser,  # noqa: F811
    launch,
    listen,
    mosquitto,
):
    daemon = launch("run", "--model", "linear", *FLAGS, "--broker", mosquitto.url).wait_ready()
    device = listen(mosquitto.port)
    device.send("pfstream/pump/sample", write_samples(LIFE[:30]))
    device.wait_for("pfstream/pump/state", samples=30)
    tab = browser.open(f"http://{HOST}:{daemon.port}/#asset=pump")
    tab.page.locator("#status.good").wait_for()

    # A real one would have to be long for the page to be sure of seeing it.
    asset = json.loads(daemon.get("/api/assets/pump")[1])
    tab.page.route(
        re.compile(r"/api/assets/(pump|\?id=pump)$"), lambda r: r.fulfill(json=asset | {"retracked": 0.4})
    )
    tab.page.locator("#warning").filter(has_text="40% is done").wait_for()
    tab.page.unroute_all()

    device.send("pfstream/pump/command", {"command": "forget"})
    tab.page.locator("#welcome").wait_for()
    assert tab.page.is_hidden("#asset")
