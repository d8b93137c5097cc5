"""The server's estimate of a store's clock."""

from warmside_server.stores.base import StoreClock


def test_a_slow_reading_does_not_move_the_store_clock_back():
    clock = StoreClock()
    clock.observe(1000, sent=10, received=10)
    clock.observe(1001, sent=11, received=15)
    assert clock.milliseconds_at(20) == 1_010_000
    clock.observe(500, sent=16, received=16)
    assert clock.milliseconds_at(20) == 504_000
