"""`memoize`, and the types that come back from a hit."""

import asyncio
import inspect
import itertools
import threading
from dataclasses import dataclass
from typing import Self, TypeVar

import pydantic
import pytest

from tests.support.waiting import together
from tests.support.work import never, wait_for_expiry
from warmside import AsyncClient, InvalidArgument, NotStoredWarning


@dataclass
class Picture:
    png: bytes
    size: tuple[int, int]


class Answer(pydantic.BaseModel):
    text: str
    pictures: list[Picture]


def test_calls_with_the_same_arguments_agree(a):
    runs = itertools.count(1)

    @a.memoize(ttl=60, ignore="runs")
    def ask(prompt, model="small", *rest, temperature=0.0, **more):
        """The docstring."""
        return next(runs)

    assert [ask("p"), ask("p", "small"), ask(temperature=0.0, model="small", prompt="p")] == [1, 1, 1]
    assert [ask("p", "large"), ask("p", temperature=0.7), ask("p", "small", 1), ask("p", seed=1)] == [2, 3, 4, 5]
    assert [ask(2**63), ask(2**63 + 1), ask(2**63)] == [6, 7, 6]
    assert (ask.__name__, ask.__doc__, next(iter(inspect.signature(ask).parameters))) == (
        "ask",
        "The docstring.",
        "prompt",
    )
    assert a.get_entry(ask.key("p")).ttl == 60

    assert (ask.invalidate(prompt="p"), ask.invalidate("p")) == (True, False)
    assert [(result.value, result.cached) for result in (ask.result("p"), ask.result("p", "large"))] == [
        (8, False),
        (2, True),
    ]
    assert (ask.refresh("p"), ask("p")) == (9, 9)
    with pytest.raises(InvalidArgument, match=r"more\['lock'\] is a lock"):
        ask("p", lock=threading.Lock())
    with pytest.raises(TypeError, match="prompt"):
        ask()


def test_name_version_tags_and_ignored_arguments(a, b):
    def load(user, session=None):
        runs.append(user)
        return len(runs)

    runs = []
    options = {"tags": lambda user, session: [f"user:{user}"], "ignore": ["session", "runs"]}
    here, there = (cache.memoize(**options)(load) for cache in (a, b))
    assert [here(7, object()), there(7, object()), here(8)] == [1, 1, 2]
    assert [a.memoize(version=2, **options)(load)(7), a.memoize(name="other", **options)(load)(7)] == [3, 4]
    b.invalidate(tag="user:7")
    assert [here(7), here(8)] == [5, 2]


def test_methods_key_on_their_object(a):
    runs = []

    class Model:
        def __init__(self, name):
            self.name = name

        @a.memoize(ignore="runs")
        def ask(self, prompt):
            runs.append(prompt)
            return f"{self.name} {prompt} {len(runs)}"

        @classmethod
        @a.memoize(ignore="runs")
        def default(cls, prompt):
            runs.append(prompt)
            return len(runs)

    class Connected(Model):
        def __init__(self, name):
            self.name, self.connection = name, object()

    assert [Model("a").ask("p"), Model("a").ask(prompt="p"), Model("b").ask("p")] == ["a p 1", "a p 1", "b p 2"]
    assert Model("a").ask.invalidate("p")
    assert [Model.ask(Model("a"), "p"), Model("b").ask("p")] == ["a p 3", "b p 2"]
    assert [Model.default("p"), Model("a").default("p"), Connected.default("p")] == [4, 4, 5]
    assert list(inspect.signature(Model("a").ask).parameters) == ["prompt"]
    with pytest.raises(InvalidArgument, match=r"self\.connection.*__cache_key__"):
        Connected("a").ask("p")
    Connected.__cache_key__ = lambda self: self.name
    assert Connected("a").ask("p") == Connected("a").ask("p") == "a p 6"


@pytest.mark.parametrize("kind", ["sync", "async"])
async def test_either_client_memoizes_either_kind_of_function(site, a, namespace, kind):
    cache, runs = a if kind == "sync" else AsyncClient(site.a.address, namespace, fallback_after=10), []

    class Painter:
        @cache.memoize(ttl=60)
        async def draw(self, width) -> Picture:
            runs.append(width)
            await asyncio.sleep(0)
            return Picture(b"\x89", (width, 1))

    @cache.memoize(ttl=60)
    def blocking(width):
        runs.append(width)
        return width

    draw = Painter().draw
    assert inspect.iscoroutinefunction(draw)
    assert not inspect.iscoroutinefunction(blocking)
    assert await asyncio.gather(*(draw(3) for _ in range(20))) == [Picture(b"\x89", (3, 1))] * 20
    assert (await draw.result(3)).cached
    assert await draw.invalidate(3)
    assert (await asyncio.create_task(draw(3))).size == (3, 1)
    assert (blocking(4), blocking(4), runs) == (4, 4, [3, 3, 4])


def test_a_bound_method_keys_on_its_object(a):
    @dataclass
    class Model:
        name: str

        def ask(self, prompt):
            return f"{self.name} {prompt}"

    big, small = (a.memoize(Model(name).ask) for name in ("big", "small"))
    assert (big("p"), small("p"), big.result("p").cached) == ("big p", "small p", True)


