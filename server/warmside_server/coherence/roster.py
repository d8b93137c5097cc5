"""One server's view of the other servers. No I/O.

* A server counts its lease from when it sent its renewal, and others see the new beat only later. So when a beat has
  not changed for a whole lease, that server and its sidecars have stopped serving, unless it has grace.
* A server that needs this one's grants has no grace beyond the last of them. Any other is in doubt, until it is fenced.
* A joining server may serve once every other server has reported that it has seen the new term.
* A server that has sent its farewell is no longer one of the others. Its row still lapses, and is removed.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from warmside_server.stores.fleet import Member

_REMEMBERED_FAREWELLS = 1000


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
        self._departed: deque[str] = deque(maxlen=_REMEMBERED_FAREWELLS)

    @property
    def others(self) -> list[Member]:
        return [pulse.member for pulse in self._pulses.values() if not self.has_departed(pulse.member.id)]

    def observe(self, members: Iterable[Member], now: float) -> None:
        known, self._pulses = self._pulses, {}
        for member in (each for each in members if each.id != self._own_id):
            is_in_doubt = bool(member.grace) and self._own_id not in member.granters
            pulse = known.get(_key(member)) or _Pulse(member, now + member.lease, is_in_doubt)
            pulse.member, self._pulses[_key(member)] = member, pulse

    def grant_grace(self, member_id: str, term: int, now: float) -> bool:
        for pulse in self._pulses.values():
            if (pulse.member.id, pulse.member.term) == (member_id, term) and not pulse.is_condemned:
                pulse.lapses_at = now + pulse.member.lease
                return True
        return False

    def note_farewell(self, member_id: str) -> None:
        self._departed.append(member_id)

    def has_departed(self, member_id: str) -> bool:
        return member_id in self._departed

    def owed_a_farewell(self) -> list[Member]:
        """A farewell is a grant with no end, so a condemned server gets none."""
        return [member for member in self.others if not self._pulses[_key(member)].is_condemned]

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
        return all(pulse.member.seen >= term for pulse in self._pulses.values())


def _key(member: Member) -> tuple[str, int, int]:
    return member.id, member.term, member.beat
