"""A namespace's policy, and the rules for changing it."""

from dataclasses import dataclass, replace
from functools import cached_property

from warmside.errors import InvalidArgument
from warmside.v1 import namespaces_pb2 as pb
from warmside.v1.link_pb2 import Placement
from warmside.wire.durations import from_milliseconds, seconds_in
from warmside.wire.limits import check_ttl


@dataclass(frozen=True)
class Policy:
    default_ttl_ms: int = 600_000
    max_ttl_ms: int | None = None
    durable: bool = False
    disk: bool = True

    @cached_property
    def placement(self) -> Placement:
        return Placement(durable=self.durable, disk=self.disk)

    def updated(self, request: pb.UpdateNamespaceRequest) -> "Policy":
        policy = self
        if request.HasField("default_ttl"):
            check_ttl(seconds_in(request.default_ttl))
            policy = replace(policy, default_ttl_ms=request.default_ttl.ToMilliseconds())
        if request.HasField("max_ttl"):
            check_ttl(seconds_in(request.max_ttl) or 1)
            policy = replace(policy, max_ttl_ms=request.max_ttl.ToMilliseconds() or None)
        if request.HasField("durable"):
            policy = replace(policy, durable=request.durable)
        if request.HasField("disk"):
            policy = replace(policy, disk=request.disk)
        if self.durable and not policy.durable:
            raise InvalidArgument(f"{request.name!r} is durable, and stays so: its values would be lost")
        if policy.max_ttl_ms and policy.default_ttl_ms > policy.max_ttl_ms:
            raise InvalidArgument(
                f"the default TTL of {policy.default_ttl_ms / 1000:g} s exceeds "
                f"the maximum of {policy.max_ttl_ms / 1000:g} s"
            )
        return policy

    def to_proto(self, name: str) -> pb.Namespace:
        return pb.Namespace(
            name=name,
            default_ttl=from_milliseconds(self.default_ttl_ms),
            max_ttl=from_milliseconds(self.max_ttl_ms) if self.max_ttl_ms else None,
            durable=self.durable,
            disk=self.disk,
        )