def test_arguments_that_change_during_a_background_refresh_are_not_stored(a):
    changed = threading.Event()

    @a.memoize(ttl=0.2, stale_while_revalidate=60, ignore="changed")
    def chat(messages):
        if threading.current_thread() is not threading.main_thread():
            changed.wait(30)
        return " ".join(messages)

    messages = ["hi"]
    chat(messages)
    wait_for_expiry(a, chat.key(messages))
    assert chat.result(messages).stale
    messages.append("a secret")
    changed.set()
    a.close()
    assert chat(["hi"]) == "hi"
    a.close()


def test_a_hit_on_another_host_has_the_type_of_the_miss(a, b):
    answer = Answer(text="t", pictures=[Picture(b"\xff\0", (1, 2))])

    def annotated() -> "Answer":
        return answer

    def batch(missing) -> dict[str, Picture | None]:
        return {"p": answer.pictures[0], "none": None}

    class Complex:
        encode = staticmethod(lambda number: [number.real, number.imag])
        decode = staticmethod(lambda pair: complex(*pair))

    for cache, cached in ((a, False), (b, True), (b, True)):
        results = [
            cache.get_or_compute_result("annotated", annotated),
            cache.get_or_compute_result("typed", lambda: [answer], codec=list[Answer]),
            cache.get_or_compute_result("codec", lambda: 1 + 2j, codec=Complex()),
            cache.get_or_compute_result("bytes", lambda: {"$bytes": "text", "png": [b"\xff"]}),
            *cache.get_or_compute_results(["p", "none"], batch).values(),
        ]
        expected = [answer, [answer], 1 + 2j, {"$bytes": "text", "png": [b"\xff"]}, answer.pictures[0], None]
        assert [(result.value, result.cached) for result in results] == [(value, cached) for value in expected]


def test_a_value_that_no_longer_fits_its_class_is_computed_again(a):
    a.set("k", {"png": b"", "width": 1})
    assert a.get_or_compute("k", lambda: Picture(b"new", (1, 1)), codec=Picture).png == b"new"
    assert a.get_or_compute("k", never, codec=Picture).png == b"new"


def test_the_class_that_a_call_passes_is_the_class_of_its_hit(a, b):
    T = TypeVar("T")

    @dataclass
    class Shape:
        side: int

        @a.memoize
        @classmethod
        def unit(cls) -> Self:
            return cls(1)

    class Square(Shape):
        pass

    def typed(schema: type[T]) -> list[T]:
        return [schema(side=1)]

    def untyped(schema):
        return [schema(side=1)]

    schemas = [pydantic.create_model("Answer", side=(kind, ...)) for kind in (int, float)]
    for cache, cached in ((a, False), (b, True)):
        for function, schema in [(typed, Shape), (typed, Square), *((untyped, schema) for schema in schemas)]:
            result = cache.memoize(function).result(schema)
            assert (result.value, type(result.value[0]), result.cached) == ([schema(side=1)], schema, cached)
        assert [(each.value, each.cached) for each in (Shape.unit.result(), Square.unit.result())] == [
            (Shape(1), cached),
            (Square(1), cached),
        ]


def test_closures_share_results_only_with_their_equals_and_a_counter_causes_no_stampede(a, b):
    runs = []

    def asker(cache, model):
        @cache.memoize
        def ask(question):
            runs.append(model)
            return model

        return lambda: ask("q")

    calls = [asker(cache, model) for cache in (a, b) for model in ("small", "large")] * 5
    assert (together(calls), sorted(runs)) == (["small", "large"] * 10, ["large", "small"])


def test_a_suspect_call_that_cannot_be_keyed_runs_without_the_cache(a):
    class Guarded(dict):
        def __init__(self, **members):
            super().__init__(members, lock=0)
            self.lock = threading.Lock()

    history = []

    @a.memoize
    def first(request):
        return request["id"]

    @a.memoize
    def chat(message):
        history.append(message)
        return " ".join(history)

    with pytest.warns(NotStoredWarning, match=r"request is a Guarded.*__cache_key__"):
        assert [first(Guarded(id=id)) for id in (1, 2)] == [1, 2]
    with pytest.warns(NotStoredWarning, match="history changed while it ran"):
        assert [chat("hi"), chat("hi")] == ["hi", "hi hi"]
    assert (first.invalidate(Guarded(id=1)), list(a.iter_keys())) == (False, [])
    with pytest.raises(InvalidArgument, match="Guarded"):
        a.run_once("order", never, request=Guarded(id=1))


def test_what_cannot_be_memoized_is_refused_at_once(a):
    async def coroutine():
        pass

    for attempt, cause in (
        (lambda: a.memoize(lambda: 1), "name="),
        (lambda: a.memoize(validate=True)(never), "validate"),
        (lambda: a.memoize(ignore=["typo"])(never), "typo"),
        (lambda: a.memoize(cooldwn=1)(never), "cooldwn"),
        (lambda: a.memoize(jitter=10)(never), "jitter"),
        (lambda: a.get_or_compute("k", "the result"), "function itself"),
        (lambda: a.get_or_compute("k", coroutine), "AsyncClient"),
    ):
        with pytest.raises(InvalidArgument, match=cause):
            attempt()
