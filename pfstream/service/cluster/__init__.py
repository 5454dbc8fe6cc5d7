"""NATS transport and leases, which spread the daemon's parts over several machines.

    MQTT -> bridge -> journal stream -> worker -> results stream -> bridge -> MQTT

`bridge` and `worker` are the two kinds of `role`. Each `partition` of a stream is a `chain` of records, in
the `formats` that are stored. Leases only decide who should work. What keeps the data right is that every
write names the revision that it follows (`jetstream`), so a process that has been replaced can write no more.
This package may import any part of the service but `daemon` and `demo`. Only its modules import nats.
"""

from importlib.util import find_spec

from pfstream.errors import InputError


def require_extra(command: str) -> None:
    if find_spec("nats") is None:
        raise InputError(f"{command}: it needs the extra pfstream[cluster]; run: pip install nats-py")
