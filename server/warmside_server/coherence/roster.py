"""What one server knows of the others. No I/O.

* A server counts its lease from when it sent its renewal, and another sees the new beat only later.
  So once a beat has been seen to stand still for a whole lease, its server has stopped serving, and
  so have that server's sidecars. No wall clock is involved.
* A joining server may serve once every other one has reported that it has seen the new term.
"""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Member:
    id: str
    address: str
    lease: float
    term: int
    beat: int
    seen: int


class Roster:
    def __init__(self, own_id: str) -> None:
        self._own_id = own_id
        self._lapses_at: dict[tuple[str, int, int], float] = {}
        self.others: list[Member] = []

    def observe(self, members: Iterable[Member], now: float) -> None:
        self.others = [member for member in members if member.id != self._own_id]
        self._lapses_at = {
            _pulse(member): self._lapses_at.get(_pulse(member), now + member.lease) for member in self.others
        }

    def lapsed(self, now: float) -> list[Member]:
        return [member for member in self.others if now >= self._lapses_at[_pulse(member)]]

    def next_lapse(self) -> float:
        return min(self._lapses_at.values(), default=float("inf"))

    def all_have_seen(self, term: int) -> bool:
        return all(member.seen >= term for member in self.others)


def _pulse(member: Member) -> tuple[str, int, int]:
    return member.id, member.term, member.beat
