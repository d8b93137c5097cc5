"""Postgres as teams have it: their settings, their URLs, and the rights that they grant."""

import asyncio
import re
import secrets
import shutil
from contextlib import ExitStack, suppress
from functools import partial

import pytest

from tests.support.command import ROOT, complaint, warmside
from tests.support.engines import Authority, DebianPostgres, PgBouncer, Yard
from tests.support.fleet import Fleet, freeze, sql, thaw
from tests.support.proxy import tls_relay
from tests.support.waiting import background, together, until
from warmside import InvalidArgument, LimitReached
from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint

HOSTILE = {
    "default_transaction_isolation": "repeatable read",
    "synchronous_commit": "off",
    "lock_timeout": "1ms",
    "TimeZone": "Asia/Seoul",
    "DateStyle": "German",
    "search_path": "nowhere",
}


def database_of(fleet):
    return re.search(r"/(\w+)\?", fleet.postgres_url)[1]


@pytest.mark.parametrize("pooled", [False, True], ids=["direct", "PgBouncer"])
def test_no_setting_of_the_database_breaks_a_promise(fleet, pooled):
    for name, value in HOSTILE.items():
        fleet.sql(f"ALTER DATABASE {database_of(fleet)} SET {name} = '{value}'")
    url = PgBouncer(Yard(fleet.stack), fleet.postgres).url(database_of(fleet)) if pooled else fleet.postgres_url
    caches = [each.client("durable") for each in fleet.servers({}, {}, postgres=url, max_streams=2, lease=10)]
    fleet.sql("ALTER TABLE warmside.entries ADD COLUMN synced text DEFAULT current_setting('synchronous_commit')")

    def work(number):
        cache = caches[number % 2]
        cache.set("k", number)
        with suppress(LimitReached):
            return cache.acquire_slot(f"user {number}").granted, cache.increment("n")

    granted, counts = zip(*together([partial(work, number) for number in range(24)]), strict=True)
    assert (sum(granted), sorted(counts)) == (2, list(range(1, 25)))
    assert fleet.sql("SELECT synced FROM warmside.entries") == [("on",)]


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (
            "postgresql+asyncpg",
            "connect_timeout=10&keepalives=1&keepalives_idle=30&gssencmode=disable&channel_binding=prefer",
        ),
        ("jdbc:postgresql", "application_name=my%20cache&options=-c%20work_mem%3D8MB&pgbouncer=true&"),
    ],
)
def test_urls_as_hosted_services_hand_them_out(fleet, scheme, options):
    url = f"{fleet.postgres_url.replace('postgresql', scheme, 1)}&{options}"
    assert fleet.server(postgres=url).client().increment("n") == 1


@pytest.fixture(scope="module")
def secured():
    """Debian's Postgres, because the embedded one has no TLS."""
    with ExitStack() as stack:
        yard = Yard(stack)
        postgres, authority = yard.postgres(DebianPostgres), Authority(yard.folder())

        def use_new_certificate():
            names = [f"{secrets.token_hex(4)}.pem" for _ in range(2)]
            for name, file in zip(names, authority.issue("postgres"), strict=True):
                (copy := postgres.folder / "cluster" / name).write_bytes(file.read_bytes())
                copy.chmod(0o600)
                shutil.chown(copy, (postgres.folder / "cluster").stat().st_uid)
            for name, value in zip(("ssl_cert_file", "ssl_key_file", "ssl"), (*names, "on"), strict=True):
                sql(postgres.url(), f"ALTER SYSTEM SET {name} = '{value}'")
            sql(postgres.url(), "SELECT pg_reload_conf()")
            until(lambda: sql(postgres.url(), "SHOW ssl_cert_file") == [(names[0],)])

        use_new_certificate()
        postgres.authority, postgres.use_new_certificate, postgres.yard = authority, use_new_certificate, yard
        yield postgres


def refusal(fleet, url, **variables):
    return complaint(warmside("server", *fleet.server_flags(postgres=url), env=variables), 2)


def test_channel_binding_works_through_a_new_certificate(secured):
    with Fleet(secured) as fleet:
        url = fleet.postgres_url.replace("disable", "require&channel_binding=require")
        cache = fleet.server(postgres=url).client()
        assert cache.increment("n") == 1
        secured.use_new_certificate()
        fleet.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_ssl WHERE ssl")
        until(lambda: cache.increment("n"))
        assert "password" in refusal(fleet, re.sub(r":\w+@", ":wrong@", url))


def test_no_security_option_is_dropped(secured):
    with Fleet(secured) as fleet:
        # It ends TLS with a certificate of its own, and passes the login on, as an attacker would.
        relay = fleet.stack.enter_context(tls_relay(secured.port, Authority(secured.yard.folder())))
        relayed = fleet.postgres_url.replace(f":{secured.port}", f":{relay}").replace("disable", "require")
        assert sql(relayed, "SELECT 1") == [(1,)]
        assert "channel binding" in refusal(fleet, f"{relayed}&channel_binding=require")
        for options, cause in (
            ("verify-full&sslrootcert=system", "certificate is not accepted"),
            ("verify-full&sslrootcert=/absent.pem", "/absent.pem"),
            ("require&gssencmode=require", "gssencmode"),
            ("require&require_auth=scram-sha-256", "require_auth"),
        ):
            assert cause in refusal(fleet, fleet.postgres_url.replace("disable", options))
        fleet.environment = {"SSL_CERT_FILE": str(secured.authority.file)}
        assert fleet.server(postgres=fleet.postgres_url.replace("sslmode=disable", "sslrootcert=system")).is_ready()


