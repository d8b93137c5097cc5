"""Closures and wrappers of one name share results only if they capture the same."""

import asyncio
import functools
import hashlib
import html
import itertools
import logging
import queue
import re
import sqlite3
import sys
import threading
from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace

import numpy
import pydantic
import pytest

from tests.support.command import ROOT, output, run
from tests.support.releases import fingerprint_of
from warmside import Client, InvalidArgument, keys
from warmside._compute.keying.forms import Unkeyable

memoize = Client("/nowhere").memoize


def call_of(function, **options):
    memoized = memoize(**options)(function)
    return memoized.key("q"), fingerprint_of(memoized, "q")


def differ(*functions, **options):
    return len({call_of(function, **options) for function in functions}) == len(functions)


def capturing(captured):
    def ask(question):
        return print(captured, question)

    return ask


class Model:
    def __init__(self, name):
        self.name, self.connection = name, object()

    def __cache_key__(self):
        return self.name

    def answer(self, question):
        return self.name


@dataclass
class Chat:
    history: list

    def summary(self):
        return " ".join(self.history)


def class_with(model):
    class Asker:
        def ask(self):
            return model

    return Asker


def square(x):
    return x * x


def cube(x):
    return x**3


def captured_pairs():
    yield "small", "large"
    yield 1, 1.0
    yield {"model": "small"}, {"model": "large"}
    yield {"a": 1, "b": 2}, {"b": 2, "a": 1}
    yield Model("small"), Model("large")
    yield Model("small").answer, Model("large").answer
    yield Chat(["a"]), Chat(["b"])
    yield square, cube
    yield [square], [cube]
    yield (lambda: 1), (lambda: 2)
    yield [lambda model=model: model for model in "ab"]
    yield capturing(1), capturing(2)
    yield memoize(capturing(1)), memoize(capturing(2))
    yield functools.cache(capturing(1)), functools.cache(capturing(2))
    yield functools.partial(pow, 2), functools.partial(pow, 3)
    yield "a".join, "b".join
    yield numpy.zeros(2), numpy.ones(2)
    yield range(1), range(2)
    yield re, sys
    yield list[int], list[str]
    yield class_with("small"), class_with("large")
    yield [pydantic.create_model("Answer", **{name: (int, ...)}) for name in "ab"]
    yield Client("/nowhere", "one"), Client("/nowhere", "two")


def calls_of_pairs(**options):
    return [[call_of(capturing(each), **options) for each in pair] for pair in captured_pairs()]


@pytest.mark.parametrize("options", [{}, {"name": "mine"}, {"key": str}, {"version": 2}], ids=str)
def test_closures_from_one_factory_differ(options):
    assert [place for place, (one, other) in enumerate(calls_of_pairs(**options)) if one == other] == []


def test_closures_agree_with_those_of_other_processes():
    program = f"from {__name__} import calls_of_pairs; print(calls_of_pairs())"
    assert output(run(sys.executable, "-c", program, cwd=ROOT, env={"PYTHONHASHSEED": "7"})) == f"{calls_of_pairs()}\n"


def test_functions_under_one_key_or_name_differ():
    assert differ(square, cube, key=str)
    assert differ(square, cube, name="power")
    assert differ(lambda x: 1, lambda x: 2, key=str, version=2)


def test_wrappers_differ_by_what_they_wrap_and_by_their_own_settings():
    def logged(function):
        def wrapper(*args):
            return function(*args)

        return wrapper

    def times(factor, function):
        @functools.wraps(function)
        def wrapper(x):
            return factor * function(x)

        return wrapper

    def renamed(name):
        function = capturing(name)
        function.__name__, function.__qualname__ = "square", "square"
        return function

    partials = [functools.update_wrapper(functools.partial(capturing(n)), square) for n in (1, 2)]
    assert differ(square, logged(square), logged(cube), times(2, square), times(3, square), renamed(1), *partials)


def test_two_definitions_of_one_name_differ():
    def make(kind):
        if kind == "square":

            def apply(x):
                return x * x
        else:

            def apply(x):
                return x**3

        return apply

    def executed(source, **names):
        exec(source, names)
        return names["apply"]

    source = "def apply(x): return model"
    assert differ(make("square"), make("cube"), executed(source, model="a"), executed(source, model="b"))
    assert differ(executed("def apply(x): return 1"), executed("def apply(x): return 2"))


def test_inputs_that_look_like_bookkeeping_are_in_the_key():
    def with_or(rate):
        return lambda n: rate * (n or 1)

    def stored(tools):
        def ask(name):
            body = {}
            body[name] = tools
            return body

        return ask

    def seeded(seed):
        def ask(question):
            nonlocal seed
            seed += 1
            return seed

        return ask

    def budgeted(limit):
        options = {"limit": limit}

        def ask(question):
            options["limit"] = options["limit"] - len(question)
            return options["limit"]

        return ask

    def with_attribute(model):
        def ask(question):
            return ask.model

        ask.model = model
        return ask

    def escaping(escape):
        return lambda text: escape(text)

    def through_a_helper(history):
        def summary():
            return " ".join(history)

        def ask(question):
            history.append(question)
            return summary()

        return ask

    def popping(answers):
        return lambda question: answers.pop()

    for factory, *arguments in (
        (with_or, 2, 3),
        (stored, ["a"], ["b"]),
        (seeded, 1, 100),
        (budgeted, 10, 1000),
        (with_attribute, "a", "b"),
        (escaping, re.escape, html.escape),
        (through_a_helper, ["a"], ["b"]),
        (popping, ["a"], ["b"]),
    ):
        assert differ(*map(factory, arguments), name="f"), factory
        assert differ(*(capturing(factory(argument)) for argument in arguments)), factory


