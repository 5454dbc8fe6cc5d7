"""The state folder: where it is, who has it, and which version of the store it holds."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from pfstream.errors import InputError

VERSION = 1
APPLICATION_ID = int.from_bytes(b"PFST")
DATABASE = "store.sqlite"

SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE session (client_id TEXT NOT NULL);
INSERT INTO session VALUES ('pfstream-' || lower(hex(randomblob(6))));
CREATE TABLE receipts (through INTEGER PRIMARY KEY, digests BLOB NOT NULL);
CREATE TABLE assets (
    name TEXT PRIMARY KEY, announced INTEGER NOT NULL DEFAULT 0, pruned INTEGER NOT NULL DEFAULT 0, reads TEXT
);
CREATE TABLE journal (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    asset TEXT NOT NULL, channel TEXT NOT NULL, arrived REAL NOT NULL, payload BLOB NOT NULL
);
CREATE INDEX journal_by_asset ON journal (asset);
CREATE TABLE checkpoints (asset TEXT PRIMARY KEY, position INTEGER NOT NULL, blob BLOB NOT NULL);
CREATE TABLE set_aside (asset TEXT NOT NULL, position INTEGER NOT NULL, why TEXT NOT NULL, blob BLOB);
CREATE TABLE seen (
    asset TEXT NOT NULL, position INTEGER NOT NULL, earliest REAL, latest REAL, digests BLOB NOT NULL
);
CREATE INDEX seen_by_time ON seen (asset, latest, earliest);
CREATE INDEX seen_by_position ON seen (position);
COMMIT;
"""


def default_state_dir() -> Path:
    if chosen := os.environ.get("PFSTREAM_STATE_DIR"):
        return Path(chosen)
    usual = "Library/Application Support" if sys.platform == "darwin" else ".local/state"
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / usual) / "pfstream"


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Have the folder to ourselves, with a store in it. The lock ends with the process, however that ends."""
    import fcntl

    with blaming(folder):
        has_store(folder)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "stop it, or give this one another --state-dir"
            raise InputError(f"{folder}: another daemon is using this state folder; {cure}") from None
        with blaming(folder):
            if not has_store(folder):
                _create(folder)
        yield


def has_store(folder: Path) -> bool:
    """Raises `InputError` for one that this release must not touch."""
    if not (folder / DATABASE).exists():
        return False
    with closing(connect(folder, "immutable=1")) as database:
        check_version(database, folder)
    return True


def connect(folder: Path, mode: str) -> sqlite3.Connection:
    uri = f"{(folder / DATABASE).absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False)


def check_version(database: sqlite3.Connection, folder: Path) -> None:
    # Without this, a file that the write-ahead log has yet to fill out would pass for a truncated one.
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
def blaming(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        cure = "mend that, or choose another --state-dir"
        raise InputError(f"{folder}: the store cannot be used: {cause}; {cure}") from None


def _create(folder: Path) -> None:
    # Under another name, so that a crash leaves a whole store or none.
    draft = folder / f"{DATABASE}.new"
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.executescript(f"{SCHEMA} PRAGMA journal_mode = WAL;")
    draft.rename(folder / DATABASE)
