"""Assembles the services for locks, idempotency records and counters."""

from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2
from warmside_common.rpc.router import Router
from warmside_common.tasks import Tasks
from warmside_server.ledger.counters import CounterService
from warmside_server.ledger.idempotency import IdempotencyService
from warmside_server.ledger.locks import LockService
from warmside_server.ledger.wakeups import Wakeups
from warmside_server.offload import Offloader
from warmside_server.stores.postgres.counters import CounterStore
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.idempotency import IdempotencyStore
from warmside_server.stores.postgres.locks import LockStore


def add_ledger(router: Router, database: Database, wakeups: Wakeups, offloader: Offloader, tasks: Tasks) -> None:
    router.add(locks_pb2.DESCRIPTOR, LockService(LockStore(database), wakeups, tasks))
    router.add(idempotency_pb2.DESCRIPTOR, IdempotencyService(IdempotencyStore(database), wakeups, offloader, tasks))
    router.add(counters_pb2.DESCRIPTOR, CounterService(CounterStore(database)))
