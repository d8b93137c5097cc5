"""When another server counts as dead, on a fake clock."""

from dataclasses import replace

from warmside_server.coherence.roster import Member, Roster


def test_a_server_lapses_when_its_beat_has_stood_still_for_its_lease():
    roster, other = Roster("me"), Member("other", "", lease=3, term=1, beat=7, seen=1)
    roster.observe([other, replace(other, id="me")], now=10)
    roster.observe([other], now=12)
    assert (roster.condemn_lapsed(12.9), roster.condemn_lapsed(13), roster.next_lapse()) == ([], [other], 13)
    roster.observe([replace(other, beat=8)], now=12.5)
    assert roster.condemn_lapsed(15.4) == []
    assert (roster.all_have_seen(1), roster.all_have_seen(2)) == (True, False)


def test_a_server_with_grace_lapses_a_lease_after_its_last_grant_or_its_fence():
    roster, known = Roster("me"), Member("known", "", lease=3, term=1, beat=7, seen=1, grace=300, granters=["me"])
    stranger = replace(known, id="stranger", granters=[])
    roster.observe([known, stranger], now=10)
    assert (roster.grant_grace("known", 1, now=20), roster.grant_grace("known", 2, now=20)) == (True, False)
    assert (roster.condemn_lapsed(22.9), roster.in_doubt(), roster.condemn_lapsed(23)) == ([], [stranger], [known])
    assert not roster.grant_grace("known", 1, now=23)
    roster.note_fenced(stranger, now=100)
    assert (roster.condemn_lapsed(102.9), roster.condemn_lapsed(103)) == ([known], [known, stranger])


def test_a_server_that_has_said_farewell_is_no_peer_but_its_row_still_lapses():
    roster, other = Roster("me"), Member("other", "", lease=3, term=1, beat=7, seen=1)
    roster.note_farewell("other")
    roster.observe([other], now=10)
    assert (roster.others, roster.all_have_seen(2), roster.condemn_lapsed(13)) == ([], False, [other])


def test_a_condemned_server_gets_no_farewell():
    roster, silent = Roster("me"), Member("silent", "", lease=3, term=1, beat=7, seen=1)
    roster.observe([silent], now=10)
    roster.observe([silent, alive := replace(silent, id="alive")], now=12)
    assert (roster.condemn_lapsed(13), roster.owed_a_farewell()) == ([silent], [alive])
