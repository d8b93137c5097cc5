"""A namespace's policy, and the rules for changing it."""

from dataclasses import dataclass, replace
from functools import cached_property

from warmside.errors import InvalidArgument
from warmside.v1 import namespaces_pb2 as pb
from warmside.v1.link_pb2 import Placement
from warmside.wire.durations import from_milliseconds, seconds_in
from warmside.wire.limits import check_ttl

_VOLATILE_TTL_MS = 600_000
_FOREVER = 0


@dataclass(frozen=True)
class Policy:
    chosen_ttl_ms: int | None = None
    """The default TTL that an operator has set, where 0 is forever."""
    max_ttl_ms: int | None = None
    durable: bool = False
    disk: bool = True
    generation: int = 0
    """How often the namespace has become volatile again. Each generation has its own keys in Redis."""

    @cached_property
    def placement(self) -> Placement:
        return Placement(durable=self.durable, disk=self.disk)

    @cached_property
    def default_ttl_ms(self) -> int | None:
        """The TTL of a write that gives none. None if such an entry never expires."""
        usual = _FOREVER if self.durable else _VOLATILE_TTL_MS
        wanted = usual if self.chosen_ttl_ms is None else self.chosen_ttl_ms
        return min(filter(None, (wanted, self.max_ttl_ms)), default=None)

    def updated(self, request: pb.UpdateNamespaceRequest) -> "Policy":
        policy = self
        if request.HasField("default_ttl"):
            check_ttl(seconds_in(request.default_ttl) or 1)
            policy = replace(policy, chosen_ttl_ms=request.default_ttl.ToMilliseconds())
        if request.HasField("max_ttl"):
            check_ttl(seconds_in(request.max_ttl) or 1)
            policy = replace(policy, max_ttl_ms=request.max_ttl.ToMilliseconds() or None)
        if request.HasField("durable"):
            policy = replace(policy, durable=request.durable)
        if request.HasField("disk"):
            policy = replace(policy, disk=request.disk)
        if self.durable and not policy.durable:
            policy = replace(policy, generation=self.generation + 1)
        chosen, maximum = policy.chosen_ttl_ms, policy.max_ttl_ms
        if maximum and chosen == _FOREVER and request.HasField("default_ttl"):
            raise InvalidArgument(f"a default TTL of forever exceeds the maximum of {maximum / 1000:g} s")
        if maximum and chosen and chosen > maximum:
            raise InvalidArgument(f"the default TTL of {chosen / 1000:g} s exceeds the maximum of {maximum / 1000:g} s")
        return policy

    def to_proto(self, name: str) -> pb.Namespace:
        return pb.Namespace(
            name=name,
            default_ttl=from_milliseconds(self.default_ttl_ms) if self.default_ttl_ms else None,
            max_ttl=from_milliseconds(self.max_ttl_ms) if self.max_ttl_ms else None,
            durable=self.durable,
            disk=self.disk,
        )
