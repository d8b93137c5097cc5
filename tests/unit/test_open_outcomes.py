"""Which exceptions block a `run_once` key."""

import asyncio
import builtins
import concurrent.futures
import multiprocessing
import subprocess

import httpx
import pytest
import redis
import requests

from warmside import Blocked, LimitReached, OutcomeUnknown, Unavailable
from warmside._attempts import leaves_outcome_open


class SoftTimeLimitExceeded(Exception):
    pass


class TooSlow(httpx.ReadTimeout):
    pass


class OrderCancelled(Exception):
    pass


def raised_while_handling(inner):
    try:
        try:
            raise inner
        except BaseException:
            raise ValueError from None
    except ValueError as error:
        return error


def caused_by(inner):
    error = ValueError()
    error.__cause__ = inner
    return error


OPEN = [
    *(asyncio.CancelledError(), concurrent.futures.CancelledError(), KeyboardInterrupt(), SystemExit(0)),
    *(GeneratorExit(), TimeoutError(), multiprocessing.TimeoutError(), subprocess.TimeoutExpired("sleep", 1)),
    *(requests.ReadTimeout(), TooSlow(""), redis.TimeoutError(), SoftTimeLimitExceeded(), OutcomeUnknown()),
]
DEFINITE = [ValueError("Timeout"), OrderCancelled(), Unavailable(), LimitReached(), Blocked(), ConnectionRefusedError()]
WRAPPERS = {
    "bare": lambda error: error,
    "context": raised_while_handling,
    "cause": caused_by,
    "group": lambda error: builtins.BaseExceptionGroup("", [KeyError(), error]),
    "nested": lambda error: caused_by(builtins.ExceptionGroup("", [caused_by(error)])),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_the_rule(wrap):
    assert [error for error in OPEN + DEFINITE if leaves_outcome_open(wrap(error))] == OPEN


def test_a_cycle_of_causes_ends():
    error = caused_by(inner := KeyError())
    inner.__cause__ = error
    assert not leaves_outcome_open(error)


def test_the_callers_own_exception_counts_only_if_the_work_raises_it():
    timeout = TimeoutError()
    assert [leaves_outcome_open(error, timeout) for error in (raised_while_handling(timeout), timeout)] == [False, True]
