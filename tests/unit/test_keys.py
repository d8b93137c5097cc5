"""Keys, and the vectors that the docs give to other languages."""

import hashlib
import json
import sys
import unicodedata
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.command import ROOT, output, run
from warmside import InvalidArgument, keys


def sha256(text):
    return hashlib.sha256(text.encode()).hexdigest()


def test_the_shared_vectors():
    vectors = list(map(json.loads, (ROOT / "clients/vectors/keys.jsonl").read_bytes().splitlines()))
    assert {vector["function"] for vector in vectors} == {"of", "for_call", "for_prompt", "for_test_name"}
    for vector in vectors:
        assert getattr(keys, vector["function"])(*vector["arguments"]) == vector["key"]
        assert vector["key"].endswith(sha256(vector["hashed"]))


@pytest.mark.parametrize("data", [float("nan"), [float("inf")], 2**53, {1: 2}, b"bytes", "\ud800"])
def test_what_has_no_canonical_form_is_refused(data):
    with pytest.raises(InvalidArgument):
        keys.of(data)


def test_prompts():
    expected = sha256("a beautiful sunset|cyberpunk|16:9")
    assert keys.for_prompt("A Beautiful Sunset ", " CYBERPUNK", "16:9") == expected
    assert keys.for_prompt("a beautiful sunset", "cyberpunk") == expected
    assert keys.for_prompt("a", None) == keys.for_prompt("a")
    assert keys.for_prompt(unicodedata.normalize("NFD", "노을"), "수채화") == sha256("노을|수채화|16:9")


@given(st.lists(st.tuples(*[st.text("a|\\", max_size=3)] * 3), unique=True, min_size=30))
def test_different_prompts_never_collide(inputs):
    inputs = {*inputs, ("a|", "", ""), ("a", "|", ""), ("a\\", "|", ""), ("a|\\", "", "")}
    assert len({keys.for_prompt(*parts) for parts in inputs}) == len(inputs)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("test_user_can_login", "user can login"),
        ("TestUserCanLogin", "user can login"),
        ("it('should allow user to login')", "allow user login"),
        ("describe('User Login')", "user login"),
        ("test_사용자_로그인", "사용자 로그인"),
        (unicodedata.normalize("NFD", "test_로그인"), "로그인"),
        ("test_returns_404", "returns 404"),
        ("testHTTPServerUsesOAuth2Tokens", "http server uses o auth2 tokens"),
        ("TEST_ALL_CAPS", "all caps"),
        ("testing_items_that_it_should_total", "testing items that it should total"),
        ("Test_It", "Test_It"),
        ("returns -1", "returns -1"),
        ("test_returns_\N{MINUS SIGN}1", "returns -1"),
        ("is -Infinity", "is -infinity"),
        ("x<0", "x < 0"),
        ("when x > 0 and y ≤ 1", "when x > 0 and y <= 1"),
        ("a === b", "a === b"),
        ("adds 1 + 2", "adds 1 + 2"),
        ("x<y_and_y>z", "x < y and y > z"),
        ("reads utf-8 e-mail, then stops.", "reads utf 8 e mail then stops"),
        ("test_abs[n-1, 2]", "abs [ n - 1 , 2 ]"),
        ("", ""),
    ],
)
def test_test_names(name, text):
    assert keys.for_test_name(name) == sha256(text)


