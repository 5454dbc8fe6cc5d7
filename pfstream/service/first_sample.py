"""The command that an empty page offers: it sends a simulated sample that this daemon will accept."""

import json
import re
import shlex

from pfstream.errors import SampleRefused
from pfstream.service.addresses import Broker
from pfstream.service.catalogue import Catalogue
from pfstream.service.topics import Topics
from pfstream.simulation import simulate

ASSET = "my-asset"


def first_sample(broker: Broker, topics: Topics, catalogue: Catalogue) -> str:
    asset = ASSET
    try:
        model = catalogue.guesses[0] if catalogue.guesses else catalogue.choose(asset, ())
    except SampleRefused:
        pattern, model = next(iter(catalogue.by_id.items()))
        asset = re.sub(r"[*?]|\[([^!])[^]]*]", lambda wildcard: wildcard[1] or "1", pattern)

    if model.settings.indicator:
        url = str(broker).replace("://", "://USER:PASSWORD@" if broker.username else "://")
        return shlex.join(["pfstream", "replay", "RECORDING", "--broker", url, "--asset", asset])
    values = {name: float(f"{value:.4g}") for name, value in next(simulate(model)).values.items()}
    command = ["mosquitto_pub", "-h", broker.address.host, "-p", str(broker.address.port)]
    if broker.username:
        command += ["-u", "USER", "-P", "PASSWORD"]
    if broker.uses_tls:
        command += ["--cafile", "CA.pem"]
    return shlex.join([*command, "-t", topics.of(asset, "sample"), "-m", json.dumps({"t": 0, **values})])
