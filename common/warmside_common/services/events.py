"""EventService, for server and sidecar."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass

from warmside.errors import InvalidArgument
from warmside.v1 import events_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import check_key, check_path
from warmside_common.events import EMITTED, PUBLISHED

_MAX_DETAIL_BYTES = 16 * 1024


@dataclass(eq=False, repr=False)
class EventService:
    _subscribe: Callable[[pb.SubscribeRequest], AsyncGenerator[pb.SubscribeResponse, None]]
    _publish: Callable[[pb.PublishRequest], Awaitable[None]]

    def Subscribe(self, request: pb.SubscribeRequest) -> AsyncGenerator[pb.SubscribeResponse, None]:
        if unknown := set(request.types) - {*PUBLISHED, *EMITTED}:
            raise InvalidArgument(
                f"{min(unknown)!r:.80} is not an event type; there are {', '.join(EMITTED + PUBLISHED)}"
            )
        return self._subscribe(request)

    async def Publish(self, request: pb.PublishRequest) -> pb.PublishResponse:
        if request.type not in PUBLISHED:
            raise InvalidArgument(f"you can publish {', '.join(PUBLISHED)}, but not {request.type!r:.80}")
        check_path(request.path)
        check_key(request.user, "user", allow_empty=request.type != "stream_ended")
        if len(request.details.encode()) > _MAX_DETAIL_BYTES:
            raise InvalidArgument("an event's details have at most 16 KiB")
        if request.details:
            values.digest(values.join(values.JSON, request.details.encode()))
            if not request.details.lstrip().startswith("{"):
                raise InvalidArgument("an event's details are a JSON object")
        await self._publish(request)
        return pb.PublishResponse()
