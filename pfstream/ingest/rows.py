"""A log's row, once it has been read."""

from dataclasses import dataclass

from pfstream.sample import Sample


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    sample: Sample
    unit: str | None  # the unit under test, in a log that has a column for it
