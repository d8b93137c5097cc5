"""Takes one safeguard out of the process that starts with this folder on its path, for the checker to notice."""

import math
import os

if os.environ["MUTANT"] == "no-lease-check":
    from warmside._local import shared_memory
    from warmside.wire.table import Layout

    class WithAnEndlessLease(Layout):
        def lease_of(self, table):
            return [math.inf]

    def table_reader(table, layout, *arguments, original=shared_memory.table_reader):
        return original(table, WithAnEndlessLease(*layout), *arguments)

    shared_memory.table_reader = table_reader
elif os.environ["MUTANT"] == "no-fence":
    from warmside_server.stores.redis.tickets import Ticket

    async def leave_in_place(ticket):
        pass

    Ticket.revoke = leave_in_place
elif os.environ["MUTANT"] == "no-wait-for-commits":
    from warmside_server.coherence.commits import Commits

    async def return_at_once(commits, time):
        pass

    Commits.wait_for_earlier = return_at_once
else:
    from warmside_server.coherence.directory import Directory

    def without_waiting(directory, changes, report, writer=None, original=Directory.invalidate):
        original(directory, changes, lambda pending: None, writer)
        report(0)

    Directory.invalidate = without_waiting