def test_libpqs_variables_protect_as_its_options_do(secured):
    with Fleet(secured) as fleet:
        stranger = Authority(secured.yard.folder())
        relay = fleet.stack.enter_context(tls_relay(secured.port, stranger))
        url = fleet.postgres_url.replace("?sslmode=disable", "")
        relayed = url.replace(f":{secured.port}", f":{relay}")
        for variables, cause in (
            ({"PGSSLROOTCERT": "system"}, "certificate is not accepted"),
            ({"PGSSLROOTCERT": secured.authority.file}, "certificate is not accepted"),
            ({"PGCHANNELBINDING": "require"}, "channel binding"),
        ):
            assert cause in refusal(fleet, relayed, **variables)
            fleet.environment = {"SSL_CERT_FILE": str(secured.authority.file)} | {
                name: str(value) for name, value in variables.items()
            }
            server = fleet.server(postgres=url)
            assert server.client().increment("n")
            server.child.stop()
        fleet.environment |= {"PGSSLMAXPROTOCOLVERSION": "TLSv1.2"}
        fleet.server(postgres=url)
        assert fleet.sql("SELECT DISTINCT version FROM pg_stat_ssl WHERE ssl") == [("TLSv1.2",)]


def test_the_least_rights_that_the_docs_state(fleet):
    owner, user, database = f"owner_{secrets.token_hex(4)}", f"user_{secrets.token_hex(4)}", database_of(fleet)
    for_owner, for_user = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.DOTALL)

    def grant(statements, role):
        for statement in statements.replace("cache_user", role).replace("the_database", database).split(";")[:-1]:
            fleet.sql(statement)

    def url_of(role):
        return re.sub(r"//.*@", f"//{role}:secret@", fleet.postgres_url)

    def use_everything(server):
        cache = server.client("durable")
        with cache.lock("job") as lease:
            cache.set("k", 1, tags=["t"], fence=lease)
        cache.invalidate("t")
        cache.files.delete(cache.files.put("f", b"").path)
        cache.files.rotate_url_key()
        assert (cache.run_once(secrets.token_hex(4), lambda: 1), cache.acquire_slot("kim").granted) == (1, True)
        server.child.stop()

    fleet.sql(f"REVOKE ALL ON DATABASE {database} FROM PUBLIC")
    for role in (owner, user):
        fleet.sql(f"CREATE ROLE {role} LOGIN PASSWORD 'secret'")
    assert "permission denied" in refusal(fleet, url_of(owner))
    grant(for_owner, owner)
    use_everything(fleet.server(postgres=url_of(owner)))
    grant(for_user, user)
    use_everything(fleet.server(postgres=url_of(user), redis=fleet.new_valkey().url))
    fleet.sql(f"REVOKE DELETE ON warmside.locks FROM {user}")
    assert "DELETE on warmside.locks" in refusal(fleet, url_of(user))


def test_what_waiting_cannot_mend_stops_the_start(fleet):
    fleet.sql(f"CREATE DATABASE {database_of(fleet)}_latin ENCODING LATIN1 TEMPLATE template0 LOCALE 'C'")
    for url, cause in (
        (f"{fleet.postgres_url}&conect_timeout=5", "conect_timeout"),
        (fleet.postgres_url.replace("disable", "requir"), "sslmode=requir"),
        (fleet.postgres_url.replace("?", "_latin?"), "LATIN1"),
        (f"{fleet.postgres_url}&options=nonsense", "nonsense"),
        (f"{fleet.postgres_url}&default_transaction_read_only=on", "default_transaction_read_only"),
        (fleet.postgres_url.replace("disable", f"require&sslrootcert={__file__}"), "for TLS"),
    ):
        assert cause in refusal(fleet, url)


def test_a_schema_is_not_migrated_under_a_running_server_and_a_frozen_one_cannot_come_back(fleet):
    server = fleet.server(postgres_grace=0)

    async def migrate():
        async with Database(PostgresEndpoint(fleet.postgres_url), 1) as database:
            await schema.migrate(database, [*schema.migrations(), "ALTER TABLE warmside.servers ADD COLUMN new text"])

    with pytest.raises(InvalidArgument, match=f"{server.address} is of an earlier Warmside release"):
        background(asyncio.run, migrate()).result(30)
    server.client().set("k", 1)
    freeze(server.child)
    background(asyncio.run, migrate()).result(30)
    thaw(server.child)
    until(lambda: "earlier Warmside release than the schema" in server.child.output())
    assert not server.is_ready()
