"""What `deploy/` ships, checked by the programs that it is for."""

import getpass
import json
import math
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import urllib.parse
import urllib.request
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import typer.main
from servers import HOST, free_port, require_program, wait_until
from short_life import SETTINGS, ridden, short_life

from pfstream.cli import app
from pfstream.errors import InputError
from pfstream.ingest.live.payloads import write_samples
from pfstream.model import load_model
from pfstream.sample import Sample
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.feed import publish_samples
from pfstream.service.mqtt.packets import MOST_PACKET_BYTES
from pfstream.simulation import simulate

DEPLOY = Path(__file__).resolve().parent.parent / "deploy"
DASHBOARD = DEPLOY / "grafana" / "dashboards" / "pfstream.json"
UNIT = DEPLOY / "systemd" / "pfstream.service"


def run(*command, **options) -> str:
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def promtool(*arguments, **options) -> str:
    return run(require_program("promtool", "prometheus"), *arguments, **options)


@contextmanager
def server(port, *command, **options):
    def accepts():
        assert process.poll() is None, f"{command[0]} did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    with subprocess.Popen(command, **options) as process:
        try:
            wait_until(accepts, command[0])
            yield
        finally:
            process.kill()


def ask(port, route, **parameters):
    """Prometheus's answer; None while it is starting."""
    url = f"http://{HOST}:{port}/api/v1/{route}?{urllib.parse.urlencode(parameters)}"
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
            return json.load(reply)["data"]
    except urllib.error.HTTPError as error:
        assert error.code == 503, error.read()


@pytest.fixture
def copy(tmp_path):
    """A copy of `deploy/` with no passwords."""
    return shutil.copytree(DEPLOY, tmp_path / "deploy", ignore=shutil.ignore_patterns(".env", "passwords"))


def make_secrets(folder) -> dict[str, str]:
    run(folder / "compose" / "make-secrets")
    return dict(line.split("=") for line in (folder / ".env").read_text().split())


