"""One server's view of the other servers. No I/O.

* A server counts its lease from when it sent its renewal, and others see the new beat only later. So when a beat has
  not changed for a whole lease, that server and its sidecars have stopped serving. No wall clock is involved.
* A joining server may serve once every other server has reported that it has seen the new term.
"""

from collections.abc import Iterable

from warmside_server.stores.fleet import Member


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
