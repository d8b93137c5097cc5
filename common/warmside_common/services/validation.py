"""Validates the requests that more than one service takes."""

from collections.abc import Sequence

from warmside.errors import InvalidArgument
from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import ReleaseRequest
from warmside.v1.entry_pb2 import Item
from warmside.v1.values_pb2 import SetRequest
from warmside.wire import limits, values
from warmside.wire.durations import seconds_in
from warmside.wire.limits import check_batch, check_key, check_keys, check_namespace

_MAX_FINGERPRINT_BYTES = 32


def check_fetch(request: link.FetchRequest) -> None:
    request.namespace = check_namespace(request.namespace)
    check_batch(keys := request.keys)
    if not len(set(map(check_key, keys))) == len(keys) == len(request.versions):
        raise InvalidArgument("a fetch names each key once, with one version")


def check_commit(request: link.CommitRequest) -> int:
    """Returns the size of its values."""
    request.namespace = check_namespace(request.namespace)
    check_batch(items := request.items)
    operation, keys, total = request.operation, set(), 0
    for item in items:
        keys.add(check_key(item.key, "tag" if operation == link.OPERATION_INVALIDATE else "key"))
        if operation == link.OPERATION_SET:
            total += check_stored(item)
        elif item.HasField("ttl"):
            limits.check_ttl(seconds_in(item.ttl))
    if len(keys) < len(items):
        raise InvalidArgument("a key occurs twice in the batch")
    if total > limits.MAX_BATCH_BYTES:
        raise InvalidArgument(f"a batch has at most 32 MiB of values, but this has {total:,} bytes")
    return total


def check_stored(item: Item | SetRequest) -> int:
    """Returns the size of its value."""
    if item.HasField("ttl"):
        limits.check_ttl(seconds_in(item.ttl))
    if tags := item.tags:
        limits.check_tags(tags)
    if item.HasField("stale_for"):
        limits.check_range(seconds_in(item.stale_for), "stale_for", limits.MAX_TTL_SECONDS)
    if jitter := item.ttl_jitter:
        limits.check_range(jitter, "ttl_jitter", 1)
    if item.HasField("computation"):
        limits.check_range(item.computation.seconds, "a computation's time", limits.MAX_TTL_SECONDS)
        limits.check_range(item.computation.cost, "a cost", limits.MAX_COST)
    if len(item.fingerprint) > _MAX_FINGERPRINT_BYTES:
        raise InvalidArgument(f"a fingerprint has at most {_MAX_FINGERPRINT_BYTES} bytes")
    limits.check_value_size(size := len(values.split(item.value)[1]))
    return size


def distinct_keys(keys: Sequence[str], what: str = "key") -> list[str]:
    check_batch(keys)
    return check_keys(keys, what)


def page_size(asked: int, default: int) -> int:
    if asked > limits.MAX_BATCH_KEYS:
        raise InvalidArgument(f"a list has at most {limits.MAX_BATCH_KEYS:,} keys, but {asked:,} were asked")
    return asked or default


def check_claims(request: link.ContendRequest | link.RenewClaimsRequest | ReleaseRequest) -> None:
    request.namespace = limits.check_namespace(request.namespace)
    request.keys[:] = distinct_keys(request.keys)
    if not request.keys or not 0 < request.token < limits.ANY_VERSION:
        raise InvalidArgument("name at least one key, and the token that Claim gave")


def check_contend(request: link.ContendRequest) -> None:
    check_claims(request)
    limits.check_tags(request.tags)
    if len(request.unwanted_versions) != len(request.keys) or max(request.unwanted_versions) > limits.ANY_VERSION:
        raise InvalidArgument("each key needs one unwanted version")