def test_prometheus_scrapes_the_daemon_and_answers_every_query_of_the_dashboard(launch, listen, copy):
    program, mqtt_port, port = require_program("prometheus", "prometheus"), free_port(), free_port()
    models = {"bike": "ebike", "cell": "capacity-fade", "millivolts": "ebike"}
    casting = [f"--set=assets.{asset}.model={model}" for asset, model in models.items()]
    casting += [f"--set={setting}" for setting in SETTINGS]
    daemon = launch("run", "--listen", f"{HOST}:{mqtt_port}", *casting)
    config = copy / "prometheus" / "prometheus.yml"
    config.write_text(config.read_text().replace(":9753", f":{daemon.port}").replace("15s", "250ms"))
    flags = (
        f"--config.file={config}",
        f"--storage.tsdb.path={copy}/data",
        f"--web.listen-address={HOST}:{port}",
    )

    with server(port, program, *flags):
        daemon.wait_ready()
        device = listen(mqtt_port)
        cell, bike = simulate(load_model("capacity-fade"), 0), ridden(short_life(14))
        device.send("pfstream/cell/sample", write_samples([next(cell) for _ in range(40)]))
        device.send("pfstream/bike/sample", write_samples(bike[:10]))
        device.send("pfstream/bike/sample", "not JSON")
        wait_until(lambda: (ask(port, "query", query="up == 1") or {}).get("result"), "a scrape")

        def has_data(expression, asset):
            query = expression.replace("$asset", asset).replace("$__rate_interval", "1m")
            return any(
                math.isfinite(float(row["value"][1])) for row in ask(port, "query", query=query)["result"]
            )

        # A latency has a rate only if something happens between two scrapes.
        loose = replace(bike[-1], values={**bike[-1].values, "temperature_c": -127.0})
        device.send("pfstream/bike/sample", write_samples([*bike[10:-1], loose]))
        device.send("pfstream/bike/command", {"command": "plan", "distance_km": 2})
        board = json.loads(DASHBOARD.read_text())
        queries = [target["expr"] for panel in board["panels"] for target in panel.get("targets", ())]
        assert len(queries) > 15
        for query in queries:
            asset = "cell" if re.search(r'pfstream_remaining_cycles|"cycles"', query) else "bike"
            wait_until(partial(has_data, query, asset), query)

        (variable,) = board["templating"]["list"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        assert ask(port, f"label/{label}/values", **{"match[]": metric}) == ["bike", "cell"]
        device.send("pfstream/millivolts/sample", {"t": 0, "current": 7, "voltage": 39000})
        alerts = [rule for group in ask(port, "rules")["groups"] for rule in group["rules"]]
        assert len(alerts) == 13
        for selector in re.findall(r"pfstream_\w+(?:{unit.*?})?", " ".join(a["query"] for a in alerts)):
            wait_until(partial(has_data, selector, ""), selector)
    promtool("check", "metrics", input=daemon.get("/metrics")[1])


def test_promtool_accepts_both_configurations_and_the_alerts_pass_their_tests(copy):
    assert "13 rules found" in promtool("check", "config", copy / "prometheus" / "prometheus.yml")
    assert "SUCCESS" in promtool("test", "rules", copy / "prometheus" / "alerts_test.yml")
    # Its token and rules are put in place by Compose.
    assert "SUCCESS" in promtool("check", "config", "--syntax-only", copy / "compose" / "prometheus.yml")


def test_the_dashboard_is_what_its_generator_writes():
    assert run(sys.executable, DEPLOY / "grafana" / "dashboard.py") == DASHBOARD.read_text()
    panels = json.loads(DASHBOARD.read_text())["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    (source,) = {target["datasource"]["uid"] for panel in panels for target in panel.get("targets", ())}
    assert f"uid: {source}\n" in (DEPLOY / "grafana/provisioning/datasources/pfstream.yml").read_text()


def test_systemd_accepts_the_unit(tmp_path):
    # It insists that the program exists, and only warns of a misspelt setting.
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/pfstream/bin/pfstream", sys.executable))
    assert UNIT.name not in run(require_program("systemd-analyze", "systemd"), "verify", unit)


def test_run_takes_the_shipped_command_lines_and_settings():
    command_lines = [
        shlex.split(re.search(r"ExecStart=\S+ run (.*)", UNIT.read_text())[1]),
        json.loads(re.search(r"(?m)^CMD (.*)", (DEPLOY / "Dockerfile").read_text())[1])[1:],
        re.search(r"- run\n((?: +- .*\n)+)", (DEPLOY / "compose.yaml").read_text())[1].split()[1::2],
    ]
    for arguments in command_lines:
        parsed = typer.main.get_command(app).commands["run"].make_context("run", arguments).params
        assert str(parsed["state_dir"]) == "/var/lib/pfstream"
    assert load_config(DEPLOY / "config" / "pfstream.toml", Flags()).mqtt.username == "pfstream"


def test_compose_accepts_the_stack_only_with_passwords(copy):
    probe = ["docker", "compose", "version"]
    if shutil.which("docker") and subprocess.run(probe, capture_output=True).returncode == 0:
        client = ["docker", "compose"]
    elif shutil.which("docker-compose"):
        client = ["docker-compose"]
    else:
        pytest.skip("no Compose client; install docker-compose-plugin or docker-compose")
    options = {"cwd": copy, "env": {name: os.environ.get(name, "") for name in ("PATH", "HOME")}}
    refused = subprocess.run([*client, "config"], capture_output=True, text=True, **options)
    assert refused.returncode and "run compose/make-secrets" in refused.stderr
    secrets = make_secrets(copy)
    stack = run(*client, "config", **options)
    assert all(secret in stack for secret in secrets.values())
    assert stack.count("127.0.0.1") == 3


def test_composes_broker_takes_the_generated_passwords_and_no_other(copy):
    folder = Path(require_program("mosquitto", "mosquitto")).parent
    secrets, port = make_secrets(copy), free_port()
    assert len(set(secrets.values())) == 4 and (copy / ".env").stat().st_mode & 0o077 == 0

    def feed(login):
        url = f"mqtt://{login}{HOST}:{port}"
        return publish_samples([Sample(0.0, {"value": 0.1})], broker_url=url, asset="pump", speed=0)

    env = secrets | {"PATH": f"{os.environ['PATH']}:{folder}", "TMPDIR": str(copy)}
    with server(port, "sh", copy / "compose" / "start-mosquitto", str(port), HOST, copy, env=env):
        assert feed(f"operator:{secrets['OPERATOR_MQTT_PASSWORD']}@") == 1
        for login in ("", f"operator:{secrets['PFSTREAM_MQTT_PASSWORD']}@"):
            with pytest.raises(InputError, match="PFSTREAM_MQTT_PASSWORD"):
                feed(login)


@pytest.fixture
def etc(tmp_path):
    """A folder like the /etc/mosquitto of Debian's package."""
    (tmp_path / "conf.d").mkdir()
    (tmp_path / "mosquitto.conf").write_text(
        f"user {getpass.getuser()}\npersistence true\npersistence_location {tmp_path}/\n"
        f"include_dir {tmp_path}/conf.d\n"
    )
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_manuals_mosquitto_steps_keep_the_configuration_and_passwords_that_exist(etc):
    passwd, port = require_program("mosquitto_passwd", "mosquitto"), free_port()
    run(passwd, "-b", "-c", etc / "passwords", "old", "old-secret")
    before = contents(etc)
    manual = (DEPLOY.parent / "docs/how-to/deploy.md").read_text()
    install, *users, restart = re.search(r"(?s)## Mosquitto.*?```sh\n(.*?)\n```", manual)[1].splitlines()
    run(install, etc, cwd=DEPLOY.parent)
    for step in users:
        run(passwd, "-b", *step.replace("/etc/mosquitto", str(etc)).split()[1:], "new-secret")
    assert restart == "systemctl restart mosquitto"
    assert all(path.read_bytes().startswith(text) for path, text in before.items())

    ours = etc / "conf.d" / "pfstream.conf"
    ours.write_text(ours.read_text().replace("listener 1883", f"listener {port}"))
    with server(port, require_program("mosquitto", "mosquitto"), "-c", etc / "mosquitto.conf"):
        for login in "old:old-secret", "bike7:new-secret":
            url = f"mqtt://{login}@{HOST}:{port}"
            assert publish_samples([Sample(0.0, {"value": 0.1})], broker_url=url, asset="a", speed=0) == 1
    assert f"max_packet_size {MOST_PACKET_BYTES}\n" in ours.read_text()


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("acl", "user old"),
        ("conf.d/pfstream.conf", "# edited"),
        ("conf.d/home.conf", "password_file /elsewhere"),
        ("conf.d/home.conf", "listener 1883"),
        ("mosquitto.conf", "persistence true"),
    ],
)
def test_a_mosquitto_that_is_already_in_use_is_left_alone(etc, file, text):
    (etc / file).write_text(text)
    before = contents(etc)
    result = subprocess.run([DEPLOY / "mosquitto" / "install", etc], capture_output=True, text=True)
    assert (result.returncode, contents(etc)) == (2, before)
    assert "nothing was changed" in result.stderr
