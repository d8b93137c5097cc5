"""Catches up on the deletions and URL keys that this host may have missed."""

import asyncio
from collections.abc import Sequence

from cachetools import LRUCache

from warmside.errors import Error
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_FILE_CHANGED, CHANGE_KIND_URL_KEYS, Change
from warmside.v1.media_link_pb2 import CatchUpRequest, CatchUpResponse, UrlKey
from warmside.wire import paths
from warmside.wire.methods import media_link as rpc
from warmside_common.files.urls import UrlSigner, covers
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.link.uplink import Link

_GENERATION, _URL_KEYS = "generation", "url keys"
_DISCARD_BATCH = 100
"""A batch is small enough that the disk does not appear to hang, even if every file in it is cached."""


class CatchUp:
    def __init__(self, uplink: Link, files: DiskFiles | None, base_url: str) -> None:
        self._link = uplink
        self._on_disk = files
        self._files: DiskFiles | None = None
        """Set once the saved state is loaded. An SSD that is not in use must not count as having caught up."""
        self._generation = 0
        self._keys: Sequence[UrlKey] = ()
        self._saved_keys: Sequence[UrlKey] = ()
        self._signer: UrlSigner | None = None
        self._behind = True
        self._keys_changed = False
        self._asking = asyncio.Lock()
        self._base_url = base_url
        self._generations: LRUCache[str, int] = LRUCache(10_000)

    async def load(self) -> None:
        """Load the saved state, so that URLs work even if the sidecar restarts during an outage."""
        if (files := self._on_disk) and files.disk.is_open and not self._files:
            self._generation = int.from_bytes(await files.disk.note(_GENERATION), "big")
            self._saved_keys = CatchUpResponse.FromString(await files.disk.note(_URL_KEYS)).url_keys
            self._keys, self._files, self._behind = self._keys or self._saved_keys, files, True

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in changes:
            self._behind |= change.kind == CHANGE_KIND_ANYTHING
            if change.kind == CHANGE_KIND_FILE_CHANGED and change.version:
                self._behind, self._generations[change.name] = True, change.version
            if change.kind == CHANGE_KIND_URL_KEYS:
                self._behind, self._keys_changed = True, True

    def was_deleted(self, path: str, since_generation: int) -> bool:
        """It knows only of the deletions that this process has heard of."""
        return any(self._generations.get(identity, 0) > since_generation for identity in paths.identities(path))

    async def signer(self) -> UrlSigner:
        if self._signer is None or self._keys_changed:
            await self.run()
            if not self._keys:
                await self._link.session()  # Its error tells a caller to wait for a sidecar that is starting.
                await self.run()
            self._keys_changed &= self._behind
            self._signer = UrlSigner(self._base_url, self._keys)
        return self._signer

    async def run(self) -> None:
        """Catch up if a server can be reached. Otherwise the next run tries again."""
        async with self._asking:
            await self.load()
            if self._behind and self._link.is_up:
                self._behind = False
                try:
                    await self._ask()
                except Error:
                    self._behind = True
                except asyncio.CancelledError:
                    self._behind = True
                    raise

    async def _ask(self) -> None:
        while True:
            response = await self._link.call(rpc.CATCH_UP, CatchUpRequest(after_generation=self._generation))
            await self._take_keys(response.url_keys)
            if not (response.purges and self._files):
                return
            generations = [(purge.identity, purge.generation) for purge in response.purges if purge.identity]
            self._generations.update(generations)
            for at in range(0, len(generations), _DISCARD_BATCH):
                await self._files.discard(dict(generations[at : at + _DISCARD_BATCH]))
            self._generation = response.purges[-1].generation
            await self._files.disk.keep_note(_GENERATION, self._generation.to_bytes(8, "big"))

    async def _take_keys(self, keys: Sequence[UrlKey]) -> None:
        is_unsaved = list(keys) != list(self._saved_keys)
        if is_unsaved:
            await self._discard_forbidden(keys)
        if list(keys) != list(self._keys):
            self._keys, self._signer = keys, None
        if is_unsaved and self._files:
            await self._files.disk.keep_note(_URL_KEYS, CatchUpResponse(url_keys=keys).SerializeToString())
            self._saved_keys = keys

    async def _discard_forbidden(self, keys: Sequence[UrlKey]) -> None:
        """Remove the files that the keys do not cover, because this host's rights may have shrunk."""
        if self._files and all(key.folder for key in keys):
            self._files.withdraw_retired(lambda file: not any(covers(key, file.path) for key in keys))
            async for page in self._files.inventory(""):
                for identity, holding in page:
                    if not any(covers(key, holding.path) for key in keys):
                        await self._files.discard({identity: None})
