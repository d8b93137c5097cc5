"""One server's view of the other servers. No I/O.

* A server counts its lease from when it sent its renewal, and others see the new beat only later. So when a beat has
  not changed for a whole lease, that server and its sidecars have stopped serving, unless it has grace.
* A server that needs this one's grants has no grace beyond the last of them. Any other is in doubt, until it is fenced.
* A joining server may serve once every other server has reported that it has seen the new term.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from warmside_server.stores.fleet import Member


@dataclass
class _Pulse:
    """One beat of one term."""

    member: Member
    lapses_at: float
    is_in_doubt: bool
    is_condemned: bool = False
    """Its removal has begun, and may still be applied at any time."""


class Roster:
    def __init__(self, own_id: str) -> None:
        self._own_id = own_id
        self._pulses: dict[tuple[str, int, int], _Pulse] = {}
        self.others: list[Member] = []

    def observe(self, members: Iterable[Member], now: float) -> None:
        self.others = [member for member in members if member.id != self._own_id]
        known, self._pulses = self._pulses, {}
        for member in self.others:
            is_in_doubt = bool(member.grace) and self._own_id not in member.granters
            pulse = known.get(_key(member)) or _Pulse(member, now + member.lease, is_in_doubt)
            pulse.member, self._pulses[_key(member)] = member, pulse

    def grant_grace(self, member_id: str, term: int, now: float) -> bool:
        for pulse in self._pulses.values():
            if (pulse.member.id, pulse.member.term) == (member_id, term) and not pulse.is_condemned:
                pulse.lapses_at = now + pulse.member.lease
                return True
        return False

    def in_doubt(self) -> list[Member]:
        return [pulse.member for pulse in self._pulses.values() if pulse.is_in_doubt]

    def note_fenced(self, member: Member, now: float) -> None:
        """From now on, this beat of the member can get no more grace."""
        if (pulse := self._pulses.get(_key(member))) and pulse.is_in_doubt:
            pulse.lapses_at, pulse.is_in_doubt = now + member.lease, False

    def condemn_lapsed(self, now: float) -> list[Member]:
        for pulse in self._pulses.values():
            pulse.is_condemned |= now >= pulse.lapses_at and not pulse.is_in_doubt
        return [pulse.member for pulse in self._pulses.values() if pulse.is_condemned]

    def next_lapse(self) -> float:
        return min((pulse.lapses_at for pulse in self._pulses.values() if not pulse.is_in_doubt), default=float("inf"))

    def all_have_seen(self, term: int) -> bool:
        return all(member.seen >= term for member in self.others)


def _key(member: Member) -> tuple[str, int, int]:
    return member.id, member.term, member.beat
