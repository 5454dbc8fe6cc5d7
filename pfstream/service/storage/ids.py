"""An asset has an id, which people and topics use, and a key, under which it is stored.

The key never changes. So a rename moves no data, an asset stays with its worker, and one journal entry says
it all. A key is the asset's first id, with a suffix if an asset that has been renamed still has that key.
"""

import json
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from pfstream.service.storage.records import AssetEntry

# No id has this character.
SUFFIX = "#"


def first_id(key: str) -> str:
    return key.partition(SUFFIX)[0]


def id_changes(entries: Iterable[AssetEntry]) -> dict[str, str | None]:
    """The id that these entries leave each asset that they rename, or None for one that they forget."""
    return {
        key: json.loads(entry.payload)["to"] if entry.channel == "rename" else None
        for key, entry in entries
        if entry.channel in ("rename", "forget")
    }


class AssetIds:
    """The assets that there are, as of the last entry on its way to the journal."""

    def __init__(self, ids: Mapping[str, str], claim: Callable[[str], bool] = lambda key: False) -> None:
        """`ids` has each key's id. `claim` says, once, that a key which is not among them is stored too."""
        self._ids: dict[str, str] = {}
        self._keys: dict[str, str] = {}
        self._claim, self._origins = claim, Counter[str]()
        for key, asset in ids.items():
            self._claim(key)
            self._add(key, asset)

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, key: str) -> bool:
        return key in self._ids

    def key_of(self, asset: str) -> str | None:
        if asset not in self._keys and asset not in self._ids and self._claim(asset):
            self._add(asset, asset)
        return self._keys.get(asset)

    def create(self, asset: str) -> str:
        """Returns the new asset's key."""
        key = f"{asset}{SUFFIX}{secrets.token_hex(6)}" if asset in self._ids else asset
        self._add(key, asset)
        return key

    def count_like(self, key: str) -> int:
        """How many assets began under the same id as this one."""
        return self._origins[first_id(key)]

    def rename(self, key: str, asset: str) -> None:
        self.forget(key)
        self._add(key, asset)

    def forget(self, key: str) -> None:
        self._claim(key)
        if key in self._ids:
            self._keys.pop(self._ids.pop(key), None)
            self._origins[first_id(key)] -= 1
            if not self.count_like(key):
                del self._origins[first_id(key)]

    def _add(self, key: str, asset: str) -> None:
        self._ids[key], self._keys[asset] = asset, key
        self._origins[first_id(key)] += 1
