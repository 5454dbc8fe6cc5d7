"""A Parquet file, a batch of rows at a time. It needs the extra `pfstream[parquet]`."""

from collections.abc import Iterator
from typing import IO, Any

from pfstream.errors import InputError
from pfstream.ingest.limits import MOST_HELD, check_columns, check_size
from pfstream.ingest.sheets import Sheet, as_line, duration, titles
from pfstream.ingest.text import Line

_BATCH_ROWS = 1024
_UNNAMED_INDEX = "__index_level_0__"  # as pandas writes it


def parquet_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    return [Sheet(_lines(file, name))]


def _lines(file: IO[bytes], name: str) -> Iterator[Line]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs the extra pfstream[parquet]; pip install pyarrow, or export as CSV"
        ) from None
    try:
        parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        check_columns(name, parquet.metadata.num_columns)
        yield (
            0,
            as_line(
                titles([tuple(title.split(".")) for title in _columns(parquet.schema_arrow.empty_table())])
            ),
        )
        number = 0
        for group in range(parquet.num_row_groups):
            check_size(name, parquet.metadata.row_group(group).total_byte_size, 4 * MOST_HELD)
            for batch in parquet.iter_batches(_BATCH_ROWS, [group], use_threads=False):
                columns = _columns(pyarrow.Table.from_batches([batch])).values()
                for row in zip(*map(_cells, columns), strict=True):
                    number += 1
                    yield number, as_line(row)
    except (pyarrow.ArrowException, OSError) as error:
        cause = " ".join(str(error).split())[:80]
        raise InputError(f"{name}: the Parquet file is damaged ({cause}); copy it again") from None


def _columns(table: Any) -> dict[str, Any]:
    """Structs are opened. Lists and raw bytes are left out: they are not one reading."""
    from pyarrow import types

    while any(map(types.is_struct, table.schema.types)):
        table = table.flatten()
    columns = {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        if title == _UNNAMED_INDEX:
            title = "time" if types.is_temporal(column.type) else "index"
        if not (types.is_nested(column.type) or "binary" in str(column.type)):
            columns[title] = column
    return columns


def _cells(column: Any) -> list[str]:
    import pyarrow

    if pyarrow.types.is_duration(column.type):
        counts = column.cast(pyarrow.duration("us"), safe=False).cast("int64").to_pylist()
        return ["" if count is None else duration(count / 1e6) for count in counts]
    if pyarrow.types.is_timestamp(column.type):
        # Dropping the zone leaves UTC, and needs no table of zones.
        column = column.cast(pyarrow.timestamp("us"), safe=False)
    return [cell or "" for cell in column.cast("string").to_pylist()]
