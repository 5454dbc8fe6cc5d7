"""Logins, TLS and tokens. Nothing here listens or connects beyond loopback."""

import asyncio
import base64
import getpass
import http.client
import os
import re
import signal
import socket
import ssl
import subprocess
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pytest
from paho.mqtt.client import topic_matches_sub
from servers import HOST, Mosquitto, free_port, require_program, wait_until

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import load_adapter, shipped_adapters
from pfstream.ingest.live.topics import ASSET, load_device
from pfstream.sample import Sample
from pfstream.service.addresses import Address, Broker, parse_broker
from pfstream.service.config import Flags, load_config
from pfstream.service.mqtt.client import Client, NotConnected, publish
from pfstream.service.mqtt.embedded import embedded_broker
from pfstream.service.mqtt.feed import publish_samples
from pfstream.service.security import Access

SHIPPED = Path(__file__).parents[2] / "deploy" / "mosquitto"
PASSWORD, WRONG, TOKEN = "right-sesame", "wrong-sesame", "token-sesame"


@pytest.fixture(autouse=True)
def setenv(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("PFSTREAM_MQTT", "PFSTREAM_HTTP"))]:
        monkeypatch.delenv(name)

    def set_all(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"PFSTREAM_{name.upper()}", str(value))

    return set_all


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """Our CA signs `broker` and `client`; `stranger` signs itself."""
    folder, program = tmp_path_factory.mktemp("pki"), require_program("openssl", "openssl")
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for name, options in {
        "ca": "-addext keyUsage=keyCertSign",
        "stranger": "-addext keyUsage=keyCertSign,digitalSignature",
        "broker": f"{signed} -addext subjectAltName=IP:{HOST}",
        "client": signed,
    }.items():
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        command = f"req -x509 {key} -subj /CN={name} -out {name}.crt {options}"
        subprocess.run([program, *command.split()], cwd=folder, check=True, capture_output=True)
    lock = "pkey -in client.key -aes256 -passout pass:1234 -out locked.key"
    subprocess.run([program, *lock.split()], cwd=folder, check=True)
    return folder


class GuardedMosquitto:
    """The shipped configuration and access list, with a second port that wants client certificates."""

    def __init__(self, folder: Path, pki: Path) -> None:
        # With the list's examples turned on, as its comment says.
        (folder / "acl").write_text(re.sub(r"(?m)^#(?=user|topic)", "", (SHIPPED / "acl").read_text()))
        self.port, self.tls_port, self.passwords = free_port(), free_port(), folder / "passwords"
        self.url, self.tls_url = f"mqtt://{HOST}:{self.port}", f"mqtts://{HOST}:{self.tls_port}"
        self.passwords.touch()
        for user in ("pfstream", "operator", "bike7", "venus", "shed"):
            self.set_password(user, PASSWORD)
        own = {
            "listener": f"{self.port} {HOST}",
            "persistence_location": f"{folder}/",
            "password_file": self.passwords,
            "acl_file": folder / "acl",
        }
        shipped = (SHIPPED / "mosquitto.conf").read_text().splitlines()
        lines = [line for line in shipped if line.partition(" ")[0] not in own]
        lines += [f"{key} {value}" for key, value in own.items()]
        lines += [f"user {getpass.getuser()}", f"listener {self.tls_port} {HOST}", "require_certificate true"]
        lines += [f"cafile {pki}/ca.crt", f"certfile {pki}/broker.crt", f"keyfile {pki}/broker.key"]
        (folder / "guarded.conf").write_text("\n".join(lines) + "\n")
        command = [require_program("mosquitto", "mosquitto"), "-c", folder / "guarded.conf"]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def set_password(self, user: str, password: str) -> None:
        program = require_program("mosquitto_passwd", "mosquitto")
        subprocess.run([program, "-b", self.passwords, user, password], check=True, capture_output=True)

    def accepts(self) -> bool:
        assert self.process.poll() is None, "Mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.tls_port)) == 0


