"""Calls that could return different results differ in their fingerprints, and share a key if their data is equal."""

import sys
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.command import ROOT, output, run
from tests.support.releases import fingerprint_of
from warmside import Client

memoize = Client("/nowhere").memoize


@memoize
def echo(*args, **kwargs):
    pass


@memoize
def one(value):
    pass


@dataclass
class Box:
    held: object


EQUAL_DATA = [
    [1, 1.0],
    [0, 0.0, -0.0],
    [[1, 2], (1, 2), [1.0, 2], [1, 2.0]],
    [{"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 1.0, "b": 2}],
    [{"a": 1.0, "b": 1}, {"b": 1.0, "a": 1}],
    [{1: [], 2: ()}, {1: (), 2: []}, {2: (), 1: []}, {1.0: [], 2: ()}],
    [{1, 2}, frozenset({1, 2}), {1.0, 2}, {1, 2.0}],
    [b"a", bytearray(b"a"), memoryview(b"a")],
    [Path("/a"), PurePosixPath("/a")],
]


@pytest.mark.parametrize("group", EQUAL_DATA, ids=lambda group: repr(group[0]))
@pytest.mark.parametrize("wrap", [lambda value: value, lambda value: {"deep": [Box(value)]}], ids=["bare", "deep"])
def test_equal_data_shares_a_key_and_not_a_fingerprint(group, wrap):
    for function in (echo, one):
        assert len({function.key(wrap(each)) for each in group}) == 1
        assert len({fingerprint_of(function, wrap(each)) for each in group}) == len(group)


LEAVES = st.sampled_from([0, 0.0, -0.0, 1, 1.0, True, "a", b"a"])
DATA = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.lists(inner, max_size=2).map(tuple)
        | st.dictionaries(st.sampled_from(["a", "b", 1, 1.0]), inner, max_size=2)
    ),
    max_leaves=3,
)


@given(st.lists(DATA, min_size=20))
def test_key_and_fingerprint_agree_exactly_if_the_arguments_print_alike(values):
    calls = {(repr(value), one.key(value), fingerprint_of(one, value)) for value in values}
    assert len(calls) == len({call[0] for call in calls}) == len({call[1:] for call in calls})


def test_the_order_of_keywords_counts_only_where_the_function_sees_it():
    @memoize
    def named(a, b=2):
        pass

    assert fingerprint_of(echo, a=1, b=2) != fingerprint_of(echo, b=2, a=1)
    assert fingerprint_of(named, 1) == fingerprint_of(named, b=2, a=1) == fingerprint_of(named, 1, 2)


def test_a_relative_path_belongs_to_its_folder(tmp_path, monkeypatch, release):
    app = release("FILE = Path('a')\n@memoize\ndef read(): return FILE.read_text()", memoize=memoize, Path=Path)
    captured = Path("a")

    @memoize
    def read():
        return captured.read_text()

    def fingerprints():
        return fingerprint_of(one, [Path("a")]), *map(fingerprint_of, (read, app.read)), fingerprint_of(one, Path("/a"))

    before = fingerprints()
    monkeypatch.chdir(tmp_path)
    assert [old == new for old, new in zip(before, fingerprints(), strict=True)] == [False, False, False, True]


def test_every_process_makes_the_same_fingerprint():
    call = "fingerprint_of(one, [{'x', 'y', 'z', 1.0, 2, ('a', 1)}, Box({'b': 1, 'a': 2})])"
    program = f"from {__name__} import *; print({call})"
    printed = {output(run(sys.executable, "-c", program, cwd=ROOT, env={"PYTHONHASHSEED": seed})) for seed in "12"}
    assert printed == {f"{eval(call)}\n"}


APP = """
import dataclasses, enum, functools, string, typing, pydantic

SYSTEM = "Be brief."
LIMITS = (1, (2.5, None))
TEMPLATE = string.Template("Dear $name")
TOOLS = {}
TOOLS["search"] = ["web"]
UNUSED = "a"
question = "a global of the same name"
calls = 0

class Tone(enum.Enum):
    DRY = "dry"

class Source(pydantic.BaseModel):
    url: str = pydantic.Field(description="Where")

class Extra(typing.TypedDict):
    rank: int

@dataclasses.dataclass
class Answer:
    text: str
    sources: list[Source]
    extra: Extra | None = None
    language: str = "en"

class Verdict(pydantic.BaseModel):
    fine: bool

class Settings:
    class Prompts:
        END = "Thanks."

class Base:
    MODEL = "small"
    __SECRET = "a"

    @memoize(ttl=60)
    def ask(self):
        return self.MODEL, type(self).__SECRET

class Asker(Base):
    pass

def retried(times):
    state = object()
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args):
            return state and function(*args) * times
        return wrapper
    return decorate

@memoize(ttl=60)
@retried(3)
def ask(question) -> "Answer":
    global calls
    calls += 1  # a comment
    return print(SYSTEM, LIMITS, Settings.Prompts.END, Tone.DRY, Verdict, TEMPLATE, TOOLS, question + "?", calls)
"""


