"""The fast ways to write, read and digest JSON, against the plain ones."""

import enum
import json
import random
import struct
from collections import OrderedDict
from datetime import date
from decimal import Decimal
from unittest.mock import patch

import msgspec
import pytest
import rfc8785
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.benchmarks.workload import json_of
from warmside import InvalidArgument
from warmside.wire import fast_json, values

texts = st.text('ab"\\/[]{}:,0e.-\n\0\x7f\u2028é\ue000\uffff🌇', max_size=4) | st.text(max_size=3)
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**17), 10**17) | st.integers(-9, 9)
numbers |= st.builds(lambda digits, power: digits * 10.0**power, st.integers(-99, 99), st.integers(-9, 23))
data = st.recursive(
    st.none() | st.booleans() | numbers | texts,
    lambda inner: st.lists(inner) | st.dictionaries(texts, inner),
    max_leaves=8,
)


def assert_agrees(document):
    try:
        with patch.object(fast_json, "canonical", lambda data: None):
            expected = values.parse_and_canonicalize(document)
    except InvalidArgument:
        expected = None
    assert fast_json.canonical_document(document) in (expected, None)
    if expected:
        assert repr(fast_json.read(document)) == repr(json.loads(document))


@settings(max_examples=300)
@given(data, st.booleans(), st.sampled_from([None, 1]))
def test_any_document(value, escapes, indent):
    assert_agrees(json.dumps(value, ensure_ascii=escapes, indent=indent).encode())
    assert repr(json.loads(fast_json.write(value))) == repr(value)


def test_numbers_of_every_size():
    chance = random.Random(1)
    doubles = [struct.unpack("d", chance.randbytes(8))[0] for _ in range(3000)]
    doubles += [round(chance.random(), chance.randrange(18)) * 10.0 ** chance.randrange(-9, 24) for _ in range(6000)]
    for number in (*doubles, *(2**53 + step for step in range(-2, 3)), "-0", "-0.0", "1E2", "1e400", "0.10", 10**400):
        assert_agrees(f"[{number}]".encode())
        assert_agrees(f"{number}".encode())


def test_damaged_documents():
    assert_agrees(rb'{"a":1,"a":"\u003a"}')
    chance, parts = (
        random.Random(2),
        [*'[]{}:,"\\ 1.e-', '"a"', '"a":', '"\\u0061":', '"\\ud800"', "NaN", "\t", "\ufeff"],
    )
    for _ in range(20_000):
        start = chance.choice(("", '{"a":1,', '{"b":["\\\\",{"a":":"'))
        assert_agrees(
            (
                start + "".join(chance.choices(parts, k=chance.randrange(1, 5))) + chance.choice(("", "}", "}]}"))
            ).encode()
        )


@pytest.mark.parametrize("inside", ["", '"]]]"', '"\\\\","\\"]"'])
def test_the_depth_is_counted_outside_strings(inside):
    deepest, too_deep = (f"[{inside}{',' * bool(inside)}{'[' * depth}{']' * depth}]".encode() for depth in (199, 200))
    assert (fast_json.canonical_document(deepest), fast_json.canonical_document(too_deep)) == (deepest, None)
    assert (fast_json.write(json.loads(deepest)), fast_json.write(json.loads(too_deep))) == (deepest, None)


def test_ordinary_data_takes_the_fast_way():
    value = json_of("k") | {"text": '노을 🌇 "a": [1]', "floats": [1.0, 1e-7, 0.1234567890123456]}
    assert fast_json.canonical_document(fast_json.write(value)) == rfc8785.dumps(value)


def test_what_msgspec_would_change_is_left_to_the_plain_way():
    moved = OrderedDict(a=1, b=2)
    moved.move_to_end("a")
    for odd in ((1,), {1}, {1: 2}, b"x", float("nan"), date.min, Decimal(1), enum.Enum("E", "a").a, "\ud800", moved):
        assert fast_json.write([odd]) is None
    assert values.encode(moved).json == '{"b":2,"a":1}'


@pytest.mark.parametrize("odd", [{1: 2}, {None: 2}, {date.min: 2}, {1}, b"x", "\ud800", 2**53, msgspec.Raw(b"1")])
def test_what_is_not_json_gets_no_canonical_form(odd):
    assert fast_json.canonical([odd]) is None