@pytest.fixture
def broker(tmp_path, pki):
    broker = GuardedMosquitto(tmp_path, pki)
    try:
        wait_until(broker.accepts, "Mosquitto")
        yield broker
    finally:
        broker.process.kill()
        broker.process.wait()


def certificates(pki, ca="ca", client="client"):
    own = {"mqtt_cert_file": pki / f"{client}.crt", "mqtt_key_file": pki / f"{client}.key"} if client else {}
    return {"mqtt_ca_file": pki / f"{ca}.crt", **own}


def feed(url):
    return publish_samples([Sample(0.0, {"value": 0.1})], broker_url=url, asset="bike7", speed=0)


def configure(*assignments, path=None, **flags):
    return load_config(path, Flags(model="linear", assignments=assignments, **flags))


def test_a_log_reaches_the_daemon_over_tls_with_client_certificates(
    broker, pki, launch, cli, setenv, tmp_path
):
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n")
    (tmp_path / "log.csv").write_text("t,value\n0,0.1\n1,0.2\n2,0.3\n")
    setenv(mqtt_username="pfstream", mqtt_password_file=tmp_path / "password", **certificates(pki))
    daemon = launch("run", "--model", "linear", "--broker", broker.tls_url).wait_ready()
    setenv(mqtt_username="bike7")
    cli(
        "replay",
        tmp_path / "log.csv",
        "--model",
        "linear",
        "--broker",
        broker.tls_url,
        "--asset",
        "bike7",
        "--speed",
        0,
    )
    wait_until(lambda: daemon.metric("pfstream_samples_accepted_total", asset="bike7") == 3, "the samples")
    assert "sesame" not in daemon.log + daemon.get("/")[1] + daemon.get("/metrics")[1]


def test_with_a_wrong_password_the_daemon_says_so_and_tries_until_it_is_right(broker, launch, setenv):
    setenv(mqtt_username="pfstream", mqtt_password=WRONG)
    with pytest.raises(InputError, match="refused the user name or password; check PFSTREAM_MQTT") as error:
        feed(broker.url)
    daemon = launch("run", "--model", "linear", "--broker", broker.url)
    wait_until(lambda: "refused the user name or password" in daemon.log, "the message")
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)

    broker.set_password("pfstream", WRONG)
    broker.process.send_signal(signal.SIGHUP)
    daemon.wait_ready()
    assert daemon.log.count("refused the user name") == 1
    assert "sesame" not in f"{daemon.log} {error.value}"


@pytest.mark.parametrize(
    ("wrong", "message"),
    [({"ca": "stranger"}, "certificate is not trusted"), ({"client": "stranger"}, "broke off TLS")],
)
def test_with_a_wrong_certificate_the_daemon_says_so_and_stays_unready(
    broker, pki, launch, setenv, wrong, message
):
    setenv(mqtt_username="pfstream", mqtt_password=PASSWORD, **certificates(pki, **wrong))
    with pytest.raises(InputError, match=message):
        feed(broker.tls_url)
    daemon = launch("run", "--model", "linear", "--broker", broker.tls_url)
    wait_until(lambda: message in daemon.log, "the message")
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
    assert "Traceback" not in daemon.log


def test_each_way_of_failing_to_connect_names_its_cure(broker, pki, setenv):
    def refusal(url):
        with pytest.raises(InputError) as error:
            feed(url)
        return str(error.value)

    assert "wants a login" in refusal(broker.url)
    assert "write mqtts://" in refusal(f"mqtt://{HOST}:{broker.tls_port}")
    setenv(**certificates(pki, client=None))
    assert "PFSTREAM_MQTT_CERT_FILE" in refusal(broker.tls_url)
    assert "check that the port speaks it" in refusal(f"mqtts://{HOST}:{broker.port}")
    assert "Hostname mismatch" in refusal(f"mqtts://localhost:{broker.tls_port}")
    assert "would not be encrypted" in refusal(broker.url)


