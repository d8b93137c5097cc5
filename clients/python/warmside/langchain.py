"""A LangChain cache: `set_llm_cache(WarmsideCache())`. docs/frameworks.md has its options."""

import hashlib
import json
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

from langchain_core.caches import BaseCache
from langchain_core.outputs import Generation

from warmside import AsyncClient, Client, Error
from warmside._arguments import Ttl, expiry
from warmside._compute.memoize import matching_client
from warmside._compute.plan import warn_not_stored
from warmside._compute.results.converter import Converter
from warmside.wire import values

log = logging.getLogger("warmside")

_TAG = "langchain"


class WarmsideCache(BaseCache):
    """LangChain's cache interface, sync and async. In an outage, a lookup is a miss and an update is skipped.

    Args:
        client: A client of either kind. The default is one for the namespace `langchain`.
        ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
    """

    def __init__(self, client: Client | AsyncClient | None = None, *, ttl: Ttl | None = None) -> None:
        client = client or Client(namespace="langchain")
        self._sync: Client = matching_client(client, is_async=False)
        self._async: AsyncClient = matching_client(client, is_async=True)
        expiry(ttl, None)  # A wrong one raises now.
        self._ttl = ttl
        self._converter = Converter(list[Generation])

    def lookup(self, prompt: str, llm_string: str) -> list[Generation] | None:
        read = partial(self._sync.get, _key(prompt, llm_string))
        return self._load(self._sync._computations.breaker.call(read, None)) if self._sync.enabled else None

    async def alookup(self, prompt: str, llm_string: str) -> list[Generation] | None:
        read = partial(self._async.get, _key(prompt, llm_string))
        return self._load(await self._async._computations.breaker.call(read, None)) if self._async.enabled else None

    def update(self, prompt: str, llm_string: str, return_val: Sequence[Generation]) -> None:
        key = _key(prompt, llm_string)
        try:
            write = partial(self._sync.set, key, self._dump(return_val), self._ttl, [_TAG])
            if self._sync.enabled:
                self._sync._computations.breaker.call(write, None)
        except Error as error:  # The answer is paid for, so its caller must still get it.
            warn_not_stored([key], error)

    async def aupdate(self, prompt: str, llm_string: str, return_val: Sequence[Generation]) -> None:
        key = _key(prompt, llm_string)
        try:
            write = partial(self._async.set, key, self._dump(return_val), self._ttl, [_TAG])
            if self._async.enabled:
                await self._async._computations.breaker.call(write, None)
        except Error as error:
            warn_not_stored([key], error)

    def clear(self, **kwargs: Any) -> None:
        self._sync.invalidate(_TAG)

    async def aclear(self, **kwargs: Any) -> None:
        await self._async.invalidate(_TAG)

    def _dump(self, generations: Sequence[Generation]) -> Any:
        return values.decode(self._converter.store(list(generations)))

    def _load(self, stored: Any) -> list[Generation] | None:
        try:
            return None if stored is None else list(self._converter.load(stored))
        except Exception as error:
            log.info("a cached generation does not fit its classes, and counts as a miss: %r", error)
            return None


def _key(prompt: str, llm_string: str) -> str:
    text = json.dumps([prompt, llm_string], ensure_ascii=False)
    return f"langchain:{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()}"
