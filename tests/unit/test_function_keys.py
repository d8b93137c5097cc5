"""Functions of one name have different keys, unless all that differs is their bookkeeping."""

import functools
import hashlib
import html
import io
import itertools
import logging
import re
import sqlite3
import sys
import threading
import zipfile
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from decimal import Decimal
from types import SimpleNamespace
from unittest import mock

import anthropic
import httpx
import numpy
import openai
import pydantic
import pytest
import redis

from tests.support.command import ROOT, output, run
from warmside import Client, InvalidArgument, keys
from warmside._compute.keying.forms import Unkeyable

memoize = Client("/nowhere").memoize


def differ(*functions):
    return len({memoize(function).key("q") for function in functions}) == len(functions)


def capturing(captured):
    def ask(question):
        return print(captured, question)

    return ask


class Model:
    def __init__(self, name, tokens=1):
        self._name, self.tokens, self.lock, self.calls = name, tokens, threading.Lock(), 0

    def answer(self, question):
        self.calls += 1
        return self._name


@dataclass
class FakeService:
    name: str = "small"
    calls: list = field(default_factory=list)

    def answer(self, question):
        self.calls.append(question)


class Closable:
    def __init__(self, **options):
        self._defaults = options

    def close(self):
        pass


class Slotted:
    __slots__ = ("n",)

    def bump(self):
        self.n = getattr(self, "n", 0) + 1


class Settings(pydantic.BaseModel):
    model: str
    secret: pydantic.SecretStr = pydantic.SecretStr("a")


def square(x):
    return x * x


def cube(x):
    return x**3


def captured_pairs():
    yield "small", "large"
    yield {"model": "small"}, {"model": "large"}
    yield Model("small"), Model("large")
    yield Model("small", 100), Model("small", 200)
    yield Model("small").answer, Model("large").answer
    yield Closable(temperature=0), Closable(temperature=1)
    yield [zipfile.ZipFile(io.BytesIO(b"PK\5\6" + bytes(16) + b"\1\0" + comment)) for comment in (b"a", b"b")]
    yield FakeService("small"), FakeService("large")
    yield Settings(model="a"), Settings(model="a", secret="b")
    yield SimpleNamespace(model="a"), SimpleNamespace(model="b")
    yield square, cube
    yield (lambda: 1), (lambda: 2)
    yield capturing(1), capturing(2)
    yield memoize(capturing(1)), memoize(capturing(2))
    yield functools.cache(capturing(1)), functools.cache(capturing(2))
    yield functools.partial(pow, 2), functools.partial(pow, 3)
    yield "a".join, "b".join
    yield re.compile("a"), re.compile("b")
    yield numpy.zeros(2), numpy.ones(2)
    yield re, sys
    yield list[int], list[str]
    yield float("nan"), None
    yield [pydantic.create_model("Answer", **{name: (int, ...)}) for name in "ab"]
    for sdk in (openai.OpenAI, anthropic.AsyncAnthropic):
        yield [sdk(base_url=f"http://127.0.0.1:{port}", api_key="none") for port in (1, 2)]
    yield [openai.OpenAI(base_url=f"http://127.0.0.1:{port}", api_key="none").chat.completions for port in (1, 2)]
    yield [httpx.Client(base_url=f"http://127.0.0.1:{port}") for port in (1, 2)]
    yield redis.Redis("127.0.0.1", 1, db=1), redis.Redis("127.0.0.1", 1, db=2)
    yield Client("/nowhere", "one"), Client("/nowhere", "two")


def keys_of_pairs():
    return [[memoize(capturing(each)).key("q") for each in pair] for pair in captured_pairs()]


@pytest.mark.long
def test_closures_from_one_factory_differ_and_agree_with_those_of_other_processes():
    here = keys_of_pairs()
    assert [place for place, (one, other) in enumerate(here) if one == other] == []
    assert keys_of_pairs() == here
    program = f"from {__name__} import keys_of_pairs; print(keys_of_pairs())"
    assert output(run(sys.executable, "-c", program, cwd=ROOT, env={"PYTHONHASHSEED": "7"})) == f"{here}\n"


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
    assert differ(re.compile("a").findall, re.compile("b").findall)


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

    def drawing(items):
        return lambda question: next(items)

    for factory, *arguments in (
        (with_or, 2, 3),
        (stored, ["a"], ["b"]),
        (seeded, 1, 100),
        (budgeted, 10, 1000),
        (with_attribute, "a", "b"),
        (escaping, re.escape, html.escape),
        (drawing, iter("a"), iter("b")),
    ):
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


