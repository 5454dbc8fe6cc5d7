"""Assets' ids, and MQTT topics that hold one, such as `tele/{asset}/SENSOR`."""

import re

ASSET = "{asset}"
LONGEST_NAME = 200
ASSET_RULE = f"use 1 to {LONGEST_NAME} printable characters, without /, + or #"


def is_asset_id(text: str) -> bool:
    return 0 < len(text) <= LONGEST_NAME and text.isprintable() and not set(text) & set("/+#")


def check_pattern(pattern: str) -> str:
    """Raises `ValueError`, with the cure."""
    if not pattern or not pattern.isprintable() or len(pattern) > 5 * LONGEST_NAME:
        raise ValueError(f"{pattern!r:.60} is not a topic; write one like sensors/{ASSET}/current")
    if "#" in pattern or any("+" in level and level != "+" for level in pattern.split("/")):
        raise ValueError(f"{pattern!r:.60} has a wildcard that will not do; use only +, for a whole level")
    if set(pattern.replace(ASSET, "", 1)) & set("{}"):
        raise ValueError(f"{pattern!r:.60} has braces that mean nothing; write {ASSET}, once")
    return pattern


def subscription(pattern: str) -> str:
    return "/".join("+" if ASSET in level else level for level in pattern.split("/"))


def asset_in(topic: str, pattern: str, fixed: str | None = None) -> str | None:
    """What stands for `{asset}`, or `fixed` if the pattern has none. None if the topic is another."""
    expression = re.escape(pattern).replace(r"\+", "[^/]*").replace(re.escape(ASSET), "([^/]*)")
    if match := re.fullmatch(expression, topic):
        return match[1] if match.lastindex else fixed
    return None
