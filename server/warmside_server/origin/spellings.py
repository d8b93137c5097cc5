"""Finds a path as a person reads it.

Macs often save names in decomposed Unicode, and PCs in composed Unicode. One tree, and even one name, can mix both.
"""

import unicodedata
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from cachetools import LRUCache

from warmside.errors import NotFound, PermissionDenied
from warmside.v1.files_pb2 import FolderEntry
from warmside.wire import paths
from warmside.wire.clock import now
from warmside_server.origin.adapter import Listing, child_path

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
    def __init__(self, list_folder: Callable[[str], Awaitable[Listing]], *, ignores_case: bool) -> None:
        self._list_folder = list_folder
        self._ignores_case = ignores_case
        self._worked: LRUCache[str, str] = LRUCache(10_000)
        self._large_folders: LRUCache[str, tuple[float, dict[str, list[str]]]] = LRUCache(16)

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
            names = (await self._names_in(folder)).get(self._key(name), [])
        except NotFound:
            names = []
        except PermissionDenied:  # The folder may still be entered.
            names = _forms(name)
        return [child_path(folder, each) for each in sorted(names, key=lambda each: (each != name, each))]

    async def _names_in(self, folder: str) -> dict[str, list[str]]:
        reuse_until, names = self._large_folders.get(folder) or (0.0, {})
        if (started := now()) >= reuse_until:
            listing, names = await self._list_folder(folder), {}
            for name in (entry.path.rpartition("/")[2] for entry in listing if isinstance(entry, FolderEntry)):
                names.setdefault(self._key(name), []).append(name)
            if len(listing) >= _LARGE_FOLDER_ENTRIES:
                self._large_folders[folder] = now() + _REUSE_FACTOR * (now() - started), names
        return names

    def _key(self, name: str) -> str:
        return paths.identity(name, ignore_case=self._ignores_case)