def test_a_database_is_known_by_its_file_or_else_only_as_itself(tmp_path):
    names = [tmp_path / "a", tmp_path / "a", tmp_path / "b", ":memory:", ":memory:"]
    with ExitStack() as stack:
        functions = [memoize(capturing(stack.enter_context(closing(sqlite3.connect(name))))) for name in names]
        found = [function.key("q") for function in functions * 2]
    assert (found[0] == found[1], found[:5] == found[5:], len(set(found))) == (True, True, 4)


def test_captured_data_is_read_at_each_call():
    model, options, settings, history = "small", {"calls": 0, "seed": 1}, Model("small"), []

    @memoize
    def ask(question):
        options["calls"] += 1
        history.append(question)
        return model, options["seed"], settings.tokens, " ".join(history)

    seen = [ask.key("q")]
    model = "large"
    seen.append(ask.key("q"))
    for change in (
        lambda: options.update(seed=2),
        lambda: setattr(settings, "tokens", 2),
        lambda: history.append("hi"),
    ):
        change()
        seen.append(ask.key("q"))
    assert len(set(seen)) == 5

    @memoize
    def call(question):
        return settings.answer(question)

    before, settings.tokens = call.key("q"), 3
    assert call.key("q") != before


def test_clients_loggers_and_counters_do_not_change_the_key():
    total, other, last, cell, counts, by_key = 0, 0, None, [0], {}, defaultdict(int)
    runs, seen, ids, tally, state = [], set(), itertools.count(), Counter(), SimpleNamespace(n=0, calls=[])
    model, service, paid, log, gate = Model("m"), FakeService(), mock.Mock(), logging.getLogger(), threading.Event()
    database, answers = sqlite3.connect(":memory:"), iter(range(9))

    spent, listed, grouped, slotted = Decimal(0), [], defaultdict(list), Slotted()

    class Calls:
        n = 0

    def note(question):
        runs.append(question)
        return len(runs)

    def ask(question):
        nonlocal total, other, last, spent, listed
        spent += Decimal("0.04")
        listed += [question]
        grouped[question].append(slotted.bump())
        by_key[question.lower(), 1] += 1
        total += 1
        other = other + 1
        last = question
        cell[0] += 1
        counts["n"] = counts.get("n", 0) + 1
        by_key[question] += 1
        tally[question] = tally.get(question, 0) + 1
        state.n += 1
        state.calls.append(question)
        Calls.n += 1
        if not seen:
            seen.add(question)
        gate.set(), paid(question), log.debug("x"), database.execute("SELECT 1"), next(ids), next(answers)
        model.answer(question), service.answer(question)
        return note(question), total, cell[0], counts["n"], state.n, model.calls, len(service.calls)

    before = memoize(ask).key("q")
    ask("q"), ask("r")
    assert memoize(ask).key("q") == before
    database.close()


def test_what_cannot_be_keyed_says_how_to_mend_it():
    with pytest.raises(Unkeyable, match=r"captured is a HASH.*ignore=.*name="):
        memoize(capturing(hashlib.sha256())).key("q")
    for mended in ({"ignore": "captured"}, {"name": "mine"}):
        assert len({memoize(**mended)(capturing(hashlib.sha256())).key("q") for _ in range(2)}) == 1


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
    assert memoize(key=keys.for_prompt, name="draw", version=2)(draw).key("a cat") == f"draw:v2:{expected}"
    assert memoize(key=lambda *words, **more: f"{words}{more}")(lambda *a, **b: 0).key(1, c=2) == "(1,){'c': 2}"
    with pytest.raises(InvalidArgument, match=r"model.*ignore="):
        memoize(key=keys.for_prompt)(with_model)
    with pytest.raises(InvalidArgument, match="must be text"):
        memoize(key=len)(square).key("q")
