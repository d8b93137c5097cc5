"""Checks the dependencies of a server with the given settings."""

import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing

from warmside.errors import Error, InvalidArgument, PermissionDenied, Unavailable
from warmside.v1.files_pb2 import ORIGIN_STATE_HEALTHY
from warmside.wire.address import HostPort
from warmside_common.process.diagnostics import FAIL, OK, WARN, Diagnostic, examine_certificates, examine_port
from warmside_common.process.ports import is_loopback
from warmside_server.access.authentication import Authentication
from warmside_server.origin import adapter_for
from warmside_server.origin.guarded import Origin
from warmside_server.settings import AccessSettings, MediaSettings, ServerSettings
from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.postgres.inspection import inspect
from warmside_server.stores.redis.access import check_access
from warmside_server.stores.redis.primary import Redis

_RIGHTS_ADVICE = "docs/operations.md has the rights that it needs"


async def examine(settings: ServerSettings) -> AsyncIterator[Diagnostic]:
    yield examine_port(settings.listen, "--listen")
    yield examine_port(settings.http, "--http")
    if settings.advertise and is_loopback(settings.listen) and not is_loopback(settings.advertise):
        yield Diagnostic(
            WARN, "--advertise", "it names the network, but --listen is loopback", "Listen on that address"
        )
    for diagnostic in examine_access(settings.access, settings.listen, settings.http):
        yield diagnostic
    examinations = {
        "Redis": (
            _redis(settings.redis),
            "Start Redis, correct --redis, or give its user the ACL in docs/operations.md",
        ),
        "Postgres": (
            _postgres(settings),
            "Start Postgres, correct --postgres, or give its user the rights in docs/operations.md",
        ),
        "origin": (examine_origin(settings.media), "Start or mount it, or correct --origin and --origin-password-file"),
    }
    for subject, (diagnostics, advice) in examinations.items():
        try:
            async for diagnostic in diagnostics:
                yield diagnostic
        except Error as error:
            yield Diagnostic(FAIL, subject, str(error), advice)


def examine_access(access: AccessSettings, listen: HostPort, http: HostPort) -> Iterator[Diagnostic]:
    try:
        Authentication(access, listen, http)
    except Error as error:
        yield Diagnostic(FAIL, "access", str(error), "docs/security.md has the flags and the form of the tokens file")
        return
    if access.has_tokens and not (access.tls or is_loopback(listen)):
        yield Diagnostic(WARN, "access", "tokens cross the network as plain text", "Give --tls-cert and --tls-key")
    elif access.insecure and not access.has_tokens:
        yield Diagnostic(WARN, "access", "--insecure is set", "Give --token-file, and leave --insecure out")
    else:
        yield Diagnostic(OK, "access", f"callers need a {'token' if access.has_tokens else 'client certificate'}")
    listeners = [tls for tls in (access.tls, access.http_tls) if tls]
    authorities = [access.peer_tls.ca if access.peer_tls else None, *(tls.client_ca for tls in listeners)]
    yield from examine_certificates((tls.cert for tls in listeners), authorities)


async def _redis(url: str) -> AsyncIterator[Diagnostic]:
    async with aclosing(Redis(url)) as redis:
        await redis.identify()
        await check_access(redis)
        usage = await redis.usage()
    yield Diagnostic(OK, "Redis", f"{redis.name} answers, and accepts Warmside's writes")
    if not (usage.max_bytes and usage.evicts):
        yield Diagnostic(
            WARN, "Redis", "it will not evict when it is full", "Set maxmemory, and maxmemory-policy allkeys-lru"
        )


async def _postgres(settings: ServerSettings) -> AsyncIterator[Diagnostic]:
    async with Database(PostgresEndpoint(settings.postgres, settings.deployment), 1) as database:
        major, may_migrate, skips_sync, has_async_standby, version = await inspect(database)
    pooled = ", behind a pooler" * bool(database.endpoint.is_pooled)
    yield Diagnostic(OK, "Postgres", f"{database.name} is version {major}{pooled}, with schema version {version}")
    needs_migration = version < len(schema.migrations())
    for is_so, level, text, advice in (
        (version > len(schema.migrations()), FAIL, "the schema is from a newer Warmside", "Upgrade this one"),
        (needs_migration and not may_migrate, FAIL, "this user may not make or migrate the schema", _RIGHTS_ADVICE),
        (skips_sync, WARN, "a crash can lose acknowledged writes", "Turn fsync on"),
        (has_async_standby, WARN, "a failover can lose acknowledged writes", "Set synchronous_standby_names"),
    ):
        if is_so:
            yield Diagnostic(level, "Postgres", text, advice)


async def examine_origin(media: MediaSettings) -> AsyncIterator[Diagnostic]:
    if not (adapter := adapter_for(media.origin, media.origin_password)):
        yield Diagnostic(OK, "origin", "none is set, so there are no files")
        return
    async with Origin(adapter, media.origin_timeout, lambda *_, **__: None, read_only=False) as origin:
        if (health := origin.health()).state != ORIGIN_STATE_HEALTHY and health.last_error:
            raise Unavailable(health.last_error)
        if count := await origin.count_in_root():
            yield Diagnostic(OK, "origin", f"{origin.name} has {count:,} files and folders in its root")
        else:
            yield Diagnostic(WARN, "origin", f"{origin.name} is empty", "If it is a share, mount it")
        if media.origin_read_only:
            return
        try:
            async with aclosing(origin.draft(name := secrets.token_hex(16))) as draft:
                await draft.seal()
            await origin.remove_draft(name)
        except (PermissionDenied, InvalidArgument) as error:
            yield Diagnostic(
                WARN, "origin", f"objects cannot be stored: {error}", "Allow writing, or give --origin-read-only"
            )
