"""Carries out orders to warm, evict or report files, whether they come from an app or over the Link."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from warmside.errors import Conflict, Error, Overloaded
from warmside.v1 import files_pb2 as pb
from warmside.v1.link_pb2 import Report
from warmside.wire import paths
from warmside.wire.limits import BLOCK_BYTES
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.link.session import Session

_PROGRESS_SECONDS = 0.2


class Orders:
    def __init__(self, host: str, catalogue: Catalogue, copier: Copier, files: DiskFiles | None, tasks: Tasks) -> None:
        self._host = host
        self._catalogue = catalogue
        self._copier = copier
        self._files = files
        self._tasks = tasks

    def on_order(self, session: Session, order_id: int, request: pb.OrderRequest) -> None:
        self._tasks.start(self._report(session, order_id, request))

    def carry_out(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        return self._warm(request) if request.action == pb.ACTION_WARM else self._go_through(request)

    async def _report(self, session: Session, order_id: int, request: pb.OrderRequest) -> None:
        last = Report(last=True)
        try:
            async with aclosing(self.carry_out(request)) as responses:
                async for response in responses:
                    session.report(order_id, Report(response=response))
        except Error as error:
            last.response.holdings.add(host=self._host, path=request.path, error=str(error))
        finally:
            session.report(order_id, last)

    async def _warm(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        self._copier.check(file := (await self._catalogue.confirmed(request.path)).file)
        if self._copier.is_full:
            raise Overloaded("too many files are waiting to be copied to this host's SSD")
        copy = self._copier.start(file, pin=request.pin)
        while not copy.task.done():
            blocks = len(copy.cached.checksums) if copy.cached else 0
            yield self._progress(file, min(file.size, blocks * BLOCK_BYTES), pinned=False)
            await asyncio.wait([copy.task], timeout=_PROGRESS_SECONDS)
        if copy.task.cancelled():
            raise Conflict(f"{request.path!r} was changed, deleted or evicted during its copy")
        copy.task.result()
        yield self._progress(file, file.size, pinned=bool(copy.cached and copy.cached.pinned))

    def _progress(self, file: pb.FileInfo, cached_bytes: int, *, pinned: bool) -> pb.OrderResponse:
        holding = pb.Holding(host=self._host, path=file.path, size=file.size, cached_bytes=cached_bytes, pinned=pinned)
        return pb.OrderResponse(holdings=[holding])

    async def _go_through(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        if self._files is None:
            return
        if request.action == pb.ACTION_EVICT:
            inside = f"{paths.folded(request.path)}/".lstrip("/")
            self._files.withdraw_retired(lambda file: f"{paths.folded(file.identity)}/".startswith(inside))
        for wanted in paths.identities(request.path) if request.path else [""]:
            async for found in self._files.inventory(wanted):
                page = _without_twins(found, wanted, request.path)
                for identity, holding in page:
                    holding.host = self._host
                    if request.action == pb.ACTION_EVICT:
                        self._copier.cancel(identity)
                        await self._files.discard({identity: None})
                yield pb.OrderResponse(holdings=[holding for _, holding in page])


def _without_twins(page: list[tuple[str, pb.Holding]], shared: str, path: str) -> list[tuple[str, pb.Holding]]:
    """If a copy has exactly this path, the others with its name are other files."""
    if all(holding.path != path for _, holding in page):
        return page
    return [(name, holding) for name, holding in page if holding.path == path or paths.shared_identity(name) != shared]
