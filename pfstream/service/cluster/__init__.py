"""The daemon's parts, spread over machines, with NATS JetStream in place of its store.

    MQTT -> bridge -> journal stream -> workers -> results stream -> bridge -> MQTT

Leases only decide who should work. What keeps the data right is that every write names the revision that
it follows (`jetstream`), so a process that has been replaced can write no more. Only this package imports
nats, and this file does not.
"""

from importlib.util import find_spec

from pfstream.errors import InputError


def require_extra(command: str) -> None:
    if find_spec("nats") is None:
        raise InputError(f"{command}: it needs the extra pfstream[cluster]; run: pip install nats-py")
