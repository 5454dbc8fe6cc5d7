"""The store's tables, and the upgrade of a store that the first release wrote."""

import gzip
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

from store_rig import sql

from pfstream.service.storage.schema import ASSET_TABLES
from pfstream.service.storage.store import DATABASE, claim

RELEASED = Path(__file__).parents[1] / "fixtures" / "service-v1" / "store.sqlite.gz"
# Upgrades a store, and kills itself just before the statement with the given number. The cache is so small
# that uncommitted pages reach the disk.
KILLED_UPGRADE = """
import itertools, os, runpy, signal, sqlite3, sys
schema, store, last = sys.argv[1:]
database, count = sqlite3.connect(store, isolation_level=None), itertools.count()
database.execute("PRAGMA cache_size = 1")
database.set_trace_callback(lambda _: next(count) == int(last) and os.kill(os.getpid(), signal.SIGKILL))
runpy.run_path(schema)["upgrade"](database)
"""


def tables(folder):
    return [name for (name,) in sql(folder, "SELECT name FROM sqlite_master WHERE type = 'table'")]


def contents(folder):
    rows = {name: sql(folder, f"SELECT * FROM {name}") for name in tables(folder)}
    return rows | {"version": sql(folder, "PRAGMA user_version")}


def released(folder):
    folder.mkdir()
    (folder / DATABASE).write_bytes(gzip.decompress(RELEASED.read_bytes()))
    return folder


def test_every_table_with_an_assets_id_is_listed(tmp_path):
    with claim(tmp_path):
        columns = {name: sql(tmp_path, f"PRAGMA table_info({name})") for name in tables(tmp_path)}
    keyed = {name: "asset" for name, rows in columns.items() if any(row[1] == "asset" for row in rows)}
    assert keyed | {"assets": "name"} == ASSET_TABLES


def test_an_upgraded_store_keeps_every_row_and_has_the_tables_of_a_new_one(tmp_path):
    before = contents(old := released(tmp_path / "old"))
    with claim(old), claim(tmp_path / "new"):
        after = contents(old)
    assert (before.pop("version"), after["version"]) == ([(1,)], [(2,)])
    assert {name: after[name] for name in before} == before
    layout = "SELECT sql FROM sqlite_master ORDER BY name"
    assert sql(old, layout) == sql(tmp_path / "new", layout)


def test_a_kill_at_any_statement_of_the_upgrade_leaves_the_old_store_whole(tmp_path):
    before = contents(whole := released(tmp_path / "whole"))
    with claim(whole):
        after = contents(whole)
    schema = sys.modules["pfstream.service.storage.schema"].__file__
    for last in itertools.count():
        folder = released(tmp_path / str(last))
        command = [
            sys.executable,
            "-I",
            "-c",
            KILLED_UPGRADE,
            schema,
            os.fspath(folder / DATABASE),
            str(last),
        ]
        if (status := subprocess.run(command).returncode) == 0:
            break
        assert status == -signal.SIGKILL
        if last % 2:  # otherwise the daemon is the first to open what the kill left
            assert contents(folder) == before
        with claim(folder):
            assert contents(folder) == after
    assert last > 5
