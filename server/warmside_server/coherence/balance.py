"""Decides which sidecars should move to which other servers. No I/O."""

from collections.abc import Sequence

from warmside_server.stores.fleet import Member

_STEPS = 8
"""A difference is evened out in about this many steps, because the other servers' counts are a little old."""


def moves(own_sidecars: int, others: Sequence[Member], *, reaches_redis: bool) -> tuple[int, list[str]]:
    """How many sidecars to redirect now, and to which servers, the emptiest first."""
    loads = sorted((member.sidecars, member.id) for member in others if member.sidecars is not None)
    if not reaches_redis:
        return own_sidecars if loads else 0, [server_id for _, server_id in loads]
    emptier = [server_id for sidecars, server_id in loads if sidecars + 2 <= own_sidecars]
    return max(1, (own_sidecars - loads[0][0]) // _STEPS) if emptier else 0, emptier
