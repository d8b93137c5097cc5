"""One read of keys that memory cannot serve: from the SSD if its copies are confirmed, and otherwise over the Link.

A large value is loaded only in the caller's turn. A read that meets one on this host waits for room, and begins again.
One that comes from the server is shared by its readers, each of whom then waits for the room to send it.
A caller that can read the table is sent there instead.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from functools import partial

from warmside.errors import Error, Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import RELEASE_CAUSE_ABANDONED, ReleaseRequest
from warmside.v1.entry_pb2 import Entry
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_common.room import SMALL_BYTES, Share, Turn
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import call_turn
from warmside_common.services.value_backend import Reading
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.link.session import Session
from warmside_sidecar.values.allowance import Allowance
from warmside_sidecar.values.claims import Claims
from warmside_sidecar.values.fetcher import Answers, Fetch, Fetcher
from warmside_sidecar.values.usage import Usage


class Read:
    """It needs a task only if it has to wait for the SSD, for a Link or for room."""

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
        self._turn = call_turn()
        self._waiting: asyncio.Task[None] | None = None
        self._sizes: dict[str, int] = {}
        self._unfollowed: set[Fetch] = set()
        self._sources: list[Share] = []
        """The room of the fetches that have brought its answers."""
        self._has_left_out = self._has_uncounted_hit = self._is_abandoned = False
        self.result.cancel = self._abandon
        if self._turn:
            self._turn.release()
        self._begin()

    def _begin(self) -> None:
        namespace, disk, allowance = self._namespace, self._fetcher.copies.disk, Allowance(self._turn)
        copies = self._recall_from_memory(allowance)
        on_disk = [key for key, copy in copies.items() if not copy and disk.may_have(namespace, key)] if disk else []
        if self._waits_for(allowance):
            return
        if not copies:
            self._finish()
        elif (session := self._fetcher.link.leased) and not on_disk:
            self._fetch(session, copies)
        else:
            self._fetcher.tasks.start(self._fetch_later(copies, disk if on_disk else None, allowance))

    def _recall_from_memory(self, allowance: Allowance) -> Answers:
        """Return the keys that fit, with their copies. With room, a confirmed one is an answer at once."""
        namespace, memory = self._namespace, self._fetcher.copies.memory
        copies: Answers = {}
        for key in self._keys:
            if not (size := memory.size_of(namespace, key)):
                copies[key] = None
            elif allowance.admits(size):
                if self._turn and self._turn.response and (entry := memory.hit(namespace, key)):
                    self._answers[key], self._sizes[key] = entry, size
                else:
                    copies[key] = memory.recall(namespace, key)
        return copies

    def _waits_for(self, allowance: Allowance) -> bool:
        """If the copies need more room, wait for it and begin again. With room, the rest is left for another read."""
        self._has_left_out |= allowance.is_exceeded
        if not (allowance.is_exceeded and self._turn) or self._turn.response or self._is_abandoned:
            return False
        self._answers.clear()
        self._sizes.clear()
        self._wait(self._begin_in_turn(self._turn, allowance.needed))
        return True

    def _wait(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        self._waiting = task = self._fetcher.tasks.start(work)
        task.add_done_callback(self._end_wait)
        return task

    def _end_wait(self, task: asyncio.Task[None]) -> None:
        if self._waiting is task:
            self._waiting = None
        if error := Unavailable("the read was cancelled") if task.cancelled() else task.exception():
            self.result.settle(error)

    async def _begin_in_turn(self, turn: Turn, size: int) -> None:
        await turn.reserve(max(size, SMALL_BYTES + 1))
        self._begin()

    async def _finish_in_turn(self, turn: Turn, size: int) -> None:
        key, memory = self._keys[0], self._fetcher.copies.memory
        if turn.reads_table and (entry := self._answers.get(key)) and memory.size_of(self._namespace, key):
            computation = entry.computation if entry.HasField("computation") else None
            self._answers[key] = Entry(key=key, version=entry.version, source=entry.source, computation=computation)
        else:
            await turn.reserve(size)
            if self._has_uncounted_hit:
                self._usage.hits.count(self._namespace, key)
        self._settle()

    async def _fetch_later(self, copies: Answers, disk: DiskValues | None, allowance: Allowance) -> None:
        try:
            if disk:
                copies = await self._read_disk(disk, copies, allowance)
                if self._waits_for(allowance):
                    return
            if copies and not self._is_abandoned:
                self._report_progress()
                self._fetch(await self._fetcher.link.session(), copies)
            else:
                self._finish()
        except Exception as error:
            self.result.settle(error)

    async def _read_disk(self, disk: DiskValues, copies: Answers, allowance: Allowance) -> Answers:
        """Answer with the confirmed copies, and return those that a server must confirm."""
        namespace, kept = self._namespace, self._fetcher.copies
        unconfirmed: Answers = {key: copy for key, copy in copies.items() if copy}
        wanted = [key for key in copies if key not in unconfirmed]
        for key, copy in (await disk.recall(namespace, wanted, allowance.admits)).items():
            is_small = kept.memory.size_of(namespace, key) <= SMALL_BYTES
            if is_small and (entry := kept.memory.hit(namespace, key)):  # Another reader was quicker.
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
            if self._turn:
                fetch.deadline = max(fetch.deadline, self._turn.deadline)
            self._give_way(fetch)
            fetch.readers.append(partial(self._on_fetched, fetch, keys, fetch is own))

    def _give_way(self, fetch: Fetch) -> None:
        """The fetch may wait for the room of another one, whose readers wait for this caller's."""
        if fetch.is_off_link and self._turn:
            self._turn.release()

    def _on_fetched(self, fetch: Fetch, keys: list[str], is_own: bool, reply: link.FetchResponse | Error) -> None:
        if fetch in self._unfollowed:
            return
        if isinstance(reply, Error):
            self.result.settle(reply)
            return
        answers, is_durable = self._answers, reply.placement.durable
        for key in keys:
            if key in fetch.answers and key not in answers:
                if size := fetch.sizes.get(key):
                    if size > SMALL_BYTES and not self._turn:
                        self._has_left_out = True
                        continue
                    self._sizes[key] = size
                answers[key] = entry = fetch.answers[key]
                if self._turn and self._turn.reads_table and (size or 0) > self._turn.size:
                    self._has_uncounted_hit = bool(entry) and is_durable  # A read from the table counts itself.
                elif entry and is_durable:
                    self._usage.hits.count(self._namespace, key)
        if is_own and self._claim and reply.HasField("claim_status"):
            self._claim_status = reply.claim_status
        self._give_way(fetch)
        if fetch.share:
            self._sources.append(fetch.share)
        if not (self._turn or fetch.is_complete) and any(fetch.sizes.get(key, 0) > SMALL_BYTES for key in keys):
            self._has_left_out = True  # Their callers join the fetch again, each with its own turn and deadline.
            self._unfollowed.add(fetch)
        self._fetches -= fetch.is_complete or fetch in self._unfollowed
        if self._fetches:
            self._report_progress()
        else:
            self._finish()

    def _report_progress(self) -> None:
        if self._on_progress and self._answers:
            self._on_progress(self._reading())

    def _finish(self) -> None:
        if not self._is_abandoned:
            sources, self._sources = self._sources, []
            if (
                self._turn
                and self._sizes
                and (size := min(sum(self._sizes.values()), MAX_BATCH_BYTES)) > self._turn.size
            ):
                waiting = self._wait(self._finish_in_turn(self._turn, size))
                for share in sources:
                    share.retain()
                    waiting.add_done_callback(partial(_release, share))
            elif self._answers or (self._has_left_out and not self._turn):
                self._settle()
            else:  # None of the keys has fitted, in a shared fetch or in this caller's room.
                self._begin_again()
        elif self._claim and self._claim_status:
            # The server claims only after it has read, so the caller's own release may have come too early.
            release = ReleaseRequest(
                namespace=self._namespace, keys=self._claim.keys, token=self._claim.token, cause=RELEASE_CAUSE_ABANDONED
            )
            self._fetcher.tasks.start(Claims(self._fetcher.link).release(release))

    def _settle(self) -> None:
        reading, self._answers = self._reading(), {}
        self.result.settle(reading)

    def _begin_again(self) -> None:
        if self._turn:
            self._turn.release()
        try:
            self._begin()
        except Error as error:
            self.result.settle(error)

    def _abandon(self) -> None:
        self._is_abandoned = True
        if self._waiting:
            self._waiting.cancel()

    def _reading(self) -> Reading:
        reading, room, answers = Reading([], [], self._claim_status), MAX_BATCH_BYTES, self._answers
        for key in self._keys:
            if key not in answers or room <= 0:
                reading.deferred.append(key)
            elif entry := answers[key]:
                reading.entries.append(entry)
                room -= self._sizes.get(key) or (entry.ByteSize() if len(answers) > 1 else 0)
        return reading


def _release(share: Share, waiting: object) -> None:
    share.release()
