"""Keeps the sidecar linked to one of its servers."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial

from warmside.errors import Error, Unavailable
from warmside.v1.files_pb2 import OrderRequest
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, Change
from warmside.v1.status_pb2 import HostStatus
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.method import Request, Response, Unary
from warmside.wire.status import Starting
from warmside_common.changes import Listeners
from warmside_common.tasks import Tasks, wait_for_event
from warmside_sidecar.link.servers import ServerAddress, Servers
from warmside_sidecar.link.session import Session
from warmside_sidecar.memory.validity import Validity

log = logging.getLogger(__name__)

_PAUSE_BETWEEN_ROUNDS_SECONDS = 0.1
_FAILOVER_SECONDS = 2.0
_FIRST_TRY_SECONDS = 1.0
_STOP_SECONDS = 4.0
_LOOKUP_SECONDS = 5.0
_PROBE_SECONDS = 1.0
_CALLS_AFTER_A_MOVE_SECONDS = 3600
"""A server that was left by choice is still alive, so its uploads and waiting calls may finish."""


class Link:
    def __init__(self, servers: Sequence[HostPort], credentials: Credentials, host: str, validity: Validity) -> None:
        self.listeners = Listeners()
        self.order_handler: Callable[[Session, int, OrderRequest], None] = lambda session, order_id, order: None
        self.has_lease = validity.has_lease
        self._host = host
        self._servers = Servers(servers, credentials)
        self._destination: ServerAddress | None = None
        self._chores = Tasks()
        self._is_searching = False
        self._credentials = credentials
        self._validity = validity
        self._tasks = Tasks()
        self._latest: Session | None = None
        self.leased: Session | None = None
        self._linked = asyncio.Event()
        self._tried = asyncio.Event()
        self._was_linked = False
        self._lost_at = 0.0
        self._failure = "it has not been tried yet"
        self._stopping = False
        self._status = HostStatus()
        self.lapses = 0
        self.is_refused = False
        """A server has refused the token, and none has accepted it since. This does not count as an outage."""

    async def __aenter__(self) -> "Link":
        """Return once linked, or once every server has been tried. Further attempts continue in the background."""
        await self._servers.look_up()
        self._chores.repeat(self._servers.look_up, _LOOKUP_SECONDS)
        self._tasks.start(self._stay_linked())
        await self._tried.wait()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._stopping = True
        if self._latest:
            self._latest.leave()
        await self._chores.cancel()
        await self._tasks.drain(_STOP_SECONDS)
        await self._tasks.cancel()

    @property
    def is_up(self) -> bool:
        return self.leased is not None

    async def session(self) -> Session:
        """The session for a new request. It waits through a failover, but fails at once in a longer outage."""
        while self.leased is None:
            if self._stopping or not await self._wait_for_link():
                raise self._refusal()
        return self.leased

    async def call(self, method: Unary[Request, Response], request: Request, *, writing: bool = False) -> Response:
        """Call the linked server, beside the Link."""
        return await (await self.session()).call(method, request, writing=writing)

    def notify(self, namespace: str, key: str, registration: int) -> None:
        if self.leased:
            self.leased.notify(namespace, key, registration)

    def report_status(self, status: HostStatus) -> None:
        self._status = status
        if self.leased:
            self.leased.report_status(status)

    def on_changes(self, changes: Sequence[Change]) -> None:
        self.listeners.notify(changes)

    def on_order(self, session: Session, order_id: int, order: OrderRequest) -> None:
        self.order_handler(session, order_id, order)

    def on_lease(self, session: Session, deadline: float) -> None:
        if self.leased is not session:
            log.info("linked to %s", session.name)
            self.leased, self.is_refused, self._was_linked = session, False, True
            session.report_status(self._status)
            self._linked.set()
            self._tried.set()
        self._validity.set_lease(deadline)

    def on_end(self, session: Session) -> None:
        if self.leased is session:
            self._validity.set_lease(0.0)
            # The next server, even if it is the same one, will not know what this host holds.
            self.on_changes([Change(kind=CHANGE_KIND_ANYTHING)])
            self.leased = None
            self._linked.clear()
            self._lost_at = now()

    async def _wait_for_link(self) -> bool:
        """Before its first Link the callers do the waiting, because only they know how much time they have."""
        if not self._was_linked:
            return await wait_for_event(self._tried, _FIRST_TRY_SECONDS) and self.is_up
        return await wait_for_event(self._linked, self._lost_at + _FAILOVER_SECONDS - now())

    def _refusal(self) -> Unavailable:
        is_starting = self._stopping or not (self._was_linked or self.is_refused)
        cause = "it is stopping" if self._stopping else self._failure
        return (Starting if is_starting else Unavailable)(f"the sidecar has no server: {cause}")

    async def _stay_linked(self) -> None:
        failures = 0
        while not self._stopping:
            server, self._destination = self._servers.next(self._destination), None
            try:
                self._latest = session = Session(server.name, self._credentials, self._host, self, server.ip)
                session.on_redirect = partial(self._on_redirect, session, server)
            except Error as error:  # A file is being replaced.
                self._failure = str(error)
                self._tried.set()
                await asyncio.sleep(_PAUSE_BETWEEN_ROUNDS_SECONDS)
                continue
            try:
                self._failure = f"{session.name}: {await session.run()}"
            except Exception:
                log.exception("the Link failed")
            self.lapses += session.has_lapsed
            self.is_refused |= session.was_refused
            if self._destination:
                self._chores.start(self._close_after_calls(session, server))
                continue
            self._tasks.start(session.aclose())
            failures = 0 if session.lease_seconds else failures + 1
            if not self._stopping and (session.lease_seconds or not self._tried.is_set()):
                log.warning("no Link to %s", self._failure)
            if failures and failures % len(self._servers.all()) == 0:
                self._tried.set()
                self._chores.start(self._servers.look_up())
                await asyncio.sleep(_PAUSE_BETWEEN_ROUNDS_SECONDS)

    async def _close_after_calls(self, session: Session, server: ServerAddress) -> None:
        """No heartbeat watches a server that was left, so it is probed. A lease of silence ends its calls."""
        closing, heard_at = self._chores.start(session.aclose(_CALLS_AFTER_A_MOVE_SECONDS)), now()
        while not (await asyncio.wait([closing], timeout=_PROBE_SECONDS))[0]:
            if await self._servers.identify(server):
                heard_at = now()
            elif now() > heard_at + session.lease_seconds:
                closing.cancel()

    def _on_redirect(self, session: Session, current: ServerAddress, server_ids: Sequence[str]) -> None:
        if not self._is_searching:
            self._is_searching = True
            self._chores.start(self._move(session, current, list(server_ids)))

    async def _move(self, session: Session, current: ServerAddress, server_ids: Sequence[str]) -> None:
        try:
            destination = await self._servers.find(server_ids, current)
        finally:
            self._is_searching = False
        if destination and self.leased is session:
            log.info("%s sends this sidecar to another", session.name)
            self._destination = destination
            session.leave()
