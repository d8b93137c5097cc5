"""A backlog on the Link stays in the sidecar, where heartbeats can pass it."""

from warmside_sidecar.link.window import MAX_HELD_REQUESTS, MAX_UNREAD_REQUESTS, SendWindow


def test_a_backlog_leaves_in_order_and_one_window_for_each_answered_heartbeat():
    window, sent = SendWindow(), []
    window.held.extend((number, 16) for number in range(128))
    for time in range(8):
        sent += (frames := list(window.sendable(2048)))
        assert (16 * len(frames), window.needs_heartbeat) == (MAX_UNREAD_REQUESTS, time < 7)
        window.note_heartbeat(time)
        window.note_lease(time - 1)
        assert (list(window.sendable(2048)), window.needs_heartbeat) == ([], False)
        window.note_lease(time)
    assert sent == list(range(128))


def test_nothing_is_held_while_few_requests_are_unanswered():
    window = SendWindow()
    window.held.extend((number, 16) for number in range(128))
    assert len(list(window.sendable(MAX_UNREAD_REQUESTS - 1))) == 128


def test_a_backlog_is_full_until_some_of_it_has_left():
    window = SendWindow()
    for number in range(MAX_HELD_REQUESTS // 16):
        assert not window.is_full
        window.hold(number, 16)
    assert window.is_full
    next(window.sendable(2048))
    assert not window.is_full
