"""Turns rows into items. Every item is validated here, before the first write."""

import math
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

from warmside import InvalidArgument, Item, envelopes
from warmside._arguments import encode_item, seconds_of
from warmside_cli.console.units import format_duration, parse_time
from warmside_cli.loading.rows import Fault, Row, Title
from warmside_cli.loading.templates import Template, column

_FINGERPRINT = re.compile(r"([0-9a-fA-F]{2}){0,32}")


@dataclass(frozen=True)
class Recipe:
    """How a row becomes an item. With no `key`, rows are the envelopes that `dump` writes."""

    key: Template | None
    value_column: str | None
    tags: Sequence[Template]
    ttl: float | Literal["forever"] | None
    group: bool
    default_ttl: float | None
    max_ttl: float | None

    @property
    def columns(self) -> list[str]:
        named = [name for template in (self.key, *self.tags) if template for name in template.columns]
        return list(dict.fromkeys(named + ([self.value_column] if self.value_column else [])))


@dataclass
class Checked:
    items: list[Item] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    titles: list[Title] = field(default_factory=list)
    expired: int = 0
    lifetimes: set[float] = field(default_factory=set)
    """For how many seconds from now the items will live. Infinity is forever."""


def check(rows: Iterable[Row | Fault | Title], recipe: Recipe) -> Checked:
    checked = Checked()
    by_key: dict[str, list[tuple[int, Item]]] = {}
    for row in rows:
        if isinstance(row, Fault):
            checked.faults.append(row)
            continue
        if isinstance(row, Title):
            checked.titles.append(row)
            continue
        line, cells = row
        try:
            item = _from_row(cells, recipe, recipe.key) if recipe.key else _from_envelope(cells, recipe)
            if item.key in by_key and not recipe.group:
                hint = "; --group stores a key's rows as a list" if recipe.key else ""
                raise InvalidArgument(f"the key {item.key!r} is on line {by_key[item.key][0][0]} too{hint}")
        except InvalidArgument as error:
            checked.faults.append(Fault(line, str(error)))
        else:
            by_key.setdefault(item.key, []).append((line, item))
    for (line, item), *others in by_key.values():
        try:
            _add(checked, _grouped([item, *(other for _, other in others)]) if recipe.group else item, recipe)
        except InvalidArgument as error:
            checked.faults.append(Fault(line, str(error)))
    checked.faults.sort(key=lambda fault: fault.line)
    return checked


def _add(checked: Checked, item: Item, recipe: Recipe) -> None:
    encode_item(item)
    lifetime = _lifetime(item, recipe)
    if lifetime <= 0:
        checked.expired += 1
    elif recipe.max_ttl and lifetime > recipe.max_ttl:
        raise InvalidArgument(f"it would outlive the namespace's maximum TTL of {format_duration(recipe.max_ttl)}")
    else:
        checked.items.append(item)
        checked.lifetimes.add(lifetime)


def _lifetime(item: Item, recipe: Recipe) -> float:
    if isinstance(item.expires_at, datetime):
        return item.expires_at.timestamp() - time.time()
    if item.ttl is None:
        return recipe.default_ttl or math.inf
    return math.inf if item.ttl == "forever" else seconds_of(item.ttl)


def _from_row(row: dict[str, Any], recipe: Recipe, key: Template) -> Item:
    value = row[column(row, recipe.value_column)] if recipe.value_column else row
    return Item(key.fill(row), value, recipe.ttl, [tag.fill(row) for tag in recipe.tags])


def _from_envelope(envelope: dict[str, Any], recipe: Recipe) -> Item:
    key, tags = envelope.get("cache_key"), envelope.get("tags", [])
    if not isinstance(key, str) or not isinstance(tags, list):
        raise InvalidArgument("is not an entry as `dump` writes it; for other rows, give --key")
    fingerprint = envelope.get("fingerprint", "")
    if not isinstance(fingerprint, str) or not _FINGERPRINT.fullmatch(fingerprint):
        raise InvalidArgument("a fingerprint is at most 32 bytes, in hex")
    expires_at = envelope.get("expires_at") if recipe.ttl is None else None
    ttl = recipe.ttl or envelope.get("ttl_sec")
    never_expires = ttl is None and "expires_at" in envelope
    return Item(
        key,
        envelopes.payload_of(envelope),
        ttl=None if expires_at else "forever" if never_expires else ttl,
        tags=tags + [tag.fill(envelope) for tag in recipe.tags],
        expires_at=parse_time(str(expires_at), "expires_at") if expires_at else None,
        cost=envelope.get("cost"),
        compute_seconds=envelope.get("compute_seconds"),
        fingerprint=bytes.fromhex(fingerprint),
    )


def _grouped(items: list[Item]) -> Item:
    return replace(items[0], value=[item.value for item in items], tags=[tag for item in items for tag in item.tags])
