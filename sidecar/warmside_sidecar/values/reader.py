"""One read of keys that memory cannot serve: from the SSD if its copies are confirmed, and otherwise over the Link."""

from collections.abc import Callable, Sequence
from functools import partial

from warmside.errors import Error
from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import RELEASE_CAUSE_ABANDONED, ReleaseRequest
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_common.rpc.deferred import Deferred
from warmside_common.services.value_backend import Reading
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.link.session import Session
from warmside_sidecar.values.claims import Claims
from warmside_sidecar.values.fetcher import Answers, Fetch, Fetcher
from warmside_sidecar.values.usage import Usage


class Read:
    """It needs a task only if it has to wait for the SSD or for a Link."""

    def __init__(
        self,
        fetcher: Fetcher,
        usage: Usage,
        namespace: str,
        keys: Sequence[str],
        claim: link.ContendRequest | None,
        on_progress: Callable[[Reading], object] | None,
    ) -> None:
        self.result: Deferred[Reading] = Deferred()
        self._fetcher = fetcher
        self._usage = usage
        self._namespace = namespace
        self._keys = keys
        self._claim = claim
        self._on_progress = on_progress
        self._answers: Answers = {}
        self._claim_status: link.ClaimStatus | None = None
        self._fetches = 0
        self._is_abandoned = False
        self.result.cancel = self._abandon
        self._begin()

    def _begin(self) -> None:
        namespace, disk = self._namespace, self._fetcher.copies.disk
        copies = self._fetcher.copies.recall_from_memory(namespace, self._keys)
        on_disk = [key for key, copy in copies.items() if not copy and disk.may_have(namespace, key)] if disk else []
        if (session := self._fetcher.link.leased) and not on_disk:
            self._fetch(session, copies)
        else:
            self._fetcher.tasks.start(self._fetch_later(copies, disk if on_disk else None))

    async def _fetch_later(self, copies: Answers, disk: DiskValues | None) -> None:
        try:
            if disk:
                copies = await self._read_disk(disk, copies)
            if copies and not self._is_abandoned:
                self._report_progress()
                self._fetch(await self._fetcher.link.session(), copies)
            else:
                self._finish()
        except Exception as error:
            self.result.settle(error)

    async def _read_disk(self, disk: DiskValues, copies: Answers) -> Answers:
        """Answer with the confirmed copies, and return those that a server must confirm."""
        namespace, kept = self._namespace, self._fetcher.copies
        unconfirmed: Answers = {key: copy for key, copy in copies.items() if copy}
        for key, copy in (await disk.recall(namespace, [key for key in copies if key not in unconfirmed])).items():
            if entry := kept.memory.hit(namespace, key):  # Another reader was quicker.
                self._answers[key] = entry
            elif copy and (placement := kept.promote_from_disk(namespace, copy)):
                self._answers[key] = copy
                self._usage.count_hit(namespace, key, placement)
            else:
                unconfirmed[key] = copy
        return unconfirmed

    def _fetch(self, session: Session, copies: Answers) -> None:
        claim = None if self._is_abandoned else self._claim
        own, fetches = self._fetcher.start(session, self._namespace, copies, claim)
        self._fetches = len(fetches)
        for fetch, keys in fetches.items():
            fetch.readers.append(partial(self._on_fetched, fetch, keys, fetch is own))

    def _on_fetched(self, fetch: Fetch, keys: list[str], is_own: bool, reply: link.FetchResponse | Error) -> None:
        if isinstance(reply, Error):
            self.result.settle(reply)
            return
        answers, is_durable = self._answers, reply.placement.durable
        for key in keys:
            if key in fetch.answers and key not in answers:
                answers[key] = entry = fetch.answers[key]
                if entry and is_durable:
                    self._usage.hits.count(self._namespace, key)
        if is_own and self._claim and reply.HasField("claim_status"):
            self._claim_status = reply.claim_status
        self._fetches -= fetch.is_complete
        if self._fetches:
            self._report_progress()
        else:
            self._finish()

    def _report_progress(self) -> None:
        if self._on_progress and self._answers:
            self._on_progress(self._reading())

    def _finish(self) -> None:
        if not self._is_abandoned:
            if self._answers:
                self.result.settle(self._reading())
            else:  # A shared fetch had no room for any of the keys.
                self._begin_again()
        elif self._claim and self._claim_status:
            # The server claims only after it has read, so the caller's own release may have come too early.
            release = ReleaseRequest(
                namespace=self._namespace, keys=self._claim.keys, token=self._claim.token, cause=RELEASE_CAUSE_ABANDONED
            )
            self._fetcher.tasks.start(Claims(self._fetcher.link).release(release))

    def _begin_again(self) -> None:
        try:
            self._begin()
        except Error as error:
            self.result.settle(error)

    def _abandon(self) -> None:
        self._is_abandoned = True

    def _reading(self) -> Reading:
        reading, room, answers = Reading([], [], self._claim_status), MAX_BATCH_BYTES, self._answers
        for key in self._keys:
            if key not in answers or room <= 0:
                reading.deferred.append(key)
            elif entry := answers[key]:
                reading.entries.append(entry)
                room -= entry.ByteSize() if len(answers) > 1 else 0
        return reading
