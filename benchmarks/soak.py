"""Kill the daemon again and again in mid-stream, then compare it with an offline replay. Simulated data.

python benchmarks/soak.py [KILLS]
"""

import json
import random
import resource
import sys
import tempfile
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from ordeal import Ordeal
from servers import Mosquitto

KILLS_PER_BROKER_RESTART = 20


def main(kills: int) -> int:
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(Path(name), as_shipped=True)
        try:
            broker.start()
            with closing(Ordeal(broker, Path(name), random.Random(0))) as ordeal:
                for number in range(1, kills + 1):
                    ordeal.kill_in_mid_stream()
                    if number % KILLS_PER_BROKER_RESTART == 0:
                        ordeal.restart_broker_in_mid_stream()
                live, offline = ordeal.finish()
        finally:
            broker.stop()
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    print(f"{kills} kills, {kills // KILLS_PER_BROKER_RESTART} broker restarts, {cpu:.0f} s of CPU")
    for title, result in ("live", live), ("offline", offline):
        print(
            f"{title}: {json.loads(result['state'])['samples']} samples, {result['malformed']:.0f} malformed"
        )
    print("identical" if live == offline else "DIFFERENT")
    return live != offline


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200))
