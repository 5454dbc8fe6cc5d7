"""The store's tables, and the upgrade from each earlier version. docs/reference/store.md describes them."""

import sqlite3

VERSION = 2
APPLICATION_ID = int.from_bytes(b"PFST")

ASSET_TABLES = {
    "assets": "name",
    "journal": "asset",
    "checkpoints": "asset",
    "set_aside": "asset",
    "seen": "asset",
    "history": "asset",
    "ids": "asset",
}
"""Every table that is keyed by asset, with the column that holds the asset's key (see `storage.ids`)."""

# A new store is made as version 1 and then upgraded, so that it cannot differ from an upgraded one.
VERSION_1 = f"""
PRAGMA application_id = {APPLICATION_ID};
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
"""
# Version 2 also has checkpoints that earlier releases cannot read. Each statement may be run again.
TO_VERSION_2 = """
CREATE TABLE IF NOT EXISTS history (
    asset TEXT NOT NULL, series TEXT NOT NULL, slot INTEGER NOT NULL, number INTEGER NOT NULL,
    body TEXT NOT NULL, PRIMARY KEY (asset, series, slot)
);
CREATE TABLE IF NOT EXISTS ids (asset TEXT PRIMARY KEY, id TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS sizes (name TEXT PRIMARY KEY, pages INTEGER NOT NULL);
INSERT OR IGNORE INTO sizes VALUES ('history', 0);
"""


def create(database: sqlite3.Connection) -> None:
    database.executescript(f"BEGIN; {VERSION_1} COMMIT;")
    upgrade(database)


def upgrade(database: sqlite3.Connection) -> None:
    """One transaction, which sets the version too, so a crash leaves the old store or the new one."""
    # A store that is up to date is not written to, so that the daemon can start on a full disk.
    is_old = database.execute("PRAGMA user_version").fetchone()[0] < VERSION
    stamp = f"PRAGMA user_version = {VERSION};" if is_old else ""
    database.executescript(f"BEGIN IMMEDIATE; {TO_VERSION_2} {stamp} COMMIT;")