def test_every_operator_and_bracket_makes_another_key():
    operators = (
        "+ - * / // % ** ^ & | && || << >> >>> < > <= >= = == === != !== += -= := ?? ?. . .. ... :: -> => <- @ ~ , : \\"
    )
    names = [f"a {operator} b" for operator in operators.split()] + [
        "a b",
        "!a",
        "~a",
        "-a",
        "a",
        "a!",
        "a?",
        "a++",
        "++a",
    ]
    names += ["returns " + value for value in ("", "[]", "{}", "()", "[[]]", "''", "1", "'1'", "[1]", "1%", "$1", "€1")]
    names += ["(a + b) * c", "a + (b * c)", "a + b * c", "[0, 1)", "[0, 1]", "{a: b}", "{a, b}", "f(n-1)", "f(n, 1)"]
    names += [
        "i++ + j",
        "i + ++j",
        "1.5",
        "1,5",
        "1-5",
        "1/5",
        "1:5",
        "1 5",
        "x-y",
        "x/y",
        "x.y",
        "x y",
        "👍 b",
        "👎 b",
    ]
    names += ["count > items left", "count < items left", "count items left", "List<T>", "List[T]"]
    assert len({keys.for_test_name(f"test {name}") for name in names}) == len(names)


def test_digits_can_be_dropped():
    dropped = {keys.for_test_name(name, drop_digits=True) for name in ("returns_200", "returns_404", "testReturns5")}
    assert dropped == {sha256("returns")}
    assert keys.for_test_name("test_1", drop_digits=True) == sha256("test_1")


class Colour(Enum):
    RED = "red"


@dataclass
class Point:
    x: int


@dataclass
class Size:
    x: int


def key_of(value):
    return keys.for_call("f", {"argument": value})


def test_different_arguments_have_different_keys():
    different = [None, True, 1, "1", b"1", "MQ==", {"$bytes": "MQ=="}, [1], {1}, {1: 1}, {"1": 1}, [[1, 1]], Decimal(1)]
    different += [2**53, 2**53 + 1, str(2**53), -(2**63), 2**64 - 1, {"$int": str(2**53)}, float("inf"), float("-inf")]
    different += [Colour.RED, "red", Point(1), Size(1), {"x": 1}, Point, date(2030, 1, 1), "2030-01-01"]
    hidden = Point(1)
    hidden.model = "large"
    different += [hidden, dataclass(type("Point", (), {"__annotations__": {"x": int}, "__module__": "other"}))(1)]
    assert len(set(map(key_of, different))) == len(different)


def test_programs_do_not_share_the_keys_of_their_main_functions(tmp_path):
    program = "import warmside\n@warmside.Client().memoize\ndef report(): pass\nprint(report.key().split(':')[0])"
    for package in ("one", "two"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__main__.py").write_text(program)
    ways = [("-m", "one"), ("-m", "two"), ("one/__main__.py",), ("two/__main__.py",)]
    assert len({output(run(sys.executable, *way, cwd=tmp_path)) for way in ways}) == 4


def test_order_does_not_matter_where_it_means_nothing():
    for one, other in (({"a": 1, "b": 2}, {"b": 2, "a": 1}), ({1: 0, 2: 0}, {2: 0, 1: 0}), ({0, 8}, frozenset([8, 0]))):
        assert key_of(one) == key_of(other)


def test_an_argument_with_no_stable_form_is_named():
    endless = []
    endless.append(endless)
    for value, cause in (
        (object(), "argument argument is a object"),
        ({"deep": [Point(float("nan"))]}, r"argument\['deep'\]\[0\]\.x is NaN"),
        (print, "builtin"),
        (endless, "contains itself"),
    ):
        with pytest.raises(InvalidArgument, match=cause):
            key_of(value)


def test_the_path_of_an_object():
    template = "snapshots/report/{id}/{yyyy}/{mm}/r_{timestamp}_{sha8}.json"
    new_year_in_seoul = datetime.fromisoformat("2027-01-01T08:59:59+09:00")
    path = keys.for_object(template, b"abc", at=new_year_in_seoul, id="{7}")
    assert path == "snapshots/report/{7}/2026/12/r_20261231T235959Z_ba7816bf.json"
    assert keys.for_object("{sha8}", sha256="AB" * 32) == "abababab"
    for bad in ({"id": "a/b"}, {"id": ".."}, {"id": ""}, {}, {"id": 1, "at": datetime(2027, 1, 1)}):
        with pytest.raises(InvalidArgument):
            keys.for_object(template, b"abc", **bad)