def test_the_access_list_keeps_a_device_to_its_own_samples(broker):
    def client(user):
        return Client(Broker(Address(HOST, broker.port), user, PASSWORD), user)

    async def first_heard():
        async with client("operator") as operator, client("bike7") as device:
            await operator.subscribe("pfstream/#", qos=1)
            for topic in ("bike8/sample", "bike7/state", "status", "bike7/sample"):
                await publish(device, f"pfstream/{topic}", "{}")
            return (await asyncio.wait_for(anext(operator.messages), 60)).topic.value

    assert asyncio.run(first_heard()) == "pfstream/bike7/sample"


def test_the_access_list_lets_the_daemon_wake_venus_os_and_read_it(broker, launch, listen, setenv):
    venus = listen(broker.port, "R/#", ("venus", PASSWORD))
    venus.send("N/c0619ab1/system/0/Serial", {"value": "c0619ab1"}, retain=True)
    setenv(mqtt_username="pfstream", mqtt_password=PASSWORD)
    daemon = launch("run", "--adapter", "victron", "--adapter", "esphome", "--broker", broker.url)
    wait_until(lambda: len({topic for topic, _ in venus.heard}) == 3, "the keep-alive and two read requests")
    shed = listen(broker.port, "shed/#", ("shed", PASSWORD))
    for name, value in ("Current", -3), ("Voltage", 39):
        venus.send(f"N/c0619ab1/system/0/Dc/Battery/{name}", {"value": value})
        shed.send(f"shed/sensor/battery_{name.lower()}/state", abs(value))
    for asset in "c0619ab1", "shed":
        wait_until(partial(daemon.wait_ready().metric, "pfstream_samples_accepted_total", asset=asset), asset)


def test_the_access_list_lets_the_daemon_read_every_shipped_adapters_topics():
    of_daemon = (SHIPPED / "acl").read_text().split("\nuser ")[1]
    readable = re.findall(r"(?m)^topic read (.*)", of_daemon)
    topics = [
        topic for name in shipped_adapters() if load_adapter(name).mqtt for topic in load_device(name).topics
    ]
    assert topics
    for topic in topics:
        example = topic.replace(ASSET, "shed").replace("+", "me")
        assert any(topic_matches_sub(allowed, example) for allowed in readable), topic


@pytest.mark.parametrize("reader", ["bike7", "operator"])
def test_the_access_list_lets_only_the_daemon_answer_a_plan(broker, reader):
    def client(user):
        return Client(Broker(Address(HOST, broker.port), user, PASSWORD))

    async def first_heard():
        async with client(reader) as listener, client("pfstream") as daemon:
            await listener.subscribe("pfstream/bike7/plan", qos=1)
            await publish(listener, "pfstream/bike7/plan", "forged")
            await publish(daemon, "pfstream/bike7/plan", "true")
            return (await asyncio.wait_for(anext(listener.messages), 60)).payload

    assert asyncio.run(first_heard()) == b"true"


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "rig.invalid"])
@pytest.mark.parametrize(
    ("flag", "waiver", "secrets"),
    [
        ("http", "open_http", {"http_token": TOKEN}),
        ("listen", "open_mqtt", {"mqtt_username": "rig", "mqtt_password": PASSWORD}),
    ],
)
def test_beyond_loopback_a_listener_needs_a_secret_or_a_waiver(setenv, host, flag, waiver, secrets):
    # Loading a configuration binds nothing.
    address = {flag: f"{host}:9000"}
    other_waiver = ({"open_http", "open_mqtt"} - {waiver}).pop()
    with pytest.raises(InputError, match=f"--{flag} .*other machines.*security.{waiver}=true"):
        configure(f"security.{other_waiver}=true", **address)
    assert configure(f"security.{waiver}=true", **address).access == Access()
    setenv(**secrets)
    assert configure(**address).access != Access()


@pytest.mark.parametrize("address", [None, ":9000", "localhost:9000", "[::1]:9000", "127.0.0.2:9000"])
def test_loopback_needs_no_secret(address):
    assert configure(http=address, listen=address).access == Access()


