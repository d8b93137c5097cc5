"""One server's unbroken membership of the fleet, in one epoch and with one run of Postgres."""

from dataclasses import dataclass, field

from warmside.errors import Unavailable
from warmside.wire.clock import now
from warmside_common.tasks import Tasks
from warmside_server.stores.fleet import Admission, Renewal
from warmside_server.stores.redis.store import RedisStore


@dataclass
class GraceConditions:
    """The strictest conditions that the server's row may state, because a renewal may be applied without an answer."""

    until: float = 0
    granters: frozenset[str] = frozenset()
    ticket: bytes = b""
    """It was in Redis before the last renewal. So a server that has seen that renewal can revoke it for good."""
    newest_ticket: bytes = b""

    def note_attempt(self, renewal: Renewal) -> None:
        self.granters |= renewal.granters
        if not renewal.grace:
            self.until = 0

    def note_success(self, renewal: Renewal, ticket: bytes, lease_until: float) -> None:
        self.until = lease_until + renewal.grace if renewal.grace else 0
        self.granters, self.ticket = renewal.granters, ticket


@dataclass
class Term:
    admission: Admission
    redis: RedisStore
    deadline: float
    serving: bool = False
    is_suspended: bool = False
    """It has served, and serves again as soon as grace renews its lease."""
    last_lapse: float = 0
    """The latest deadline that has been counted as missed."""
    beat: int = 0
    seen: int = 0
    """The newest term to which this server sends its invalidations."""
    reported: int = 0
    revalidations: int | None = None
    writes: Tasks = field(default_factory=Tasks)
    all_acknowledged: bool = True
    grace: GraceConditions = field(default_factory=GraceConditions)
    has_outlived_postgres: bool = False

    def check_lease(self, *, durable: bool = False) -> None:
        if now() >= self.deadline:
            raise Unavailable("the server has lost its lease")
        if durable and self.has_outlived_postgres:
            raise Unavailable("Postgres has restarted or failed over, and the server is joining the fleet again")
