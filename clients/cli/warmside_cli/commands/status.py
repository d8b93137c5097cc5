"""`warmside status`."""

import typer
from google.protobuf.json_format import MessageToDict

from warmside import Client
from warmside.v1 import status_pb2 as pb
from warmside.wire.methods import status as rpc
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_json, print_table, printable
from warmside_cli.console.units import format_size

app = typer.Typer()


@app.command()
@connected(namespace=None)
def status(cache: Client, as_json: Json = False) -> None:
    """Show the fleet: alerts, servers and their stores, hosts, slots and the hottest files."""
    fleet = cache._connection.read(rpc.GET_STATUS, pb.GetStatusRequest())
    if as_json:
        print_json(MessageToDict(fleet, True, preserving_proto_field_name=True))
        return
    for alert in fleet.alerts:
        print(f"{alert.severity.upper()}: {printable(alert.text)}")
    total, slots = fleet.total, fleet.slots
    print(
        f"{'' if fleet.alerts else 'No alerts. '}Hit ratio {_hit_ratio(total)}. Saved: {total.computations_saved:,} "
        f"computations, {total.seconds_saved:,.0f} s, cost {total.cost_saved:,.10g}."
    )
    if slots.limit:
        print(f"Slots: {slots.active:,} of {slots.limit:,} taken, {slots.queued:,} waiting.")
    silent = [pb.Dependency(name="-", state="down", detail="it does not answer")]
    stores = [
        (server.address, each.name, each.state, each.detail)
        for server in fleet.servers
        for each in server.dependencies or silent
    ]
    files = [(file.views, file.path, ", ".join(copy.host for copy in file.copies) or "-") for file in fleet.hot_files]
    slow_hosts = [
        (host.name, host.server, f"{host.last_wait_seconds:.1f} s", f"{host.delay_seconds:.1f} s")
        for host in fleet.slow_hosts
    ]
    for header, rows in (
        (("server", "store", "state", ""), stores),
        (("host", "server", "lease", "hit ratio", "memory", "ssd", "files"), list(map(_host_row, fleet.hosts))),
        (("slow host", "server", "last wait", "delay in the last minute"), slow_hosts),
        (("views", "file", "on the ssd of"), files),
    ):
        if rows:
            print()
            print_table(header, rows)


def _host_row(host: pb.HostStatus) -> tuple[object, ...]:
    rooms = (host.memory_used_bytes, host.memory_max_bytes), (host.disk_used_bytes, host.disk_max_bytes)
    shown = (f"{format_size(used)} of {format_size(maximum)}" if maximum else "-" for used, maximum in rooms)
    lease = f"{host.lease_seconds:.1f} s" if host.lease_seconds else "lost"
    return host.name, host.server, lease, _hit_ratio(host.activity), *shown, host.files_on_disk


def _hit_ratio(activity: pb.Activity) -> str:
    hits = sum(tier.hits for tier in activity.tiers)
    return f"{hits / (hits + activity.misses):.1%}" if hits or activity.misses else "-"
