"""The promises, as rules about a history. No I/O.

A value's key is `NAMESPACE/TAG/NAME`, and a file that changes counts as a value of the namespace `files`.
A `delete` names a key, an `invalidate` the first two parts, and a `clear` the first. A write whose outcome is unknown
may have landed at any later time, until a read shows that it has.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from itertools import accumulate, pairwise

from tests.faults.history import GARBAGE, OK, REFUSED, REWARD

STALE, WRONG_BYTES, LOST = "stale read", "bytes that nobody wrote", "lost durable write"
TWO_HOLDERS, OLD_TOKEN = "two holders of a lock", "token that did not grow"
TWO_RESPONSES, COUNTED_TWICE, TOO_MANY = "two responses for one key", "miscount", "more streams than the limit"
WRONG_REWARD = "reward that was not granted once"
DISAGREEMENT = "lasting disagreement"
_REMOVALS = ("delete", "invalidate", "clear")


def check(history, stream_limit):
    """Each violation is the promise that was broken, and the operations that show it."""
    by_kind = defaultdict(lambda: defaultdict(list))
    for operation in history:
        by_kind[operation.kind][operation.key].append(operation)
    for key, reads in by_kind["get"].items():
        namespace, tag, _ = key.split("/")
        removals = [*by_kind["delete"][key], *by_kind["invalidate"][f"{namespace}/{tag}"], *by_kind["clear"][namespace]]
        writes = [*by_kind["set"][key], *by_kind["fill"][key], *removals]
        yield from _check_reads(reads, writes, durable=namespace == "durable")
    for reads in by_kind["settled"].values():  # Long after the last write, whatever its outcome.
        if len(by_value := {read.value: read for read in reads}) > 1:
            yield DISAGREEMENT, list(by_value.values())
    for holds in by_kind["hold"].values():
        yield from _check_holds(holds)
    for key, runs in by_kind["run"].items():
        if len(runs) > 1 and key.startswith("block"):
            yield TWO_RESPONSES, runs
    for key, calls in by_kind["once"].items():
        responses = {call.value: call for call in calls if call.outcome == OK}
        if len(responses) > 1 or not responses.keys() <= {run.value for run in by_kind["run"][key]}:
            yield TWO_RESPONSES, list(responses.values())
    for increments in by_kind["increment"].values():
        yield from _check_counts(increments)
    for user in by_kind["reward"].keys() | by_kind["credits"].keys():
        yield from _check_reward(by_kind["reward"][user], by_kind["credits"][user])
    yield from ((WRONG_BYTES, [read]) for reads in by_kind["file"].values() for read in reads if read.value == GARBAGE)
    yield from _check_streams([play for plays in by_kind["play"].values() for play in plays], stream_limit)


def unexercised(history):
    """The kinds whose rules had nothing to judge."""
    done = [each for each in history if each.outcome == OK]
    kinds = {f"{each.kind} of a file" if each.key.startswith("files/") else each.kind for each in done}
    ledger = {"hold", "once", "increment", "reward", "credits"}
    return {"get", "set", "fill", *ledger, "file", "play", "get of a file", "set of a file"} - kinds


def _check_reads(reads, writes, *, durable):
    reads = [read for read in reads if read.outcome == OK]
    possible = [write for write in writes if write.outcome != REFUSED]
    by_value = {write.value: write for write in possible if write.kind not in _REMOVALS}
    first_seen = {}
    for read in sorted(reads, key=lambda read: -read.end):
        first_seen[read.value] = read.end
    # A fill is acknowledged to nobody, and may not have been stored.
    acknowledged = [write for write in possible if write.outcome == OK and write.kind != "fill"]
    latest_write, latest_set = _Latest(acknowledged), _Latest([write for write in acknowledged if write.kind == "set"])
    removals = sorted((write for write in possible if write.kind in _REMOVALS), key=lambda write: write.start)
    starts, ends = [each.start for each in removals], list(accumulate(map(_landed_by, removals), max))
    for read in reads:
        if read.value is None:
            stored, begun = latest_set.before(read.start), bisect_left(starts, read.end)
            if durable and stored and not (begun and ends[begun - 1] > stored.start):
                yield LOST, [stored, read]
        elif (source := by_value.get(read.value)) is None or source.start > read.end:
            yield WRONG_BYTES, [read]
        elif (newer := latest_write.before(read.start)) and newer.start > min(
            _landed_by(source), first_seen[read.value]
        ):
            yield STALE, [source, newer, read]


def _landed_by(write):
    """A fill counts from when its computation began: a later write must void it."""
    return write.end if write.outcome == OK else math.inf


class _Latest:
    """Of the writes that had returned by some time, the one that began last."""

    def __init__(self, writes):
        writes = sorted(writes, key=lambda write: write.end)
        self._ends = [write.end for write in writes]
        self._latest = list(accumulate(writes, lambda one, other: max(one, other, key=lambda write: write.start)))

    def before(self, time):
        count = bisect_left(self._ends, time)
        return self._latest[count - 1] if count else None


def _check_holds(holds):
    """A hold lasts from its grant until the last moment at which its holder was sure of it."""
    for earlier, later in pairwise(sorted(holds, key=lambda hold: hold.start)):
        if later.start < earlier.end:
            yield TWO_HOLDERS, [earlier, later]
        elif later.value <= earlier.value:
            yield OLD_TOKEN, [earlier, later]


def _check_counts(increments):
    """No count is given out twice, or is more than the increments that had begun by then."""
    starts = sorted(each.start for each in increments if each.outcome != REFUSED)
    counted = [each for each in increments if each.outcome == OK]
    times_given = Counter(each.value for each in counted)
    for each in counted:
        if times_given[each.value] > 1 or each.value > bisect_left(starts, each.end):
            yield COUNTED_TWICE, [each]


def _check_reward(calls, balances):
    """Each call that returns gives the reward. The counter has it once, or not yet if no call had returned."""
    returned = [call for call in calls if call.outcome == OK]
    granted_by = min((call.end for call in returned), default=math.inf)
    yield from ((WRONG_REWARD, [call]) for call in returned if call.value != REWARD)
    for balance in balances:
        if balance.value != REWARD and (balance.value or balance.start > granted_by):
            yield WRONG_REWARD, [balance]


def _check_streams(plays, limit):
    """A play lasts from its grant until the last request that its URL answered."""
    playing = []
    for play in sorted(plays, key=lambda play: play.start):
        playing = [play, *(other for other in playing if other.end > play.start)]
        if len(playing) > limit:
            yield TOO_MANY, playing