def test_wrappers_from_a_loop_differ(tmp_path):
    (tmp_path / "app.py").write_text("""
import functools, warmside
def with_model(model):
    return lambda function: functools.wraps(function)(lambda question: function(question) + model)
for model in "ab":
    @warmside.Client("/nowhere").memoize
    @with_model(model)
    def ask(question): ...
    print(ask.key("q"))""")
    assert len(set(output(run(sys.executable, tmp_path / "app.py")).split())) == 2


def test_captured_data_is_read_at_each_call():
    model, options, chat, keyed = "small", {"seed": 1}, Chat([]), Model("a")

    def tool():
        return model

    @memoize
    def ask(question):
        return tool(), options["seed"], chat.summary(), keyed.answer(question)

    seen = [ask.key("q")]
    model = "large"
    seen.append(ask.key("q"))
    for change in (
        lambda: options.update(seed=2),
        lambda: chat.history.append("hi"),
        lambda: setattr(keyed, "name", 1),
    ):
        change()
        seen.append(ask.key("q"))
    assert len(set(seen)) == 5


def test_loggers_locks_the_client_and_what_is_only_written_are_left_out():
    total, last, spent, listed, cell = 0, None, Decimal(0), [], [0]
    runs, seen, tally, grouped = [], set(), Counter(), defaultdict(list)
    log, lock, gate, cache = logging.getLogger("x"), threading.Lock(), asyncio.Semaphore(), Client("/elsewhere")

    def note(question):
        runs.append(question)

    def ask(question):
        nonlocal total, last, spent, listed
        with lock:
            total += 1
        last = question
        spent += Decimal("0.04")
        listed += [question]
        cell[0] += 1
        tally[question] += 1
        grouped[question].append(1)
        seen.add(question)
        log.debug("%s %s", gate, cache)
        return note(question) or (question and ask(""))

    before = call_of(ask)
    ask("q")
    assert call_of(ask) == before


class Plain:
    pass


@pytest.mark.parametrize(
    "make",
    [
        *(Plain, SimpleNamespace, hashlib.sha256, queue.Queue, threading.Event, itertools.count),
        lambda: sqlite3.connect(":memory:").close,
        lambda: logging.LoggerAdapter(logging.getLogger(), {"tenant": "a"}),
        lambda: {"deep": [Chat(Plain())]},
    ],
)
def test_anything_else_cannot_be_keyed_and_the_error_says_how_to_mend_it(make):
    for options in ({}, {"name": "mine"}, {"key": str}, {"version": 2}):
        with pytest.raises(Unkeyable, match=r"captured\S* is a .*__cache_key__.*only if it never affects.*ignore="):
            call_of(capturing(make()), **options)
    assert call_of(capturing(make()), ignore="captured") == call_of(capturing(make()), ignore="captured")


def test_a_captured_memoized_function_counts_without_what_it_ignores():
    def make(model):
        connection = Plain()

        class Asker:
            @memoize(ignore="connection")
            def draft(self):
                return connection, model

            @memoize
            def ask(self, question):
                return self.draft()

        return Asker

    def calls(model):
        return make(model)().ask.key("q"), call_of(capturing(make(model).draft))

    assert calls("a") == calls("a")
    assert all(one != other for one, other in zip(calls("a"), calls("b"), strict=True))


def test_an_object_that_is_only_written_to_may_still_matter():
    def make(database):
        def insert(question):
            database.add(question)

        return insert

    with pytest.raises(Unkeyable, match="database"):
        call_of(make(Plain()))


def test_a_function_of_the_arguments_chooses_the_key():
    def draw(prompt, style=None, aspect_ratio="16:9"):
        pass

    def without_style(prompt, aspect_ratio="1:1"):
        pass

    def other_names(text, look, *, session=None):
        pass

    def with_model(prompt, style, aspect_ratio, model):
        pass

    expected = keys.for_prompt("a cat")
    assert memoize(key=keys.for_prompt)(draw).key(" A Cat") == expected
    assert memoize(key=keys.for_prompt)(without_style).key("a cat", "16:9") == expected
    assert memoize(key=keys.for_prompt, ignore="session")(other_names).key("a cat", "", session=object()) == expected
    assert memoize(key=keys.for_prompt, name="draw", version=2)(draw).key("a cat") == f"draw:{expected}"
    assert memoize(key=lambda *words, **more: f"{words}{more}")(lambda *a, **b: 0).key(1, c=2) == "(1,){'c': 2}"
    with pytest.raises(InvalidArgument, match=r"model.*ignore="):
        memoize(key=keys.for_prompt)(with_model)
    with pytest.raises(InvalidArgument, match="must be text"):
        memoize(key=len)(square).key("q")
