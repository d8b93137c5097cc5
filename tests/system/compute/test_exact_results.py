"""`memoize` serves a result only to the call that would have made it, also while two releases run side by side."""

import asyncio
import functools
import inspect
import sys
from contextlib import closing

import pytest

from tests.support.command import output, run
from tests.support.waiting import background, together, until
from tests.support.work import Work, wait_for_expiry
from warmside import NotStoredWarning

PRICE = """
@cache.memoize(**options)
def price(item):
    work()
    return f"NAME {stock[item]}"
"""
KINDS = {
    "function": PRICE,
    "coroutine": PRICE.replace("def ", "async def "),
    "generator": PRICE.replace("return", "yield"),
}


def value_of(outcome):
    if inspect.iscoroutine(outcome):
        return asyncio.run(outcome)
    return "".join(outcome) if inspect.isgenerator(outcome) else outcome


@pytest.fixture
def releases(release, a, b):
    """The old release runs on one host, and the new one on another."""

    def load(text=PRICE, caches=(a, b), work=None, **options):
        shared = {"stock": {"lamp": 1}, "work": work or Work(None).finish(), "options": options}
        old, new = (
            release(text.replace("NAME", name), cache=cache, **shared).price
            for name, cache in zip(("old", "new"), caches, strict=True)
        )
        return old, new, shared["stock"], shared["work"]

    return load


@pytest.mark.parametrize("kind", KINDS)
def test_each_release_keeps_its_own_results_and_either_invalidates_both(releases, store, kind):
    old, new, stock, work = releases(KINDS[kind])

    def answers(*functions):
        return [value_of(function("lamp")) for function in functions * 3]

    assert (answers(old, new), work.runs) == (["old 1", "new 1"] * 3, 2)
    for count, (first, second) in enumerate([(old, new), (new, old), (new, old), (old, new)], start=2):
        stock["lamp"] = count
        assert value_of((old, new)[count % 2].invalidate("lamp"))
        assert (set(answers(first, second)), work.runs) == ({f"old {count}", f"new {count}"}, 2 * count)


def test_releases_without_a_sidecar(releases, site, namespace):
    with closing(site.first.client(namespace)) as direct:
        old, new, _, work = releases(caches=(direct, direct))
        assert ([function("lamp") for function in (old, new) * 3], work.runs) == (["old 1", "new 1"] * 3, 2)
        assert direct.stats().computations_saved == 4


def test_a_second_result_is_a_memory_hit_that_counts_once(releases, b):
    old, new, _, _ = releases(cost=2)
    old("lamp"), new("lamp")
    until(lambda: new.result("lamp").source == "memory")
    before = b.stats()
    assert [new("lamp"), new("lamp")] == ["new 1"] * 2
    assert (b.stats().hits - before.hits, b.stats().cost_saved - before.cost_saved) == (2, 4)


def test_every_way_to_invalidate_reaches_the_second_result_and_leaves_no_more_keys(releases, a, store):
    old, new, stock, _ = releases(tags=["prices"])
    key = old.key("lamp")
    for invalidate in (
        lambda: a.delete(key),
        lambda: a.invalidate(tag="prices"),
        lambda: a.invalidate(prefix="app.price:"),
        lambda: old.refresh("lamp"),
        a.clear,
        lambda: None,
    ):
        assert (old("lamp"), new("lamp")) == (f"old {stock['lamp']}", f"new {stock['lamp']}")
        assert len(list(a.iter_keys())) == 2
        stock["lamp"] += 1
        invalidate()


def test_a_crowd_of_both_releases_computes_twice(releases):
    old, new, _, work = releases()
    answers = together([lambda function=function: function("lamp") for function in (old, new) * 10])
    assert (answers, work.runs) == (["old 1", "new 1"] * 10, 2)


def test_a_second_result_that_was_computed_before_an_invalidation_is_not_served_after_it(releases, a):
    slow = Work(None)
    old, _, stock, _ = releases()
    _, new, new_stock, _ = releases(work=slow)
    old("lamp")
    late = background(new, "lamp")
    slow.wait_until_running()
    old.invalidate("lamp")
    stock["lamp"] = 2
    assert old("lamp") == "old 2"
    slow.finish()
    assert late.result(30) == "new 1"
    new_stock["lamp"] = 2
    assert new("lamp") == "new 2"


@pytest.mark.parametrize("option", ["stale_while_revalidate", "stale_if_error"])
def test_the_stale_value_of_other_code_is_never_used(releases, a, option):
    old, new, stock, _ = releases(ttl=0.05, **{option: 600})
    old("lamp")
    wait_for_expiry(a, old.key("lamp"))
    stock.clear()
    with pytest.raises(KeyError):
        new("lamp")


