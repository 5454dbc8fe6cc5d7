"""The state folder, and the SQLite database in it. docs/reference/store.md describes the tables."""

import os
import sqlite3
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

from pfstream.errors import InputError
from pfstream.service.storage.history import Row, Rows
from pfstream.service.storage.ids import first_id, id_changes
from pfstream.service.storage.records import AssetEntry, Checkpoint, DigestBlock, JournalEntry
from pfstream.service.storage.schema import APPLICATION_ID, ASSET_TABLES, VERSION, create, upgrade

DATABASE = "store.sqlite"

# Each statement releases the GIL and must then queue for it, so one statement inserts many rows.
# Five values for each of 199 rows stay within the 999 that any build of SQLite allows.
ROWS_PER_INSERT = 199
# Eight bytes a packet. This is several times what the journal's writer can leave unacknowledged.
RECEIPT_BYTES_KEPT = 8 * 30_000
# Keeps one pruning from holding the write lock for long.
ROWS_PER_PRUNING = 5000
# The write-ahead log shrinks back to this after a burst. It is about the size of the largest commit.
WAL_BYTES_KEPT = 16_000_000


def default_state_dir() -> Path:
    if chosen := os.environ.get("PFSTREAM_STATE_DIR"):
        return Path(chosen)
    usual = "Library/Application Support" if sys.platform == "darwin" else ".local/state"
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / usual) / "pfstream"


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Lock the folder, and create or upgrade its store. The lock ends with the process, even in a crash."""
    import fcntl

    with explaining_errors(folder):
        has_store(folder)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "stop it, or give this one another --state-dir"
            raise InputError(f"{folder}: another daemon is using this state folder; {cure}") from None
        with explaining_errors(folder):
            if not has_store(folder):
                _create(folder)
            with closing(_connect(folder, "mode=rw")) as database:
                _check_version(database, folder)
                upgrade(database)
        yield


def has_store(folder: Path) -> bool:
    """Raises `InputError` for a newer or foreign database, which this release must not touch."""
    if not (folder / DATABASE).exists():
        return False
    with closing(_connect(folder, "immutable=1")) as database:
        _check_version(database, folder)
    return True


def _connect(folder: Path, mode: str) -> sqlite3.Connection:
    uri = f"{(folder / DATABASE).absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False)


def _check_version(database: sqlite3.Connection, folder: Path) -> None:
    # Without this, a file whose last pages are still in the write-ahead log would look truncated.
    database.execute("PRAGMA writable_schema = ON")
    (owner,), (version,) = (
        database.execute(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
    )
    database.execute("PRAGMA writable_schema = OFF")
    if owner != APPLICATION_ID:
        raise InputError(f"{folder / DATABASE}: it is not a pfstream store; move it, or choose a --state-dir")
    if version > VERSION:
        cure = "upgrade pfstream, or choose another --state-dir"
        raise InputError(f"{folder}: the store has version {version}, which is newer than {VERSION}; {cure}")


@contextmanager
def explaining_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        cure = "mend that, or choose another --state-dir"
        raise InputError(f"{folder}: the store cannot be used: {cause}; {cure}") from None


def _create(folder: Path) -> None:
    # It is built under another name, so that a crash leaves a whole store or none.
    draft = folder / f"{DATABASE}.new"
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        create(database)
        database.execute("PRAGMA journal_mode = WAL")
    draft.rename(folder / DATABASE)


class CannotWrite(Exception):
    """The disk is full, or failing. Nothing of the write has been kept, and it may be tried again."""


class StoredAsset(NamedTuple):
    announced: int
    """The position up to which the broker has the asset's events and predictions."""
    pruned: int
    """The last position that retention has removed."""
    reads: str | None