def test_the_embedded_broker_and_http_check_their_secrets(launch, setenv):
    setenv(mqtt_username="rig", mqtt_password=PASSWORD, http_token=TOKEN)
    port = free_port()
    daemon = launch("run", "--model", "linear", "--listen", f"{HOST}:{port}").wait_ready()

    @contextmanager
    def get(path, authorization):
        connection = http.client.HTTPConnection(HOST, daemon.port)
        connection.request("GET", path, headers={"Authorization": authorization})
        yield connection.getresponse()
        connection.close()

    def basic(password):
        return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()

    for path in ("/", "/metrics", "/api/assets"):
        for authorization in ("", TOKEN, f"Bearer {WRONG}", basic(WRONG), "Basic !", "Bearer é", "Basic é"):
            with get(path, authorization) as reply:
                assert reply.status == 401
                assert reply.getheader("WWW-Authenticate").startswith("Basic")
    for authorization in (f"Bearer {TOKEN}", basic(TOKEN)):
        with get("/metrics", authorization) as reply:
            assert reply.status == 200

    for login in (f"rig:{WRONG}", f"other:{PASSWORD}"):
        with pytest.raises(InputError, match="refused the user name or password"):
            feed(f"mqtt://{login}@{HOST}:{port}")
    assert feed(f"mqtt://{HOST}:{port}") == 1
    assert "sesame" not in daemon.log


def test_a_refused_client_does_not_displace_the_one_with_its_id():
    async def scenario():
        with socket.create_server((HOST, 0)) as listener:
            address, access = Address(*listener.getsockname()), Access("rig", PASSWORD)
            async with (
                embedded_broker(listener, access),
                Client(Broker(address, "rig", PASSWORD), "same") as client,
            ):
                await client.subscribe("topic", qos=1)
                with pytest.raises(NotConnected, match="wants a login"):
                    await Client(Broker(address), "same").__aenter__()
                await publish(client, "topic", "still here")
                return (await asyncio.wait_for(anext(client.messages), 60)).payload

    assert asyncio.run(scenario()) == b"still here"


def test_check_reads_secrets_beside_the_configuration_and_shows_none(cli, tmp_path):
    (tmp_path / "password").write_text(f"{PASSWORD} \n\n", encoding="utf-8-sig")
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    path = tmp_path / "fleet.toml"
    path.write_text(
        f'model = "linear"\nmqtt.broker = "mqtts://{HOST}"\n[security]\nmqtt_username = "user-sesame"\n'
        'mqtt_password_file = "password"\nhttp_token_file = "token"\n'
    )
    config, result = configure(path=path), cli("check", path)
    assert (config.mqtt.password, config.access.token) == (PASSWORD, TOKEN)
    assert f"mqtts://{HOST}:8883" in result.stdout
    assert "sesame" not in f"{result.stdout} {result.stderr} {config!r}"


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"mqtt_password": PASSWORD}, "needs a user name"),
        ({"mqtt_password_file": PASSWORD}, "PFSTREAM_MQTT_PASSWORD_FILE: its file cannot be read"),
        ({"http_token_file": os.devnull}, "empty"),
        ({"http_token_file": "client.key"}, "not one line"),
        ({"mqtt_ca_file": "client.key"}, "holds no certificate"),
        ({"mqtt_key_file": "client.key"}, "needs its certificate"),
        ({"mqtt_cert_file": "client.crt", "mqtt_key_file": "stranger.key"}, "matching key"),
        ({"mqtt_cert_file": "client.crt", "mqtt_key_file": "locked.key"}, "passphrase"),
    ],
)
def test_an_unusable_secret_is_refused_at_the_start(pki, setenv, monkeypatch, variables, message):
    monkeypatch.chdir(pki)
    setenv(**variables)
    with pytest.raises(InputError, match=message) as error:
        configure(broker=f"mqtts://{HOST}")
    assert "sesame" not in str(error.value)