@pytest.mark.parametrize(("version", "expected"), [(None, "by hand"), (1, "by hand"), (2, "computed")])
def test_an_entry_without_a_fingerprint_is_served_unless_the_version_was_raised(a, version, expected):
    @a.memoize(key=str, version=version)
    def answer(question):
        return "computed"

    a.set("why?", "by hand")
    assert ([answer("why?") for _ in range(3)], a.get("why?")) == ([expected] * 3, "by hand")


def test_tenants_under_one_chosen_key(a):
    runs = []

    def invoices_of(tenant):
        @a.memoize(key=str)
        def invoice(number):
            runs.append(tenant)
            return f"{tenant}/{number}"

        return invoice

    assert [invoices_of(tenant)("7" * 1024)[:2] for tenant in "abc" * 2] == ["a/", "b/", "c/"] * 2
    assert runs == ["a", "b", "c"]


def test_equal_arguments_that_a_function_can_tell_apart(a):
    runs = []

    @a.memoize
    def show(value=None, **more):
        runs.append(value)
        return repr((value, more))

    calls = [{"value": each} for each in (1, 1.0, [1], (1,), {"a": 1, "b": 2}, {"b": 2, "a": 1})]
    calls += [{"price": 1, "date": 1}, {"date": 1, "price": 1}]
    assert [show(**call) for call in calls * 2] == [show.__wrapped__(**call) for call in calls] * 2
    assert len(runs) == 2 * len(calls)
    assert (show.invalidate(1.0), show.result(1).cached, show.result(1.0).cached) == (True, False, False)


def calling(change):
    """A decorator that changes the arguments on their way."""

    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return change(function, *args, **kwargs)

        return wrapper

    return decorate


with_database = calling(lambda function, *args, **kwargs: function("db", *args, **kwargs))
in_french = calling(lambda function, *args, **kwargs: function(*args, **{"language": "fr"} | kwargs))
unchanged = calling(lambda function, *args, **kwargs: function(*args, **kwargs))


def test_decorators_that_add_arguments(a):
    @a.memoize(ignore="database")
    @with_database
    def page(database, user, number=1):
        return f"{user}:{number}"

    @a.memoize
    @in_french
    def greet(name, language="en"):
        return f"{language}:{name}"

    for cached in (False, True):
        results = [page.result("ada"), page.result("bob"), page.result("ada", 2), page.result("bob", 2)]
        results += [greet.result("x"), greet.result("x", language="en")]
        assert [result.value for result in results] == ["ada:1", "bob:1", "ada:2", "bob:2", "fr:x", "en:x"]
        assert {result.cached for result in results} == {cached}
    assert (greet.invalidate(name="x"), greet.result("x").cached) == (True, False)


def test_an_ignored_argument_goes_through_a_decorator_if_it_cannot_have_moved(a):
    @a.memoize(ignore="session")
    @unchanged
    def page(session, user, number=1):
        return user

    for call in (lambda: page.result(object(), "ada", 1), lambda: page.result(user="bob", session=object())):
        assert [call().cached, call().cached] == [False, True]
    with pytest.warns(NotStoredWarning, match="session can be ignored only if it is passed by name"):
        assert page(object(), "kim") == "kim"
    assert page.invalidate(object(), "ada")


def test_a_captured_object_makes_the_call_run_without_the_cache_and_warns_once(a):
    class Chat:
        text = ""

    chat = Chat()

    @a.memoize
    def summarize():
        return chat.text

    def summary_of(text):
        chat.text = text
        return summarize()

    with pytest.warns(NotStoredWarning, match="chat is a Chat") as warned:
        assert [summary_of("secret"), summary_of("hello")] == ["secret", "hello"]
    assert (len(warned), list(a.iter_keys())) == (1, [])


def test_a_result_is_not_stored_if_a_constant_changes_while_it_is_computed(release, a):
    work = Work(None)
    app = release("MODEL = 'small'\n@cache.memoize\ndef ask():\n    work()\n    return MODEL", cache=a, work=work)
    with pytest.warns(NotStoredWarning, match="MODEL changed while it ran"):  # noqa: PT031
        call = background(app.ask)
        work.wait_until_running()
        app.MODEL = "large"
        work.finish()
        assert call.result(30) == "large"
    app.MODEL = "small"
    assert app.ask() == "small"


def test_two_projects_with_the_same_script_and_two_commands(site, a, tmp_path):
    def program(answer):
        cache = f"warmside.Client('{site.a.address}', '{a.namespace}', fallback_after=10)"
        return f"import warmside\n@{cache}.memoize\ndef f(): return '{answer}'\nprint(f.result().cached, f())"

    for project in "ab":
        (tmp_path / project / "src").mkdir(parents=True)
        (tmp_path / project / "src/app.py").write_text(program(project))
    printed = [output(run(sys.executable, tmp_path / project / "src/app.py")) for project in "abb"]
    printed += [output(run(sys.executable, "-c", program(answer))) for answer in "cdd"]
    assert printed == ["False a\n", "False b\n", "True b\n", "False c\n", "False d\n", "True d\n"]