def calls_of(app):
    asker = app.Asker()
    return [app.ask.key("q"), asker.ask.key()], [fingerprint_of(app.ask, "q"), fingerprint_of(asker.ask)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('question + "?"', 'question * "?"'),
        ("Be brief.", "Be thorough."),
        ("2.5", "3.5"),
        ("Thanks.", "Bye."),
        ('"dry"', '"wet"'),
        ("Dear", "Hello"),
        ('"web"', '"news"'),
        ("@retried(3)", "@retried(4)"),
        ("* times", "+ times"),
        ("    text: str\n", "    text: str\n    score: float\n"),
        ('language: str = "en"', 'language: str = "fr"'),
        ("rank: int", "rank: str"),
        ('"Where"', '"The address"'),
        ("fine: bool", "fine: bool\n    why: str = ''"),
        ('MODEL = "small"', 'MODEL = "large"'),
        ('__SECRET = "a"', '__SECRET = "b"'),
        ("class Asker(Base):\n    pass", "class Asker(Base):\n    MODEL = 'large'"),
    ],
)
def test_an_edit_changes_the_fingerprint_and_not_the_key(release, old, new):
    keys, fingerprints = calls_of(release(APP, memoize=memoize))
    new_keys, new_fingerprints = calls_of(release(APP.replace(old, new), memoize=memoize))
    assert (new_keys == keys, new_fingerprints == fingerprints) == (True, False)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# a comment", "# another"),
        ("print(SYSTEM, ", "print(\n\n        SYSTEM,\n"),
        ('"?"', "'?'"),
        ("SYSTEM =", "\n\n\nSYSTEM ="),
        ("ttl=60", "ttl=3600"),
        ('UNUSED = "a"', 'UNUSED = "b"'),
        ("a global of the same name", "another"),
        ("calls = 0", "calls = 7"),
    ],
)
def test_other_edits_change_nothing(release, old, new):
    assert old in APP
    assert calls_of(release(APP, memoize=memoize)) == calls_of(release(APP.replace(old, new), memoize=memoize))


def test_constants_are_read_at_each_call(release):
    app = release(APP, memoize=memoize)
    seen = [calls_of(app)[1]]
    for owner, name in ((app, "SYSTEM"), (app.Settings.Prompts, "END"), (app.Base, "MODEL"), (app.Asker, "MODEL")):
        setattr(owner, name, f"the new {owner.__name__}")
        seen.append(calls_of(app)[1])
    assert len(set(map(tuple, seen))) == 5


def test_a_version_stands_in_for_the_source_and_not_for_the_result_type(release):
    versioned = APP.replace("ttl=60", "version=2")

    def fingerprints(old, new):
        return calls_of(release(versioned.replace(old, new), memoize=memoize))[1]

    usual = fingerprints("", "")
    assert fingerprints('"?"', '"!"') == fingerprints("Be brief.", "Be kind.") == usual
    assert usual not in (fingerprints("version=2", "version=3"), fingerprints("rank: int", "rank: str"))
    assert calls_of(release(versioned, memoize=memoize))[0] == calls_of(release(APP, memoize=memoize))[0]


def test_one_version_on_two_definitions_does_not_join_them():
    def make(kind):
        if kind == "square":

            def apply(x):
                return x * x
        else:

            def apply(x):
                return x**3

        return memoize(version=2)(apply)

    assert fingerprint_of(make("square"), 2) != fingerprint_of(make("cube"), 2)


def test_code_that_runs_on_after_its_file_is_replaced_is_not_taken_for_the_new_code(release):
    text = "def make():\n    @memoize\n    def price(n):\n        return n + 2\n    return price"
    old, new = release(text, memoize=memoize), release(text.replace("+", "*"), memoize=memoize)
    Path(old.__file__).write_text(text.replace("+", "*"))
    assert fingerprint_of(old.make(), 1) != fingerprint_of(new.make(), 1)


def test_a_function_without_source_is_known_by_its_code_and_constants():
    def executed(body, **variables):
        exec(f"def apply(x): return {body}", variables)
        return fingerprint_of(memoize(variables["apply"]), 1)

    different = [executed("x + 1"), executed("x + 2"), executed("x - 1"), executed("M", M="a"), executed("M", M="b")]
    different += [executed("S.M", S=type("S", (), {"M": model})) for model in "ab"]
    assert (len(set(different)), executed("x + 1")) == (len(different), different[0])
