"""`service.mqtt.client` uses private members of aiomqtt and paho. These tests say so if one has moved."""

import ast
import asyncio
import inspect
from importlib.metadata import version
from pathlib import Path

import aiomqtt
import pytest

import pfstream
from pfstream.service.mqtt import client as our_client
from pfstream.service.mqtt.packets import puback_packet, publish_packet

PRIVATE_MEMBERS = {
    "aiomqtt": "_client _connected _loop _disconnected _misc_task _on_connect _on_disconnect _on_socket_open",
    "paho": "_mid_generate _packet_queue _send_pingreq _sock_recv",
}
MOVED = (
    f"aiomqtt {version('aiomqtt')} or paho-mqtt {version('paho-mqtt')} has changed its private members; "
    "adapt pfstream/service/mqtt/client.py, or tighten the bounds in pyproject.toml"
)


@pytest.fixture
def objects():
    async def make():
        return aiomqtt.Client("127.0.0.1")  # it never connects

    client = asyncio.run(make())
    return {"aiomqtt": client, "paho": getattr(client, "_client", None)}


@pytest.mark.parametrize("owner", PRIVATE_MEMBERS)
def test_the_private_members_that_we_use_exist(objects, owner):
    assert [name for name in PRIVATE_MEMBERS[owner].split() if not hasattr(objects[owner], name)] == [], MOVED


def test_paho_still_reads_as_the_buffered_socket_expects(objects):
    assert "self._sock_recv(" in inspect.getsource(type(objects["paho"])._packet_read), MOVED


@pytest.mark.parametrize("size", [0, 100, 120, 20_000, 2**21])
@pytest.mark.parametrize(("qos", "retain"), [(0, True), (1, False)])
def test_we_build_the_packets_that_paho_would(objects, size, qos, retain):
    paho, topic, payload, theirs = objects["paho"], "a/vélo/state", "é" * size, []
    paho._sock, paho._packet_queue = object(), lambda command, packet, *_: theirs.append(packet)
    paho._send_publish(300, topic.encode(), payload.encode(), qos, retain)
    paho._send_puback(300)
    paho._sock = None
    assert theirs == [publish_packet(topic, payload, 300 * qos, retain, b""), puback_packet(300)]


def test_the_list_is_complete_and_no_other_module_reaches_into_either_library():
    def foreign_private_names(path):
        tree = ast.parse(path.read_text())
        used = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        names = {node.attr for node in used if ast.unparse(node.value) != "self"}
        return {name for name in names if name.startswith("_") and not name.startswith("__")}

    ours = Path(our_client.__file__)
    assert foreign_private_names(ours) <= set(" ".join(PRIVATE_MEMBERS.values()).split())
    for path in set(Path(pfstream.__file__).parent.rglob("*.py")) - {ours}:
        text = path.read_text()
        assert "paho" not in text, path
        assert "import aiomqtt" not in text or not foreign_private_names(path), path
