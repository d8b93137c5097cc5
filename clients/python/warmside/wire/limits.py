"""The limits of the contract. Clients check them to fail early, and services because they must."""

import re
from collections.abc import Iterable, Sized
from functools import lru_cache
from pathlib import PurePath
from typing import Any

from warmside.errors import InvalidArgument

MIB = 1 << 20
MAX_KEY_BYTES = 1024
MAX_VALUE_BYTES = 16 * MIB
MAX_TAGS = 32
MAX_BATCH_KEYS = 1000
MAX_BATCH_BYTES = 32 * MIB
MAX_MESSAGE_BYTES = 64 * MIB
MAX_EXACT_INTEGER = 2**53 - 1
MAX_JSON_DEPTH = 200
MAX_TTL_SECONDS = 100 * 365 * 86400
MAX_COST = 1e15
MAX_CLAIM_SECONDS = 86400
MAX_FOLLOWERS = 1_000_000
DEFAULT_LEASE_SECONDS = 15
MAX_COUNT = 2**53 - 1
MAX_RECORD_NAME_CHARACTERS = 255
MAX_UPLOAD_PIECE_BYTES = 4 * MIB
ANY_VERSION = 2**63 - 1
BLOCK_BYTES = MIB
MAX_LINK_BYTES = 128 * 1024
"""A request or a reply with more bytes of values does not travel on the Link."""
MAX_LINK_REQUESTS = 2048
MAX_CONNECTIONS = 20_000
KEYS_WORTH_A_CALL = 4
"""Where work is paced so that heartbeats get through, this many keys of a batch weigh as much as one call."""
MAX_BYTES_IN_FLIGHT = 512 * MIB
"""The total size of the requests that one stage works on."""
DEFAULT_NAMESPACE = "default"

_MAX_NAMESPACE_CHARACTERS = 64
_is_namespace = lru_cache(1024)(re.compile(r"[A-Za-z0-9_.:-]+").fullmatch)
_DIGEST_DIGITS = {"SHA-256": 64, "MD5": 32}


def check_namespace(name: str) -> str:
    """Return the name, or the default for an empty one."""
    if name == "":
        return DEFAULT_NAMESPACE
    if not isinstance(name, str) or len(name) > _MAX_NAMESPACE_CHARACTERS or not _is_namespace(name):
        raise InvalidArgument(f"a namespace has 1 to 64 ASCII letters, digits or _.:- but got {name!r:.80}")
    return name


def check_key(key: str, what: str = "key", *, allow_empty: bool = False) -> str:
    if not isinstance(key, str):
        raise InvalidArgument(f"a {what} must be text, not {type(key).__name__}")
    size = len(key if key.isascii() else utf8(key, what))
    if size > MAX_KEY_BYTES or not (size or allow_empty):
        raise InvalidArgument(f"a {what} has 1 to {MAX_KEY_BYTES:,} bytes of UTF-8, but this has {size:,}")
    return key


def check_keys(keys: Iterable[str], what: str = "key") -> list[str]:
    """Return the keys in order, without repeats."""
    if isinstance(keys, (str, bytes)) or not isinstance(keys, Iterable):
        raise InvalidArgument(f"expected a list of {what}s, not one {type(keys).__name__}")
    return list(dict.fromkeys(check_key(key, what) for key in keys))


def check_tags(tags: Iterable[str] | None) -> list[str]:
    if tags is None or (type(tags) is tuple and not tags):
        return []
    distinct = check_keys(tags, "tag")
    if len(distinct) > MAX_TAGS:
        raise InvalidArgument(f"an entry has at most {MAX_TAGS} tags, but this has {len(distinct)}")
    return distinct


def check_batch(items: Sized) -> None:
    if len(items) > MAX_BATCH_KEYS:
        raise InvalidArgument(f"a batch has at most {MAX_BATCH_KEYS:,} keys, but this has {len(items):,}")


def check_value_size(size: int) -> None:
    if size > MAX_VALUE_BYTES:
        raise InvalidArgument(
            f"a value has at most 16 MiB ({MAX_VALUE_BYTES:,} bytes), but this has {size:,}; larger things are files"
        )


def check_ttl(seconds: float, what: str = "TTL") -> None:
    if not 0.001 <= seconds <= MAX_TTL_SECONDS:
        raise InvalidArgument(f"a {what} lies between 1 ms and 100 years, but this is {seconds} s")


def check_lease(seconds: float) -> float:
    if not 1 <= seconds <= MAX_CLAIM_SECONDS:
        raise InvalidArgument(f"a lease lasts from 1 s to a day, but this is {seconds} s")
    return seconds


def check_record_name(key: str, scope: str, owner: str) -> None:
    for what, text in (("key", key), ("scope", scope), ("owner", owner)):
        minimum = int(what == "key")
        if isinstance(text, str) and not minimum <= len(text) <= MAX_RECORD_NAME_CHARACTERS:
            raise InvalidArgument(
                f"an idempotency {what} has {minimum} to {MAX_RECORD_NAME_CHARACTERS} characters, not {len(text):,}"
            )
        check_key(text, what, allow_empty=what != "key")


def check_digest(digest: str, algorithm: str) -> str:
    """Return it in lower case. It may be empty."""
    digits = _DIGEST_DIGITS[algorithm]
    if not isinstance(digest, str) or not re.fullmatch(f"([0-9a-fA-F]{{{digits}}})?", digest):
        raise InvalidArgument(f"an {algorithm} is {digits} hex digits, not {digest!r:.80}")
    return digest.lower()


def check_range(number: float, what: str, maximum: float) -> float:
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 0 <= number <= maximum:
        raise InvalidArgument(f"{what} is a number from 0 to {maximum:,.12g}, not {number!r:.80}")
    return number


def check_path(path: str | PurePath) -> str:
    path = path.as_posix() if isinstance(path, PurePath) else path
    check_key(path, "path")
    if "\0" in path or any(part in ("", ".", "..") for part in path.split("/")):
        raise InvalidArgument(
            f"a path is relative to the origin, with no NUL and no empty, '.' or '..' part, but got {path!r}"
        )
    return path


def check_folder(folder: str | PurePath) -> str:
    """Like a path, but it may end in a slash, and the root is empty or a dot."""
    name = check_key(folder.as_posix() if isinstance(folder, PurePath) else folder, "path", allow_empty=True)
    return "" if name in ("", ".", "/") else check_path(name.removesuffix("/"))


def check_json_shape(data: Any, *, allow_tuples: bool = False) -> None:
    """Refuse data that is nested too deep, or that would not come back from JSON as it went in."""
    pending = [(data, 1)]
    while pending:
        node, depth = pending.pop()
        if isinstance(node, dict):
            for name in node:
                if not isinstance(name, str):
                    raise InvalidArgument(f"JSON member names are text, but got {name!r:.80}")
            node = node.values()
        elif isinstance(node, tuple) and not allow_tuples:
            raise InvalidArgument("a tuple would come back from JSON as a list; pass a list")
        elif not isinstance(node, (list, tuple)):
            continue
        if depth > MAX_JSON_DEPTH:
            raise InvalidArgument(f"JSON is nested at most {MAX_JSON_DEPTH} deep")
        pending += [(child, depth + 1) for child in node if isinstance(child, (dict, list, tuple))]


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise InvalidArgument(f"the {what} is not valid Unicode: a lone surrogate at {error.start}") from None
