"""Which replies may be kept and shared."""

import pytest

from warmside_sidecar.values.flights import Flights


@pytest.fixture
def flights():
    return Flights()


def fetch(flights, *keys):
    flight = flights.begin("n", keys)
    flight.result = object()
    return flight


def test_an_invalidation_voids_its_key_alone(flights):
    flight = fetch(flights, "k", "j")
    flights.void_key("n", "k")
    flights.void_all("other")
    assert (flights.may_keep(flight, "k"), flights.shareable("n", "k")) == (False, None)
    assert (flights.may_keep(flight, "j"), flights.shareable("n", "j")) == (True, flight.result)
    flights.void_all()
    assert (flights.may_keep(flight, "j"), flights.shareable("n", "j")) == (False, None)


def test_a_tag_ends_sharing_before_the_replys_tags_are_known(flights):
    flight = fetch(flights, "k")
    flights.void_tag("n", "t")
    assert flights.shareable("n", "k") is None
    assert (flights.may_keep(flight, "k", ["u"]), flights.may_keep(flight, "k", ["u", "t"])) == (True, False)


def test_only_the_newest_request_keeps(flights):
    older, newer = fetch(flights, "k"), fetch(flights, "k")
    assert not flights.may_keep(older, "k")
    flights.end(older)
    assert flights.may_keep(newer, "k")


def test_nothing_that_overlaps_a_write_is_kept(flights):
    before = fetch(flights, "k")
    write = flights.begin("n", ["k"], writing=True)
    assert flights.may_keep(write, "k")
    during = fetch(flights, "k")
    assert not flights.may_keep(write, "k")
    flights.end(write)
    assert [flights.may_keep(flight, "k") for flight in (before, during)] == [False, False]
    assert flights.shareable("n", "k") is None
    assert flights.may_keep(fetch(flights, "k"), "k")
