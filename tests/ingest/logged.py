"""A small simulated discharge, and ways to write it as loggers do."""

import numpy as np

from pfstream.ingest.inspection import inspect_file
from pfstream.ingest.logs import LogOptions, Row, open_log
from pfstream.sample import SECONDS_PER_UNIT

SECONDS = np.arange(36) * 20.0
AMPS = np.repeat([0.0, 3, 0, 6, 1.5, 0], 6)


def volts_under(amps, seconds=SECONDS, ohms=0.04, ah=2.5):
    return (4.0 - ohms * amps - 0.8 * drawn(amps, seconds) / ah).round(4)


def drawn(amps, seconds=SECONDS):
    return np.append(0, np.cumsum(np.diff(seconds) * (amps[1:] + amps[:-1]) / 7200))


VOLTS = volts_under(AMPS)
TRUTH = np.column_stack([SECONDS, AMPS, VOLTS])
ROWS = TRUTH.tolist()
DATES = [str(np.datetime64("2024-02-20T08:00:00") + int(t)) for t in SECONDS]


def lines(header, rows, separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows), ""])


def columns(header, *cells, separator=","):
    return lines(header, zip(*cells, strict=True), separator)


class Files:
    """Writes each content to one file, and reads it back."""

    def __init__(self, folder):
        self.path = folder / "log"

    def write(self, content):
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path

    def report(self, content, **options):
        return inspect_file(str(self.write(content)), LogOptions(**options))

    def samples(self, content, **options):
        """A row of time since the first, current and voltage for each sample."""
        log = open_log(self.write(content), options=LogOptions(**options))
        samples = [row.sample for row in log if isinstance(row, Row)]
        start, seconds = samples[0].t, SECONDS_PER_UNIT[log.time_unit]
        return np.array(
            [((s.t - start) * seconds, s.values["current"], s.values["voltage"]) for s in samples]
        )