def test_a_password_that_breaks_its_url_is_not_taken_for_a_host():
    with pytest.raises(InputError, match="PFSTREAM_MQTT_PASSWORD") as error:
        parse_broker(f"mqtt://rig:1234/sesame@{HOST}")
    assert "1234" not in str(error.value)


def test_a_ca_from_mosquittos_recipe_gets_its_true_cause_and_a_way_through(tmp_path, pki, setenv):
    recipe = (  # from mosquitto-tls(7), with a quicker kind of key
        "req -new -x509 -extensions v3_ca {key} -subj /CN=old -keyout ca.key -out ca.crt",
        "req -new {key} -subj /CN=localhost -keyout broker.key -out broker.csr",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out broker.crt",
    )
    for step in recipe:
        words = step.format(key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes").split()
        subprocess.run(["openssl", *words], cwd=tmp_path, check=True, capture_output=True)
    broker = Mosquitto(tmp_path)
    own = f"user {getpass.getuser()}\ncertfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key\n"
    broker.config.write_text(broker.config.read_text() + own)
    url = f"mqtts://localhost:{broker.port}"
    try:
        broker.start()
        setenv(mqtt_ca_file=tmp_path / "ca.crt", mqtt_x509_strict="true")  # as on Python 3.13
        with pytest.raises(InputError, match=r"strict X\.509 .* PFSTREAM_MQTT_X509_STRICT=false") as error:
            feed(url)
        assert "CA_FILE" not in str(error.value)
        setenv(mqtt_x509_strict="false")
        assert feed(url) == 1
        with pytest.raises(InputError, match="a host name that the certificate lists"):
            feed(f"mqtts://{HOST}:{broker.port}")
        setenv(mqtt_ca_file=pki / "ca.crt")
        with pytest.raises(InputError, match="name the CA that signed it"):
            feed(url)
    finally:
        broker.stop()


def test_the_manuals_certificates_pass_the_strict_checks(broker, pki, setenv):
    setenv(mqtt_username="bike7", mqtt_password=PASSWORD, mqtt_x509_strict="true", **certificates(pki))
    assert feed(broker.tls_url) == 1


def test_the_strict_checks_can_be_turned_off_where_python_turns_them_on(monkeypatch, setenv):
    def as_in_3_13(**_):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def is_strict(*assignments):
        context = configure(*assignments, broker=f"mqtts://{HOST}").mqtt.tls_context
        return ssl.VERIFY_X509_STRICT in context.verify_flags

    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    assert is_strict() and not is_strict("security.mqtt_x509_strict=false")
    setenv(mqtt_x509_strict="maybe")
    with pytest.raises(InputError, match="neither true nor false"):
        is_strict()


def test_with_the_shipped_settings_http_answers_only_its_own_names(launch, mosquitto):
    daemon = launch(
        "run", SHIPPED.parent / "config" / "pfstream.toml", "--broker", mosquitto.url
    ).wait_ready()

    def status(path, host):
        with closing(http.client.HTTPConnection(HOST, daemon.port)) as connection:
            connection.request("GET", path, headers={"Host": host})
            return connection.getresponse().status

    for host in "localhost", "LocalHost.:9753", "127.0.0.1:80", "[::1]", "[::1]:9753", "pfstream:9753":
        assert status("/api/assets", host) == 200, host
    for host in "", "other.example", "localhost.other.example:9753", "localhost:1@other.example":
        assert [status(path, host) for path in ("/", "/metrics", "/readyz")] == [421, 421, 200], host


def test_allowed_hosts_take_wildcards_but_no_port_or_scheme():
    access = configure('security.http_hosts=["*.Plant.example"]').access
    assert access.accepts_host("rig.plant.example:9753") and not access.accepts_host("plant.example")
    assert configure().access.accepts_host("anything.example")
    for hosts in '["rig:9753"]', '["http://rig"]', '[""]', "[]":
        with pytest.raises(InputError, match="http_hosts"):
            configure(f"security.http_hosts={hosts}")
