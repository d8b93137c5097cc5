"""Who is named for a delay, on a fake clock."""

import pytest

from warmside.v1.peers_pb2 import Acknowledgement
from warmside_server.coherence.delays import Delays

TICK = 1 / 16


class Server:
    def __init__(self):
        self.now = 1000.0
        self.delays = Delays(lambda: self.now)

    def run(self, seconds):
        """Returns the time at which it began."""
        began = self.delays.time()
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            self.delays.tick()
        return began

    def slow_hosts(self):
        return [(host.name, host.delay_seconds, host.last_wait_seconds) for host in self.delays.slow_hosts()]


@pytest.fixture
def server():
    return Server()


def test_waits_that_overlap_count_once_and_for_a_minute(server):
    server.delays.note_host("quick", server.run(TICK))
    first, second = server.run(1), server.run(1)
    server.delays.note_host("slow", first)
    server.run(1)
    server.delays.note_host("slow", second)
    server.run(7)
    server.delays.note_host("slow", server.run(0.5))
    assert server.slow_hosts() == [("slow", 3.5, 0.5)]
    server.run(51.5)
    assert server.slow_hosts() == [("slow", 1.5, 0.5)]
    server.run(8.5)
    assert server.slow_hosts() == []


def test_nobody_is_blamed_for_the_servers_own_pause(server, caplog):
    sent = server.delays.time()
    server.now += 5
    server.delays.note_host("before the next tick", sent)
    server.delays.tick()
    server.delays.note_host("after it", sent)
    server.delays.note_server("other:7400", sent, Acknowledgement())
    assert (server.slow_hosts(), caplog.messages) == ([], [])


def test_the_log_has_each_host_once_a_minute(server, caplog):
    for _ in range(90):
        server.delays.note_host("a\nb", server.run(1))
    assert caplog.messages == ["the host 'a\\nb' took 1.0 s to acknowledge a change, which delays writes"] * 2


def test_a_crowd_of_slow_hosts_gives_ten_short_names(server, caplog):
    long_ago, lately = server.run(1), server.run(1)
    for number in range(1000):
        server.delays.note_host(f"{number}{'x' * 10_000}", lately)
    server.delays.note_host("slowest", long_ago)
    names = [name for name, *_ in server.slow_hosts()]
    assert (names[0], len(names), max(map(len, names)), len(caplog.messages)) == ("slowest", 10, 253, 10)


@pytest.mark.parametrize(
    ("for_host", "on_the_way", "named"),
    [
        (TICK, TICK, []),
        (1, TICK, ["the host 'h', which is linked to the server at other:7400,"]),
        (TICK, 1, ["the server at other:7400"]),
    ],
)
def test_the_writers_server_tells_a_slow_host_from_a_slow_server(server, caplog, for_host, on_the_way, named):
    other, acknowledgement = Server(), Acknowledgement()
    other.delays.note_host("earlier", other.run(1))
    other.delays.note_host("h", received := other.run(for_host))
    other.delays.explain(acknowledgement, received)
    caplog.clear()
    server.delays.note_server("other:7400", server.run(for_host + on_the_way), acknowledgement)
    assert [message.partition(" took 1.0 s")[0] for message in caplog.messages] == named
