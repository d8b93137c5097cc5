"""Takes one safeguard out of the process that starts with this folder on its path, for the checker to notice."""

import math
import os

if os.environ["MUTANT"] == "no-lease-check":
    from warmside._shared_memory import MappedTable

    def with_an_endless_lease(table, *arguments, original=MappedTable.__init__):
        original(table, *arguments)
        table.lease = [math.inf]

    MappedTable.__init__ = with_an_endless_lease
else:
    from warmside_server.coherence.directory import Directory

    def without_waiting(directory, changes, settled, writer=None, original=Directory.invalidate):
        original(directory, changes, lambda: None, writer)
        settled()

    Directory.invalidate = without_waiting
