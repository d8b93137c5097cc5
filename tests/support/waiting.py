"""Waiting on conditions, and work in the background."""

import threading
import time
from concurrent.futures import Future

import warmside


def until(condition, seconds=30):
    """Return the condition's first true result. An outage or an overload counts as not yet."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while True:
        try:
            if result := condition():
                return result
        except (warmside.Unavailable, warmside.Overloaded) as error:
            result = error
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(pause)
        pause = min(1.2 * pause, 0.05)  # Many conditions are a request or a query, and take processor time.


def background(work, *arguments, **options):
    future = Future()

    def run():
        try:
            future.set_result(work(*arguments, **options))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def together(works):
    """Run all at once, and return their results in order."""
    barrier = threading.Barrier(len(works))

    def run(work):
        barrier.wait()
        return work()

    return [future.result(100) for future in [background(run, work) for work in works]]
