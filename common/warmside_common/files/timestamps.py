"""Decides when a file's timestamps can be trusted."""

import time

_FINE_GRAIN_SECONDS = 0.05
_COARSE_GRAIN_SECONDS = 2.0


def unsettled_seconds(changed_ns: int) -> float:
    """For how many seconds another write could still leave the timestamps unchanged. Negative afterwards."""
    grain = _FINE_GRAIN_SECONDS if changed_ns % 10**9 else _COARSE_GRAIN_SECONDS
    return min(grain, grain - (time.time() - changed_ns / 1e9))
