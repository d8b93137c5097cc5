"""Keeps a password that was put in the wrong place out of messages. No I/O."""

import re

HIDDEN = "(not shown, because it may hold a password)"
_PASSWORD = re.compile(r"(?<!unix):.*@|password=|-----BEGIN", re.DOTALL | re.IGNORECASE)


def holds_password(value: object) -> bool:
    """Whether it looks like a URL with a login, however malformed, or like a connection string or a private key."""
    return bool(_PASSWORD.search(str(value)))


def shown(value: object) -> str:
    return HIDDEN if holds_password(value) else str(value)
