"""The journal and the checkpoints, in SQLite. docs/store.md describes the tables."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from pfstream.service.history import Block
from pfstream.service.inbox import Delivery
from pfstream.service.saved import Checkpoint
from pfstream.service.state_dir import blaming, check_version, connect

# One statement for many rows: each statement gives up the interpreter, and must then queue for it.
ROWS_PER_INSERT = 200
RECEIPT_BYTES_KEPT = 8 * 30_000
ROWS_PER_PRUNING = 5000
WAL_BYTES_KEPT = 16_000_000

Addressed = tuple[str, Delivery]


class CannotWrite(Exception):
    """The disk is full, or failing. Nothing of the write has been kept, and it may be tried again."""


class Known(NamedTuple):
    """An asset as the store has it."""

    announced: int
    pruned: int
    """The last position that retention has removed."""
    reads: str | None


class Store:
    """One connection, for one thread at a time. With `durable`, each commit survives a loss of power."""

    def __init__(self, folder: Path, *, durable: bool = True, read_only: bool = False) -> None:
        self.folder = folder
        with blaming(folder):
            self._db = connect(folder, "mode=ro" if read_only else "mode=rw")
            check_version(self._db, folder)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._db.execute(f"PRAGMA journal_size_limit = {WAL_BYTES_KEPT}")
            self.client_id: str = self._db.execute("SELECT client_id FROM session").fetchone()[0]

    def close(self) -> None:
        self._db.close()

    def freeze(self) -> None:
        """From now on, read the store as it is at the next read, whatever the daemon writes."""
        self._db.execute("BEGIN")

    def append(self, entries: Sequence[Addressed], receipts: bytes = b"") -> int:
        """Commit entries, with the receipts of the messages behind them. Returns the last position."""
        with self._writing():
            for first in range(0, len(entries), ROWS_PER_INSERT):
                rows = entries[first : first + ROWS_PER_INSERT]
                names = list({name for name, _ in rows})
                self._db.execute(f"INSERT OR IGNORE INTO assets (name) VALUES {_slots(1, len(names))}", names)
                self._db.execute(
                    f"INSERT INTO journal (asset, channel, payload, arrived) VALUES {_slots(4, len(rows))}",
                    [cell for name, delivery in rows for cell in (name, *delivery[:3])],
                )
            if receipts:
                through = self._db.execute(
                    "INSERT INTO receipts SELECT coalesce(max(through), 0) + ?, ? FROM receipts",
                    (len(receipts), receipts),
                ).lastrowid
                self._db.execute("DELETE FROM receipts WHERE through < ? - ?", (through, RECEIPT_BYTES_KEPT))
            return self.head()

    def receipts(self) -> bytes:
        return b"".join(row[0] for row in self._db.execute("SELECT digests FROM receipts ORDER BY through"))

    def head(self) -> int:
        return self._number("SELECT max(seq) FROM sqlite_sequence")

    def assets(self) -> dict[str, Known]:
        rows = self._db.execute("SELECT name, announced, pruned, reads FROM assets")
        return {name: Known(*rest) for name, *rest in rows}

    def entries(self, after: int) -> Iterator[Addressed]:
        query = "SELECT asset, channel, payload, arrived, position FROM journal WHERE position > ?"
        with closing(self._db.execute(f"{query} ORDER BY position", (after,))) as rows:
            for name, *delivery in rows:
                yield name, Delivery(*delivery)

    def entries_of(self, asset: str, after: int = 0) -> Iterator[Delivery]:
        query = "SELECT channel, payload, arrived, position FROM journal WHERE asset = ? AND position > ?"
        with closing(self._db.execute(f"{query} ORDER BY position", (asset, after))) as rows:
            yield from map(Delivery._make, rows)

    def extent(self, asset: str, after: int, through: int) -> tuple[int, int]:
        """How many entries an asset has between two positions, and the last position of them."""
        query = "SELECT count(*), max(position) FROM journal WHERE asset = ? AND position BETWEEN ? AND ?"
        count, last = self._db.execute(query, (asset, after + 1, through)).fetchone()
        return count, last or after

    def checkpoint(self, asset: str) -> Checkpoint | None:
        query = "SELECT position, CAST(blob AS BLOB) FROM checkpoints WHERE asset = ?"
        row = self._db.execute(query, (asset,)).fetchone()
        return Checkpoint(row[0], row[1] or b"") if row else None

    def blocks(self, asset: str, t: float) -> list[Block]:
        query = "SELECT position, earliest, latest, digests FROM seen WHERE asset = ? AND latest >= ?"
        return list(map(Block._make, self._db.execute(f"{query} AND earliest <= ?", (asset, t, t))))

    def save(
        self,
        checkpoints: Mapping[str, Checkpoint],
        announced: Mapping[str, int],
        blocks: Sequence[tuple[str, Block]],
        set_aside: Mapping[str, str],
    ) -> None:
        """`set_aside` says why an asset's stored checkpoint is to be kept apart, and used no more."""
        with self._writing():
            run = self._db.execute
            for name, why in set_aside.items():
                run("DELETE FROM set_aside WHERE asset = ? AND why = ? AND why != 'damaged'", (name, why))
                copy = "INSERT INTO set_aside SELECT asset, position, ?, blob FROM checkpoints"
                run(f"{copy} WHERE asset = ?", (why, name))
                run("DELETE FROM checkpoints WHERE asset = ?", (name,))
            for name, block in blocks:
                run("INSERT INTO seen VALUES (?, ?, ?, ?, ?)", (name, *block))
            for name, (position, blob, reads) in checkpoints.items():
                run("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)", (name, position, blob))
                run("UPDATE assets SET reads = coalesce(?, reads) WHERE name = ?", (reads, name))
            for name, position in announced.items():
                run("UPDATE assets SET announced = max(announced, ?) WHERE name = ?", (position, name))

    def prune(
        self, most_bytes: float, is_ours: Callable[[str], bool] = lambda asset: True
    ) -> tuple[bool, list[str]]:
        """Remove some of the oldest entries that checkpoints cover, if the journal is too large.

        Returns whether any went, and the assets whose old entries must stay for want of a checkpoint.
        """
        if (excess := self._journal_bytes() - most_bytes) <= 0:
            return False, []
        saved = dict(self._db.execute("SELECT asset, position FROM checkpoints"))
        covered: dict[str, int] = {}
        wanting: set[str] = set()
        query = "SELECT asset, position, length(payload) FROM journal ORDER BY position"
        with closing(self._db.execute(query)) as rows:
            count = 0
            for name, position, size in rows:
                if not is_ours(name):
                    pass  # only its own worker knows whether its checkpoint is of use
                elif position <= saved.get(name, 0):
                    covered[name], count = position, count + 1
                else:
                    wanting.add(name)
                excess -= size + 2 * len(name) + 30
                if excess <= 0 or count == ROWS_PER_PRUNING:
                    break
        with self._writing():
            for name, position in covered.items():
                self._db.execute("DELETE FROM journal WHERE asset = ? AND position <= ?", (name, position))
                self._db.execute("UPDATE assets SET pruned = ? WHERE name = ?", (position, name))
            self._db.execute(
                "DELETE FROM seen WHERE position <= ? "
                "AND position <= (SELECT pruned FROM assets WHERE name = asset)",
                (max(covered.values(), default=0),),
            )
        return bool(covered), sorted(wanting)

    def _journal_bytes(self) -> int:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        others = (self._number(f"SELECT sum(length(blob)) FROM {t}") for t in ("checkpoints", "set_aside"))
        return pages * self._number("PRAGMA page_size") - sum(others)

    def _number(self, query: str) -> int:
        return self._db.execute(query).fetchone()[0] or 0

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.OperationalError as error:
            raise CannotWrite(str(error)) from None


def _slots(columns: int, rows: int) -> str:
    return ",".join([f"({','.join('?' * columns)})"] * rows)