class Store:
    """One connection, for one thread at a time. With `durable`, each commit survives a loss of power."""

    def __init__(self, folder: Path, *, durable: bool = True, read_only: bool = False) -> None:
        self.folder = folder
        with explaining_errors(folder):
            self._db = _connect(folder, "mode=ro" if read_only else "mode=rw")
            _check_version(self._db, folder)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._db.execute(f"PRAGMA journal_size_limit = {WAL_BYTES_KEPT}")
            self.client_id: str = self._db.execute("SELECT client_id FROM session").fetchone()[0]
            if read_only:
                self._db.execute("BEGIN")  # so that every read sees one moment, whatever the daemon writes

    def close(self) -> None:
        self._db.close()

    def append(self, entries: Sequence[AssetEntry], receipts: bytes = b"") -> int:
        """Commit entries, with the receipts of the messages behind them. Returns the last position."""
        with self._writing():
            for first in range(0, len(entries), ROWS_PER_INSERT):
                rows = entries[first : first + ROWS_PER_INSERT]
                names = list({name for name, _ in rows})
                self._db.execute(
                    f"INSERT OR IGNORE INTO assets (name) VALUES {_placeholders(1, len(names))}", names
                )
                values = _placeholders(4, len(rows))
                self._db.execute(
                    f"INSERT INTO journal (asset, channel, payload, arrived) VALUES {values}",
                    [cell for name, entry in rows for cell in (name, *entry[:3])],
                )
            for name, asset_id in id_changes(entries).items():
                self._db.execute("DELETE FROM ids WHERE asset = ?", (name,))
                if asset_id:
                    self._db.execute("INSERT INTO ids VALUES (?, ?)", (name, asset_id))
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

    def assets(self) -> dict[str, StoredAsset]:
        rows = self._db.execute("SELECT name, announced, pruned, reads FROM assets")
        return {name: StoredAsset(*rest) for name, *rest in rows}

    def ids(self) -> dict[str, str]:
        """Each asset's id, by its key. One that is about to be erased is left out."""
        last = "SELECT channel FROM journal WHERE asset = name ORDER BY position DESC LIMIT 1"
        keys = self._db.execute(f"SELECT name FROM assets WHERE ({last}) IS NOT 'forget'").fetchall()
        is_upgraded = self._number("SELECT count(*) FROM sqlite_master WHERE name = 'ids'")
        renamed = dict(self._db.execute("SELECT asset, id FROM ids")) if is_upgraded else {}
        return {key: renamed.get(key) or first_id(key) for (key,) in keys}

    def first_change_of_model(self, asset: str) -> JournalEntry | None:
        query = (
            "SELECT channel, payload, arrived, position FROM journal WHERE asset = ? AND channel = 'model'"
        )
        row = self._db.execute(f"{query} ORDER BY position LIMIT 1", (asset,)).fetchone()
        return row and JournalEntry(*row)

    def erase(self, forgotten: Mapping[str, int]) -> None:
        """Remove all of each asset, up to a position. Later entries are a new asset's, as is any id."""
        with self._writing():
            run = self._db.execute
            for name, position in forgotten.items():
                run("DELETE FROM journal WHERE asset = ? AND position <= ?", (name, position))
                for table in ASSET_TABLES.keys() - {"journal", "ids"}:
                    with self._sizing_history() if table == "history" else nullcontext():
                        run(f"DELETE FROM {table} WHERE {ASSET_TABLES[table]} = ?", (name,))
                run("INSERT INTO assets (name) SELECT asset FROM journal WHERE asset = ? LIMIT 1", (name,))

    def entries(self, after: int) -> Iterator[AssetEntry]:
        query = "SELECT asset, channel, payload, arrived, position FROM journal WHERE position > ?"
        with closing(self._db.execute(f"{query} ORDER BY position", (after,))) as rows:
            for name, *entry in rows:
                yield name, JournalEntry(*entry)

    def entries_of(self, asset: str, after: int = 0) -> Iterator[JournalEntry]:
        query = "SELECT channel, payload, arrived, position FROM journal WHERE asset = ? AND position > ?"
        with closing(self._db.execute(f"{query} ORDER BY position", (asset, after))) as rows:
            yield from map(JournalEntry._make, rows)

    def commands(self, asset: str, after: float, through: float) -> list[tuple[int, bytes]]:
        query = "SELECT position, payload FROM journal WHERE asset = ? AND channel = 'command'"
        query += " AND position > ? AND position <= ? ORDER BY position"
        return self._db.execute(query, (asset, after, through)).fetchall()

    def has_samples(self, asset: str, first: float, last: float) -> bool:
        query = "SELECT 1 FROM journal WHERE asset = ? AND channel = 'sample' AND position BETWEEN ? AND ?"
        return bool(self._db.execute(f"{query} LIMIT 1", (asset, first, last)).fetchone())

    def extent(self, asset: str, after: int, through: int) -> tuple[int, int]:
        """How many entries an asset has between two positions, and the last position of them."""
        query = "SELECT count(*), max(position) FROM journal WHERE asset = ? AND position BETWEEN ? AND ?"
        count, last = self._db.execute(query, (asset, after + 1, through)).fetchone()
        return count, last or after

    def checkpoint(self, asset: str) -> Checkpoint | None:
        query = "SELECT position, CAST(blob AS BLOB) FROM checkpoints WHERE asset = ?"
        row = self._db.execute(query, (asset,)).fetchone()
        return Checkpoint(row[0], row[1] or b"") if row else None

    def has_set_aside(self, asset: str) -> bool:
        return bool(self._db.execute("SELECT 1 FROM set_aside WHERE asset = ?", (asset,)).fetchone())

    def blocks(self, asset: str, t: float) -> list[DigestBlock]:
        query = "SELECT position, earliest, latest, digests FROM seen WHERE asset = ? AND latest >= ?"
        return list(map(DigestBlock._make, self._db.execute(f"{query} AND earliest <= ?", (asset, t, t))))

    def history(self, asset: str, series: str | None = None) -> list[Row]:
        if not self._number("SELECT count(*) FROM sqlite_master WHERE name = 'history'"):
            return []  # only a daemon upgrades a store
        query = "SELECT series, slot, number, body FROM history WHERE asset = ?"
        query, values = (f"{query} AND series = ?", (asset, series)) if series else (query, (asset,))
        return list(map(Row._make, self._db.execute(query, values)))

    def save(
        self,
        checkpoints: Mapping[str, Checkpoint],
        announced: Mapping[str, int],
        blocks: Mapping[str, Sequence[DigestBlock]],
        set_aside: Mapping[str, str],
        history: Mapping[str, Rows],
    ) -> None:
        """`set_aside` names the assets whose stored checkpoints are unusable, each with the reason."""
        with self._writing():
            run = self._db.execute
            if history:
                self._write_history(history)
            for name, why in set_aside.items():
                run("DELETE FROM set_aside WHERE asset = ? AND why = ? AND why != 'damaged'", (name, why))
                copy = "INSERT INTO set_aside SELECT asset, position, ?, blob FROM checkpoints"
                run(f"{copy} WHERE asset = ?", (why, name))
                run("DELETE FROM checkpoints WHERE asset = ?", (name,))
            rows = ((name, *block) for name, some in blocks.items() for block in some)
            self._db.executemany("INSERT INTO seen VALUES (?, ?, ?, ?, ?)", rows)
            for name, (position, blob, reads) in checkpoints.items():
                run("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)", (name, position, blob))
                run("UPDATE assets SET reads = coalesce(?, reads) WHERE name = ?", (reads, name))
            for name, position in announced.items():
                run("UPDATE assets SET announced = max(announced, ?) WHERE name = ?", (position, name))

    def prune(
        self, most_bytes: float, is_ours: Callable[[str], bool] = lambda asset: True
    ) -> tuple[bool, list[str]]:
        """Remove some of the oldest entries that checkpoints cover, if the journal is too large.

        Returns whether any were removed, and the assets whose old entries no checkpoint covers yet.
        """
        if (excess := self._journal_bytes() - most_bytes) <= 0:
            return False, []
        saved = dict(self._db.execute("SELECT asset, position FROM checkpoints"))
        covered: dict[str, int] = {}
        uncovered: set[str] = set()
        query = "SELECT asset, position, length(payload) FROM journal ORDER BY position"
        with closing(self._db.execute(query)) as rows:
            count = 0
            for name, position, size in rows:
                if not is_ours(name):
                    pass  # only its own worker knows whether its checkpoint is usable
                elif position <= saved.get(name, 0):
                    covered[name], count = position, count + 1
                else:
                    uncovered.add(name)
                excess -= size + 2 * len(name) + 30  # about the rest of a row and its index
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
        return bool(covered), sorted(uncovered)

    def _write_history(self, history: Mapping[str, Rows]) -> None:
        rows = [(name, *row) for name, some in history.items() for row in some.values()]
        # `OR REPLACE` would move the row to the table's end, and leave old pages ever emptier.
        in_place = (
            "ON CONFLICT (asset, series, slot) DO UPDATE SET number=excluded.number, body=excluded.body"
        )
        with self._sizing_history():
            for first in range(0, len(rows), ROWS_PER_INSERT):
                some = rows[first : first + ROWS_PER_INSERT]
                statement = f"INSERT INTO history VALUES {_placeholders(5, len(some))} {in_place}"
                self._db.execute(statement, [cell for row in some for cell in row])

    @contextmanager
    def _sizing_history(self) -> Iterator[None]:
        """Goes around every change to the history, so that its pages do not count against the journal."""
        before = self._pages_in_use()
        yield
        if growth := self._pages_in_use() - before:
            self._db.execute("UPDATE sizes SET pages = pages + ? WHERE name = 'history'", (growth,))

    def _pages_in_use(self) -> int:
        return self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")

    def _journal_bytes(self) -> int:
        pages = self._pages_in_use() - self._number("SELECT sum(pages) FROM sizes")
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


def stored_history(folder: Path, asset: str) -> list[Row]:
    """It has a connection of its own, so any thread may call it."""
    with explaining_errors(folder), closing(Store(folder, read_only=True)) as store:
        return store.history(asset)


def _placeholders(columns: int, rows: int) -> str:
    return ",".join([f"({','.join('?' * columns)})"] * rows)
