"""Two stretches of use as one."""

from pfstream.dynamics.monitor import Use


def joined(first: Use, second: Use) -> Use:
    """Each load keeps its integral, such as charge or energy, and its peak."""
    dt = first.dt + second.dt
    share = second.dt / dt if dt else 0.0
    loads, peaks = {}, {}
    for name, load in first.loads.items():
        loads[name] = load + share * (second.loads[name] - load)
        peaks[name] = max(first.peaks.get(name, load), second.peaks.get(name, second.loads[name]))
    return Use(dt, loads, peaks)
