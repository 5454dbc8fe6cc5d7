"""A cluster on loopback, with simulated e-bikes: its throughput, its bytes, and each of five faults.

Needs Linux, Mosquitto and the development extra. pfstream's settings are the defaults.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from nats_servers import FAULTS, Devices, Rig, suffer


def cpu_seconds(processes) -> float:
    stats = (Path(f"/proc/{each.pid}/stat").read_text().rpartition(")")[2].split() for each in processes)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def measure(rig: Rig, devices: Devices, each: int) -> None:
    groups = {
        "worker": [worker.process for worker in rig.workers],
        "bridge": [bridge.process for bridge in rig.bridges],
        "three NATS servers": list(rig.nats.processes.values()),
        "Mosquitto": [rig.mosquitto.process],
    }
    # The first samples bring imports, and a checkpoint of every asset.
    devices.send(2)
    devices.wait_caught_up()
    before = {name: cpu_seconds(processes) for name, processes in groups.items()}
    devices.send(each)
    devices.wait_caught_up()
    samples = each * len(devices.sent)
    for name, processes in groups.items():
        print(f"{name}: {samples / (cpu_seconds(processes) - before[name]):,.0f} samples a CPU second")
    samples = sum(map(len, devices.sent.values()))
    payload = sum(len(text) for sent in devices.sent.values() for text in sent)
    print(f"payload: {payload / samples:.0f} bytes a sample")
    for name in ("journal", "results"):
        state = rig.nats.stream(f"pfstream_{name}").state
        print(f"{name}: {state.bytes / samples:.0f} bytes a sample, in {state.messages:,} records")


def strike(fault, rig: Rig, devices: Devices, each: int) -> str:
    """The workers' CPU time says what a recovery costs even on a machine that is busy."""
    spent = []

    def metered(rig: Rig):
        repair = fault(rig)
        workers = [worker.process for worker in rig.workers]
        before = cpu_seconds(workers)
        return lambda: (spent.append(cpu_seconds(workers) - before), repair())

    seconds = suffer(metered, rig, devices, each)
    return f"caught up in {seconds:.1f} s, workers' CPU {spent[0]:.1f} s, load {os.getloadavg()[0]:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=100)
    parser.add_argument("--steady", type=int, default=60, help="samples of each asset before the faults")
    parser.add_argument("--each", type=int, default=4, help="and before, during and after each fault")
    parser.add_argument("--no-faults", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        rig.nats.start()
        rig.bridge(), rig.worker(), rig.worker()
        rig.wait_online()
        rig.wait_balanced()
        devices = Devices(rig, [f"bike{number}" for number in range(options.assets)])
        measure(rig, devices, options.steady)
        rig.bridge().wait_ready()
        differing = []
        for fault in () if options.no_faults else FAULTS:
            outcome = strike(fault, rig, devices, options.each)
            differing += devices.differing()
            print(f"{fault.__name__}: {outcome}; {len(differing)} assets differ")
        state = rig.nats.stream("KV_pfstream_state").state
        print(f"checkpoint: {state.bytes / options.assets:,.0f} bytes")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
