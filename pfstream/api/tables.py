"""What the API's results share: named columns, which become a pandas or a Polars frame."""

import math
from array import array
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any, NoReturn, overload

import numpy as np
from numpy.typing import NDArray

Columns = dict[str, NDArray[Any]]


class Table:
    """Columns of one length. `table["t"]` is a NumPy array, so it needs neither pandas nor Polars."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return list(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    @overload
    def __getitem__(self, name: str) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, name: list[str]) -> "Table": ...
    def __getitem__(self, name: str | list[str]) -> "NDArray[Any] | Table":
        if isinstance(name, list):
            return Table({self._title(each): self[each] for each in name})
        if name not in self._columns:
            raise KeyError(f"no column is called {name!r}; choose from {', '.join(self._columns)}")
        return self._columns[name]

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # pandas asks for this before it falls back on iterating, which would give a frame of the names.
        raise TypeError(f"a {type(self).__name__} is not an array; call its to_pandas() or to_polars()")

    def __repr__(self) -> str:
        return f"<Table of {len(self):,} rows: {', '.join(self._columns)}>"

    def to_pandas(self) -> Any:
        """A pandas DataFrame, in which an unknown figure is NaN."""
        return optional("pandas", "pandas", "to_pandas").DataFrame(self._titled())

    def to_polars(self) -> Any:
        """A Polars DataFrame, in which an unknown figure is null."""
        polars = optional("polars", "polars", "to_polars")
        columns = {
            name: polars.Series(each.tolist(), dtype=polars.String) if each.dtype == object else each
            for name, each in self._titled().items()
        }
        return polars.DataFrame(columns, nan_to_null=True)

    def as_log(self) -> Columns:
        """The columns under the titles that they would have in a log."""
        return self._titled()

    def _titled(self) -> Columns:
        return {self._title(name): column for name, column in self._columns.items()}

    def _title(self, name: str) -> str:
        """What a column is called once it leaves this table."""
        return name


class TableBuilder:
    """Gathers rows whose keys may come and go. A cell that a row lacks is NaN, or empty text."""

    def __init__(self) -> None:
        self._rows = 0
        self._cells: dict[str, array[float] | list[Any]] = {}

    def add(self, row: Mapping[str, object]) -> None:
        for name, value in row.items():
            if (cells := self._cells.get(name)) is None:
                is_figure = value is None or isinstance(value, float)
                cells = self._cells[name] = array("d") if is_figure else []
            if len(cells) < self._rows:
                self._pad(cells, value)
            cells.append(math.nan if value is None else value)  # type: ignore[arg-type]
        self._rows += 1

    def columns(self) -> Columns:
        for cells in self._cells.values():
            self._pad(cells, cells[-1])
        # An array of text would give every cell the room of the longest.
        return {
            name: np.array(cells, dtype=object if isinstance(cells[-1], str) else None)
            for name, cells in self._cells.items()
        }

    def _pad(self, cells: "array[float] | list[Any]", like: object) -> None:
        blank: Any = "" if isinstance(like, str) else math.nan
        cells.extend([blank] * (self._rows - len(cells)))


def optional(module: str, extra: str, use: str) -> Any:
    """Import a library that pfstream does not require."""
    library = module.partition(".")[0]
    try:
        import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        message = f"{use}() needs {library}; pip install {library}, or the extra pfstream[{extra}]"
        raise ModuleNotFoundError(message, name=library) from None
    return import_module(module)
