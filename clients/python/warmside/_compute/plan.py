"""The options of a computation: checked once, and turned into requests."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypedDict

from google.protobuf.duration_pb2 import Duration

from warmside._arguments import Seconds, Ttl, expiry, seconds_of
from warmside._compute.fingerprints import Fingerprint
from warmside._compute.results.converter import Converter
from warmside.errors import InvalidArgument, NotStoredWarning, Unavailable
from warmside.v1.compute_pb2 import ClaimRequest
from warmside.v1.entry_pb2 import Computation, Item
from warmside.wire.durations import from_seconds
from warmside.wire.limits import MAX_CLAIM_SECONDS, MAX_COST, MAX_TTL_SECONDS, check_range, check_tags

log = logging.getLogger("warmside")

MISSING = object()
"""No result, which None cannot stand for."""
_MAX_WAIT_SECONDS = 300


class ComputeOptions(TypedDict, total=False):
    """The options of `get_or_compute` and `memoize`.

    Attributes:
        store_if: A test of the result. A result that fails it is returned, but not stored.
        validate: A test of each cached value. One that fails it, or makes it raise, is computed again, once for the
            fleet. With an async function, the test may be async too.
        cooldown: After an exception or a refused result, calls for the key raise `CoolingDown` for this long. A set, a
            delete or an invalidation ends it. A batch computes its other keys first.
        stale_while_revalidate: For this long after expiry, return the old value at once, and compute a new one in the
            background.
        stale_if_error: For this long after expiry, return the old value if the function raises, is refused or is
            cooling down.
        jitter: Shorten each TTL by a random share of at most this, from 0 to 1.
        refresh: Compute even if there is a value or a cooldown. Other callers still get the old value. If a computation
            is already running, wait for it.
        cost: What each hit saves, or a function of the result that returns it.
        codec: A type or a `Codec` for the result. The default is the return annotation.
        timeout: After this long, a waiter takes over from a function that hangs. The default is an hour, and the
            maximum a day.
        max_wait: After waiting this long for another caller's computation, run the function without the cache. The
            default is 5 minutes.
    """

    store_if: Callable[[Any], object] | None
    validate: Callable[[Any], object] | None
    cooldown: Seconds | None
    stale_while_revalidate: Seconds | None
    stale_if_error: Seconds | None
    jitter: float
    refresh: bool
    cost: float | Callable[[Any], float]
    codec: Any
    timeout: Seconds | None
    max_wait: Seconds


@dataclass(slots=True)
class Plan:
    converter: Converter
    expiry: dict[str, Any]
    tags: list[str]
    store_if: Callable[[Any], object] | None
    validate: Callable[[Any], object] | None
    cooldown: Duration | None
    stale_while_revalidate: Duration | None
    stale_if_error: Duration | None
    stale_for: Duration | None
    jitter: float
    refresh: bool
    cost: float | Callable[[Any], float]
    timeout: Duration | None
    max_wait: float
    fingerprint: Fingerprint | None = None
    """Only `memoize` has one. Without it, any entry of the key is served."""
    arguments_unchanged: Callable[[], bool] = lambda: True
    """Whether the arguments still match the key. The caller may have changed them since the call."""
    check_inputs: Callable[[], None] = lambda: None
    """Raises if the function's captured variables or constants no longer match the key and the fingerprint."""
    is_streamed: bool = False

    @classmethod
    def of(cls, ttl: Ttl | None, tags: Iterable[str], options: ComputeOptions, annotated: Any) -> Plan:
        if unknown := options.keys() - ComputeOptions.__annotations__.keys():
            raise InvalidArgument(
                f"{min(unknown)!r} is not an option; there are {', '.join(ComputeOptions.__annotations__)}"
            )
        cost, store_if, validate = options.get("cost", 0.0), options.get("store_if"), options.get("validate")
        for name, test in (("store_if", store_if), ("validate", validate)):
            if not (test is None or callable(test)):
                raise InvalidArgument(f"{name} is a function that takes the result")
        while_revalidating = _span(options.get("stale_while_revalidate"), "stale_while_revalidate")
        if_error = _span(options.get("stale_if_error"), "stale_if_error")
        max_wait = options.get("max_wait", _MAX_WAIT_SECONDS)
        return cls(
            converter=Converter(options.get("codec") or annotated),
            expiry=expiry(ttl, None),
            tags=check_tags(tags),
            store_if=store_if,
            validate=validate,
            cooldown=_span(options.get("cooldown"), "cooldown", MAX_CLAIM_SECONDS),
            stale_while_revalidate=while_revalidating,
            stale_if_error=if_error,
            stale_for=max(filter(None, (while_revalidating, if_error)), key=Duration.ToMilliseconds, default=None),
            jitter=check_range(options.get("jitter", 0), "jitter", 1),
            refresh=bool(options.get("refresh")),
            cost=cost if callable(cost) else check_range(cost, "a cost", MAX_COST),
            timeout=_span(options.get("timeout"), "timeout", MAX_CLAIM_SECONDS),
            max_wait=check_range(seconds_of(max_wait, "max_wait"), "max_wait", MAX_TTL_SECONDS),
        )

    def claim(self, namespace: str, keys: list[str]) -> ClaimRequest:
        return ClaimRequest(
            namespace=namespace,
            keys=keys,
            tags=self.tags,
            refresh=self.refresh,
            stale_while_revalidate=self.stale_while_revalidate,
            stale_if_error=self.stale_if_error,
            timeout=self.timeout,
            reads_snapshots=True,
            may_abandon=self.is_streamed,
            fingerprint=self.fingerprint.digest if self.fingerprint else b"",
        )

    def wants(self, result: Any) -> bool:
        """Whether `store_if` accepts the result. Like `item`, it runs the caller's code, so it may raise anything."""
        return not self.store_if or bool(self.store_if(result))

    def item(self, key: str, result: Any, token: int, seconds: float) -> Item:
        cost = check_range(float(self.cost(result)), "a cost", MAX_COST) if callable(self.cost) else self.cost
        self.check_inputs()
        return Item(
            key=key,
            value=self.converter.store(result),
            tags=self.tags,
            if_claimed=token,
            computation=Computation(seconds=seconds, cost=cost),
            stale_for=self.stale_for,
            ttl_jitter=self.jitter,
            fingerprint=self.fingerprint.digest if self.fingerprint else b"",
            **self.expiry,
        )


def warn_not_stored(keys: list[str], error: Exception) -> None:
    others = f" and {len(keys) - 1} more" if len(keys) > 1 else ""
    fate = "may not have been" if isinstance(error, Unavailable) else "was not"
    message = f"the result for {keys[0]!r}{others} {fate} stored: {error}"
    try:
        warnings.warn(message, NotStoredWarning, stacklevel=1)
    except NotStoredWarning:  # A filter has turned the warning into an error, but the caller must still get the result.
        log.warning("%s", message)


def _span(span: Seconds | None, name: str, maximum: float = MAX_TTL_SECONDS) -> Duration | None:
    if not span:
        return None
    return from_seconds(max(0.001, check_range(seconds_of(span, name), name, maximum)))
