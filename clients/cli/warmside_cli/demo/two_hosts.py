"""A throwaway fleet on this machine: two servers, and a host for each."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from warmside import Client
from warmside.wire.address import usual_run_dir
from warmside_cli.local.engines import start_engines
from warmside_cli.local.service import ANY_PORT, Service
from warmside_server.access.private_token import new_private_token, page_link

SLOTS = 3


@contextmanager
def two_hosts(origin: Path) -> Iterator[tuple[list[Client], str]]:
    """A client on each host, and the URL of the status page."""
    with ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-demo-")))
        run_dirs = Path(stack.enter_context(tempfile.TemporaryDirectory("", "warmside-demo-", usual_run_dir().parent)))
        valkey, postgres = start_engines(stack, data, scratch=True)

        def start_pair(role: str, settings: Callable[[str], Mapping[str, object]]) -> dict[str, Service]:
            pair = {}
            for host in "ab":
                pair[host] = Service(role, {**settings(host), "http": ANY_PORT}, data / f"{role}-{host}.log")
                stack.callback(pair[host].stop)
            for service in pair.values():
                service.wait_until_ready()
            return pair

        stores = {
            "redis": valkey.url,
            "postgres": postgres.url(),
            "origin": origin,
            "max_streams": SLOTS,
            "origin_read_only": True,
        }
        tokens = {host: new_private_token() for host in "ab"}
        servers = start_pair("server", lambda host: {**stores, "listen": ANY_PORT, "private_token": tokens[host]})
        start_pair(
            "sidecar",
            lambda host: {
                "server": servers[host].addresses["grpc"],
                "token": tokens[host],
                "run_dir": run_dirs / host,
                "disk_dir": data / f"disk-{host}",
                "host_name": f"host-{host}",
                "memory": "8MiB",
                "disk": "4GB",
            },
        )
        clients = [stack.enter_context(Client(run_dirs / host, fallback_after=10, enabled=True)) for host in "ab"]
        yield clients, page_link("http", servers["a"].addresses["http"], tokens["a"])
