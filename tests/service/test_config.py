import re
import shutil
from pathlib import Path

import pytest

from pfstream.errors import InputError, SampleRefused
from pfstream.service.addresses import Address
from pfstream.service.config import Flags, load_config

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.fixture
def load(tmp_path):
    def write_and_load(text: str, **flags):
        (tmp_path / "fleet.toml").write_text(text)
        return load_config(tmp_path / "fleet.toml", Flags(**flags))

    return write_and_load


def test_an_exact_id_beats_a_pattern_which_beats_the_fallback(load):
    text = '[assets."bike*"]\nmodel = "ebike-paper"\n[assets.bike-stand]\nmodel = "linear"'
    models = load(text, model="linear").models
    names = [models.choose(asset, ()).name for asset in ("bike7", "bike-stand", "pump")]
    assert names == ["ebike-paper", "linear", "linear"]


def test_with_no_fallback_an_unlisted_asset_is_refused(load):
    with pytest.raises(SampleRefused, match="--model"):
        load('[assets.bike]\nmodel = "ebike-paper"').models.choose("pump", ["value"])


def test_a_models_path_is_relative_to_the_configuration(load, tmp_path):
    shutil.copy(CHECKOUT / "models" / "linear.toml", tmp_path / "pump.toml")
    assert load('[assets.pump]\nmodel = "pump.toml"').models.choose("pump", ()).kind == "linear"


def test_set_reaches_the_daemon_and_every_model_and_beats_the_file(load):
    text = 'model = "linear"\nseed = 1\n[assets.pump]\nset.filter.particles = 77'
    assert load(text).models.choose("pump", ()).settings.filter.particles == 77
    assert load(text).models.choose("fan", ()).settings.filter.particles != 77
    config = load(text, assignments=["filter.particles=55", "seed=2", "mqtt.prefix=plant/a"])
    assert [config.models.choose(asset, ()).settings.filter.particles for asset in ("pump", "fan")] == [
        55,
        55,
    ]
    assert (config.settings.seed, config.topics.status) == (2, "plant/a/status")


def test_a_flag_displaces_the_files_choice_of_broker(load):
    assert load('[mqtt]\nbroker = "mqtt://127.0.0.1"', listen=":1884").mqtt == Address("127.0.0.1", 1884)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("[mqtt]\nbrokr = 'x'", {}, "fleet.toml: mqtt.brokr: no such setting; did you mean broker"),
        ("[mqtt]\nbroker = 'http://x'", {}, "fleet.toml: mqtt.broker: http:// is not supported"),
        ("[mqtt]\nbroker = 'x'\nlisten = ':1'", {}, "keep only one"),
        ("[mqtt]\nprefix = 'a/#'", {}, "mqtt.prefix"),
        ("[http]\nlisten = 'x:99999'", {}, "fleet.toml: http.listen"),
        ("model = ''", {}, "fleet.toml: model: it is empty"),
        ("[assets.pump]\nmodel = ''", {}, "fleet.toml: assets.pump.model: it is empty"),
        ("", {"model": ""}, "--model: .*it is empty"),
        ("[assets.pump]", {}, 'assets."pump": it has no model'),
        ("[assets.pump]\nmodel = 'linaer'", {}, 'assets."pump": .*linear'),
        ("[assets.pump]\nmodel = 'linear'\nset.filter.particle = 1", {}, 'assets."pump": .*filter.particle'),
        ("[filter]\nparticles = 5", {}, "a model's setting"),
        ("", {"assignments": ["mqt.prefix=a"]}, "--set: mqt: no such setting; did you mean mqtt"),
        ("", {"broker": "x", "listen": ":1"}, "--broker and --listen"),
        ("", {"adapters": ["victorn"]}, "adapters.victorn: neither .* did you mean victron"),
        ("adapters = ['vesc']", {}, "adapters.vesc: it has no .mqtt. table.*esphome"),
        ("[adapters.esphome]\nhold = 1", {}, "fleet.toml: adapters.esphome: hold: .*did you mean hold_s"),
        ("[adapters.esphome]\nreadings.current.sing = 1", {}, "readings.current.sing: .*did you mean sign"),
        ("[adapters.esphome]\nreadings.current.scale = 0", {}, "scale: 0 would erase"),
        ("[adapters.esphome]\nreadings.current.topic = 'a/#'", {}, "use only \\+"),
        ("[adapters.esphome]\nreadings.current.topic = '{id}/a'", {}, "write {asset}, once"),
        ("[adapters.esphome]\nreadings.current.topic = 'a/b'", {}, "a/b names no asset"),
        ("[adapters.esphome]\nasset = 'shed'", {}, "asset is unused"),
        ("[adapters.victron]\nkeep_alive.assets = ['a/b']", {}, "cannot be an asset's id"),
        ("[adapters.mine]\nuse = 'ovms'", {"adapters": ["ovms"]}, "mine reads the same topic"),
        ("", {"http": "nowhere"}, "--http: .*HOST:PORT"),
    ],
)
def test_a_bad_setting_is_named_in_one_line(load, text, flags, message):
    with pytest.raises(InputError, match=message) as error:
        load(text, **flags)
    assert "\n" not in str(error.value)


def test_adapters_come_from_the_file_and_the_flag_and_set_overrides_them(load, tmp_path):
    (tmp_path / "rig.toml").write_text('[mqtt.readings.value]\ntopic = "rig/{asset}"')
    config = load(
        'adapters = ["esphome", "rig.toml"]',
        adapters=["victron", "esphome"],
        assignments=["adapters.esphome.readings.current.topic={asset}/sensor/shunt/state"],
    )
    assert list(config.devices) == ["esphome", "rig.toml", "victron"]
    assert config.devices["esphome"].topics == [
        "{asset}/sensor/shunt/state",
        "{asset}/sensor/battery_voltage/state",
    ]


def test_check_shows_the_devices_of_the_manuals_examples(quick_cli, tmp_path):
    examples = re.findall(
        r"```toml\n(.*?)```", (CHECKOUT / "docs/how-to/connect-devices.md").read_text(), re.DOTALL
    )
    shown = ""
    for example in examples:
        (tmp_path / "example.toml").write_text(example)
        shown += quick_cli("check", tmp_path / "example.toml").stdout
    assert re.search(r"esphome current +{asset}/sensor/ina226_current/state, discharge-negative", shown)
    assert "is a valid adapter" in shown
    assert "at pack.current_ma, times 0.001" in shown


def test_a_password_is_read_but_never_shown(load):
    config = load("", broker="mqtt://rig:s%40same@127.0.0.1")
    assert config.mqtt.password == "s@same"
    assert "same" not in f"{config.describe()} {config.mqtt!r}"
    with pytest.raises(InputError) as error:
        load("", broker="mqtt://rig:sesame@127.0.0.1:port")
    assert "sesame" not in str(error.value)


def test_check_accepts_the_manuals_example_and_rejects_a_typo(quick_cli, tmp_path):
    example = re.findall(
        r"```toml\n(.*?)```", (CHECKOUT / "docs/how-to/run-the-daemon.md").read_text(), re.DOTALL
    )[0]
    shutil.copy(CHECKOUT / "models" / "ebike-paper.toml", tmp_path / "bike7.toml")
    config = tmp_path / "fleet.toml"
    config.write_text(example)
    assert re.search(r"asset bike\* +ebike-paper", quick_cli("check", config).stdout)

    config.write_text(example.replace("seed", "sead"))
    result = quick_cli("check", config, check=False)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "did you mean seed" in result.stderr
