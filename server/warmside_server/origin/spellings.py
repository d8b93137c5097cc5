"""Finds a path as a person reads it.

Macs often save names in decomposed Unicode, and PCs in composed Unicode. One tree, and even one name, can mix both.
"""

import unicodedata
from bisect import bisect_left
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import TypeVar

from cachetools import LRUCache
from xxhash import xxh3_64_intdigest

from warmside.errors import NotFound, PermissionDenied
from warmside.wire import paths
from warmside.wire.clock import now
from warmside_server.origin.adapter import Child, child_path
from warmside_server.origin.scans import Listing, Scans

T = TypeVar("T")

_MAX_MATCHES = 16
_LARGE_FOLDER_ENTRIES = 200
_REUSE_FACTOR = 10
"""A large folder's names are reused for this many times as long as it took to list them."""


def has_forms(text: str) -> bool:
    return len(_forms(text)) > 1


def _forms(text: str) -> list[str]:
    return list(dict.fromkeys([text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]))


class Spellings:
    def __init__(self, scans: Scans, *, ignores_case: bool) -> None:
        self._scans = scans
        self._ignores_case = ignores_case
        self._worked: LRUCache[str, str] = LRUCache(10_000)

    async def attempt(self, path: str, work: Callable[[str], Awaitable[T]]) -> T:
        """Run `work` with each spelling until one is found. The given one comes first, so a twin never hides it."""
        try:
            return await work(path)
        except NotFound:
            tried = {path}
            async for spelling in self._alternatives(path):
                if spelling not in tried:
                    tried.add(spelling)
                    with suppress(NotFound):
                        result = await work(spelling)
                        self._worked[path] = spelling
                        return result
            raise

    async def twins(self, path: str) -> list[str]:
        """The spellings of this path that may name different files."""
        return await self._matches(path, any_case=self._ignores_case)

    async def for_new_file(self, path: str) -> str:
        """Spell the existing folders as the origin does, so that none is created twice."""
        spelling = ""
        for name in path.split("/"):
            existing = await self._children_like(spelling, name) if has_forms(name) else []
            spelling = existing[0] if existing else child_path(spelling, name)
        return spelling

    async def _alternatives(self, path: str) -> AsyncIterator[str]:
        if has_forms(path):
            for guess in (self._worked.get(path, path), *_forms(path)):
                yield guess
            for match in await self._matches(path, any_case=False):
                yield match

    async def _matches(self, path: str, *, any_case: bool) -> list[str]:
        found = [""]
        for name in path.split("/"):
            if any_case or has_forms(name):
                found = [child for folder in found for child in await self._children_like(folder, name)][:_MAX_MATCHES]
            else:
                found = [child_path(folder, name) for folder in found]
        return found

    async def _children_like(self, folder: str, name: str) -> list[str]:
        """The exact spelling comes first."""
        try:
            names = await self._names_like(folder, name)
        except NotFound:
            names = []
        except PermissionDenied:  # The folder may still be entered.
            names = _forms(name)
        return [child_path(folder, each) for each in sorted(names, key=lambda each: (each != name, each))]

    async def _names_like(self, folder: str, name: str) -> list[str]:
        identity, asked = self._identity(name), now()
        number, is_reusable = xxh3_64_intdigest(identity.encode()), partial(_may_be_reused, asked)
        key, key_before = b"%016x" % number, b"%016x" % (number - 1) if number else b""
        # The first part is tried first, because for nearly every folder it is the whole.
        listing = await self._scans.listing(folder, self._record_of, b"", asked, is_reusable)
        if not listing.continues(key_before):
            listing = await self._scans.listing(folder, self._record_of, key_before, asked, is_reusable)
        place = bisect_left(listing.records, key)
        alike = takewhile(lambda record: record.startswith(key), listing.records[place : place + _MAX_MATCHES])
        names = (record[len(key) + 1 :].decode() for record in alike)
        return [each for each in names if self._identity(each) == identity]

    def _record_of(self, child: Child) -> bytes | None:
        """Its key is a hash, because that is shorter than most names."""
        number = xxh3_64_intdigest(self._identity(child.name).encode())
        return None if child.problem else b"%016x\0%s" % (number, child.name.encode())

    def _identity(self, name: str) -> str:
        return paths.identity(name, ignore_case=self._ignores_case)


def _may_be_reused(time: float, listing: Listing) -> bool:
    is_large = len(listing.records) >= _LARGE_FOLDER_ENTRIES or listing.after
    return bool(is_large) and time < listing.ended + _REUSE_FACTOR * listing.seconds
