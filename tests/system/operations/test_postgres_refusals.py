"""Which errors of Postgres leave a write's outcome known, and how a full disk shows."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.support.engines import PgBouncer, Yard
from tests.support.fleet import Fleet, new_database, sql
from tests.support.waiting import until
from warmside import OutcomeUnknown, Unavailable
from warmside_cli.local.engines import Postgres
from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.postgres.registry import Registry

OWN_MOUNTS = ["unshare", "--map-root-user", "--mount"]
MOUNT_AND_RUN = 'mount -t tmpfs -o size=32m disk "$0" && exec unshare --map-user=65534 --map-group=65534 "$@"'
"""Postgres refuses to run as root."""


class PostgresWithSmallDisk(Postgres):
    """It has a tmpfs for a tablespace, in a mount namespace of its own."""

    def _run(self, name, command, descriptors=()):
        if name == "Postgres":
            self.disk = self.folder / "disk"
            self.disk.mkdir()
            command = [shutil.which("env"), *OWN_MOUNTS, "sh", "-c", MOUNT_AND_RUN, self.disk, *command]
        return super()._run(name, command, descriptors)

    def fill(self):
        """Returns the file that takes up the room."""
        ballast = Path(f"/proc/{self.child.process.pid}/root{self.disk}/ballast")
        with open(ballast, "wb", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(4096))
        return ballast


def refuse_new_entries(url, code):
    body = f"BEGIN RAISE 'refused by the test' USING ERRCODE = '{code}'; END"
    sql(url, f"CREATE OR REPLACE FUNCTION public.refuse() RETURNS trigger LANGUAGE plpgsql AS $${body}$$")
    sql(url, "CREATE OR REPLACE TRIGGER refuse AFTER INSERT ON warmside.entries EXECUTE FUNCTION public.refuse()")


def postgres_in_status(server):
    status = json.loads(server.http("/status.json")[1])
    [found] = (each for each in status["servers"][0]["dependencies"] if each["name"] == "postgres")
    return found["state"], found["detail"], [alert["name"] for alert in status["alerts"]]


def fails_for_a_full_disk(call, *arguments):
    """With a known outcome, because OutcomeUnknown is a subclass."""
    with pytest.raises(Unavailable, match="has a full disk") as raised:
        call(*arguments)
    return raised.type is Unavailable


@pytest.mark.long
def test_a_full_disk_shows_refuses_with_a_known_outcome_and_clears_by_itself(spare_redis):
    if not shutil.which("unshare") or subprocess.run([*OWN_MOUNTS, "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no mount namespace")
    with ExitStack() as stack:
        postgres = Yard(stack).postgres(PostgresWithSmallDisk)
        fleet = stack.enter_context(Fleet(postgres, spare_redis))
        [(name,)] = fleet.sql("SELECT current_database()")
        sql(postgres.url(), f"CREATE TABLESPACE small LOCATION '{postgres.disk}'")
        sql(postgres.url(), f"ALTER DATABASE {name} SET TABLESPACE small")
        server = fleet.server(lease=10)
        sidecar = fleet.sidecar(server)
        durable, volatile = sidecar.client("durable"), sidecar.client()
        durable.set("k", "old")
        ballast = postgres.fill()

        assert fails_for_a_full_disk(durable.set, "k", os.urandom(100_000))
        assert fails_for_a_full_disk(durable.increment, "n")
        state, detail, alerts = postgres_in_status(server)
        assert (state, "No space left on device" in detail, "WarmsidePostgresDown" in alerts) == ("down", True, True)
        assert (server.client("durable").get("k"), bool(volatile.set("k", 1)), server.is_ready()) == ("old", True, True)
        refusals = postgres.child.output().count("No space left")
        until(lambda: postgres.child.output().count("No space left") > refusals + 1)  # The server's own probes.
        assert (server.http("/health/postgres")[0], server.child.output().count("has a full disk")) == (503, 1)

        ballast.unlink()
        until(lambda: server.http("/health/postgres")[0] == 200)
        assert "INFO resolved: Postgres at" in server.child.output()
        assert fleet.sql("SELECT key FROM warmside.entries") == [(b"k",)]
        assert (bool(durable.set("k", os.urandom(100_000))), durable.increment("n")) == (True, 1)


@pytest.mark.long
def test_a_disk_that_only_a_trigger_calls_full(fleet):
    server = fleet.server(lease=10)
    refuse_new_entries(fleet.postgres_url, "disk_full")
    assert fails_for_a_full_disk(server.client("durable").set, "k", 1)
    assert server.metric('warmside_dependency_up{dependency="postgres"}') == 0
    fleet.sql("DROP TRIGGER refuse ON warmside.entries")
    until(lambda: server.metric('warmside_dependency_up{dependency="postgres"}') == 1)


ROLLED_BACK = ("disk_full", "io_error", "check_violation", "deadlock_detected", "program_limit_exceeded", "XX001")
MAY_FOLLOW_A_COMMIT = ("query_canceled", "out_of_memory", "statement_completion_unknown", "08006", "XX000", "58000")
INSERT = "INSERT INTO warmside.entries (namespace, key) VALUES ('n', 'k')"


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.deployments)])
async def test_only_an_error_that_proves_a_rollback_is_a_known_outcome(session_yard, postgres, pooled):
    url, cutoffs, outcomes = new_database(PgBouncer(session_yard, postgres) if pooled else postgres), [], {}
    async with Database(PostgresEndpoint(url), 1) as database:
        await schema.migrate(database, schema.migrations())
        await Registry(database, "test").view()  # It sets the clock for cutoffs.
        for code in (*ROLLED_BACK, *MAY_FOLLOW_A_COMMIT):
            refuse_new_entries(url, code)
            with pytest.raises(Unavailable, match="refused by the test") as raised:
                await database.reporting_to(cutoffs.append).write(INSERT)
            outcomes[code] = raised.type
        with pytest.raises(OutcomeUnknown):  # It is FATAL.
            await database.write("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(1)")
    assert outcomes == dict.fromkeys(ROLLED_BACK, Unavailable) | dict.fromkeys(MAY_FOLLOW_A_COMMIT, OutcomeUnknown)
    assert len(cutoffs) == len(MAY_FOLLOW_A_COMMIT)
