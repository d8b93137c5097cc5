"""The services that gRPC's own tools expect: health and reflection."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from grpc_health.v1 import health_pb2 as pb
from grpc_reflection.v1alpha import reflection, reflection_pb2

from warmside.errors import NotFound
from warmside_common.process.health import DOWN, Health
from warmside_common.rpc.router import Router

_WATCH_SECONDS = 0.1
_STATES = pb.HealthCheckResponse


def add_standard_services(router: Router, monitoring: Health) -> None:
    """Call it after all others have been added."""
    protos: Any = pb.DESCRIPTOR, reflection_pb2.DESCRIPTOR
    router.add(protos[0], _HealthService(list(router.services), monitoring))
    router.add(protos[1], _ReflectionService([*router.services, reflection.SERVICE_NAME]))


class _HealthService:
    """Reports the health of the process, of each service, and of each dependency."""

    def __init__(self, services: list[str], monitoring: Health) -> None:
        self._services = services
        self._monitoring = monitoring

    async def Check(self, request: pb.HealthCheckRequest) -> pb.HealthCheckResponse:
        if (state := self._state(request.service)) == _STATES.SERVICE_UNKNOWN:
            raise NotFound(f"there is no service or dependency {request.service!r:.80}")
        return pb.HealthCheckResponse(status=state)

    async def List(self, request: object) -> Any:
        names = "", *self._services, *(each.name for each in self._monitoring.dependencies())
        # Looked up by name, because the type stubs do not have this message yet.
        return vars(pb)["HealthListResponse"](statuses={name: {"status": self._state(name)} for name in names})

    async def Watch(self, request: pb.HealthCheckRequest) -> AsyncGenerator[pb.HealthCheckResponse, None]:
        told = None
        while True:
            if (state := self._state(request.service)) != told:
                yield pb.HealthCheckResponse(status=(told := state))
            await asyncio.sleep(_WATCH_SECONDS)

    def _state(self, name: str) -> Any:
        if name in ("", "warmside.v1.FileService"):
            is_serving = self._monitoring.is_ready()
        elif name in self._services:
            is_serving = self._monitoring.has_lease()
        elif found := [each for each in self._monitoring.dependencies() if each.name == name]:
            is_serving = found[0].state != DOWN
        else:
            return _STATES.SERVICE_UNKNOWN
        return _STATES.SERVING if is_serving else _STATES.NOT_SERVING


class _ReflectionService:
    def __init__(self, services: list[str]) -> None:
        self._servicer: Any = reflection.aio.ReflectionServicer(services)

    def ServerReflectionInfo(self, requests: AsyncIterator[Any]) -> Any:
        return self._servicer.ServerReflectionInfo(requests, None)
