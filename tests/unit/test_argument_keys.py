"""Arguments that a function can tell apart have different keys, and equal ones have the same key everywhere."""

import json
import os
import sys
import threading
import time
from collections import ChainMap, Counter, OrderedDict, UserDict, defaultdict, deque, namedtuple
from collections.abc import Mapping
from dataclasses import dataclass, field, make_dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from enum import Enum
from pathlib import Path, PureWindowsPath
from types import MappingProxyType
from typing import Annotated, TypedDict

import httpx
import numpy
import pydantic
import pytest
from django.utils.datastructures import MultiValueDict
from django.utils.safestring import mark_safe
from multidict import CIMultiDict, MultiDict, MultiDictProxy
from requests.structures import CaseInsensitiveDict
from starlette.datastructures import QueryParams
from werkzeug.datastructures import ImmutableMultiDict

from tests.support import released_calls
from tests.support.command import ROOT, output, run
from warmside import InvalidArgument, keys
from warmside._compute.keying.forms import Unkeyable


def key_of(value):
    return keys.for_call("f", {"argument": value})


def test_unambiguous_calls_keep_the_keys_of_the_last_release():
    assert released_calls.all_keys() == json.loads((ROOT / "tests/unit/released_keys.json").read_text())


def with_state(base, content, **state):
    value = SUBCLASSES[base](content)
    vars(value).update(state)
    return value


SUBCLASSES = {base: type("Tagged", (base,), {}) for base in (str, int, float, bytes, list, tuple, dict, set, Decimal)}


class Slotted(str):
    __slots__ = ("__language",)

    def spoken_in(self, language):
        self.__language = language
        return self


class View(Mapping):
    """All its content is elsewhere."""

    __getitem__ = staticmethod(os.environ.__getitem__)

    def __iter__(self):
        return iter(["WARMSIDE_TEST_VIEW"])

    def __len__(self):
        return 1


class Patch(pydantic.BaseModel):
    email: str | None = None
    tags: list[str] = pydantic.Field(default_factory=list)
    seen: int = pydantic.Field(default_factory=lambda: 1)


def changed_in_place():
    patch = Patch()
    patch.tags.append("a")
    return patch


def local_class(model):
    class Asker:
        def ask(self):
            return model

    return Asker


def described(text):
    return pydantic.create_model("Answer", price=(int, pydantic.Field(description=text)))


def groups():
    """Within a group, a function can tell each from all the others."""
    pairs = [[("id", "1"), ("id", "9")], [("id", "2"), ("id", "9")], [("id", "9"), ("id", "1")], [("id", "9")]]
    kinds = (MultiDict, CIMultiDict, QueryParams, ImmutableMultiDict, httpx.QueryParams, httpx.Headers)
    yield [{"id": "9"}, *(kind(each) for kind in kinds for each in pairs)]
    yield [MultiValueDict({"id": ids}) for ids in ([1, 9], [2, 9], [9])]
    yield [proxy(MultiDict(each)) for proxy in (MultiDictProxy, MappingProxyType) for each in pairs]
    ab, ba = {"a": 1, "b": 1}, {"b": 1, "a": 1}
    kinds = (OrderedDict, Counter, UserDict, ChainMap, CaseInsensitiveDict, MappingProxyType, dict.keys, dict.items)
    yield [ab, {"a", "b"}, ChainMap(ab, {"a": 2}), *(kind(each) for kind in kinds for each in (ab, ba))]
    yield [{}, *(defaultdict(factory) for factory in (None, list, int, lambda: 1))]
    yield [(1, 2), *(namedtuple("Place", fields)(1, 2) for fields in ("lat lon", "lon lat"))]
    yield [tuple(time.gmtime(0)), *(time.struct_time((*time.gmtime(0), zone, 0)) for zone in ("UTC", "GMT"))]
    for base, content in {
        str: "1",
        int: 1,
        float: 1.5,
        bytes: b"1",
        list: [1],
        tuple: [1],
        dict: ab,
        set: "ab",
    }.items():
        yield [base(content), *(with_state(base, content, **state) for state in ({}, {"unit": "m"}, {"unit": "ft"}))]
    yield [Decimal(1), with_state(Decimal, 1, currency="KRW"), with_state(Decimal, 1, currency="EUR")]
    yield ["<b>", mark_safe("<b>"), Slotted("<b>"), Slotted("<b>").spoken_in("ko"), Slotted("<b>").spoken_in("de")]
    yield [Patch(), Patch(email=None), Patch(tags=[]), Patch(tags=["a"]), changed_in_place(), Patch(seen=1)]
    yield [pydantic.create_model("Answer", **{name: (kind, ...)}) for name in "ab" for kind in (int, str)]
    yield [described("in won"), described("in euros"), described("in won")(price=1), described("in euros")(price=1)]
    yield [make_dataclass("Row", [("a", kind)]) for kind in (int, list[int], Annotated[int, "won"], described("x"))]
    yield [make_dataclass("Row", [("a", int, field(default=default))]) for default in (1, 2)]
    yield [TypedDict("Row", {"a": kind}, total=total) for kind in (int, str) for total in (True, False)]
    yield [each for names in ("a b", "b a") for each in (Enum("Choice", names), Enum("Choice", names)(1))]
    yield [
        list[described("a")],
        list[described("b")],
        list[int],
        int | None,
        range(1),
        range(2),
        deque("a"),
        deque("a", 1),
    ]
    yield [local_class("small"), local_class("large"), *(type("Asker", (), {"model": name}) for name in "ab")]
    zones = (None, timezone.utc, timezone(timedelta(0), "GMT"))
    yield [datetime(2030, 1, 1, fold=fold, tzinfo=zone) for fold in (0, 1) for zone in zones]
    yield [
        Path("a"),
        PureWindowsPath("a"),
        timedelta(1),
        timedelta(seconds=1),
        1,
        b"abcd",
        memoryview(b"abcd").cast("I"),
    ]
    yield ["\ud83d\ude00", "\U0001f600", "\udc81", "\udc82", "\ufffd", {"\udc81": 1}, {"\udc82": 1}]
    zeros = numpy.zeros(4, "i4")
    yield [zeros, zeros.view("f4"), zeros.reshape(2, 2), zeros[:2], zeros + 1, zeros.astype(object), [0] * 4]
    yield [1.5, numpy.float64(1.5), numpy.float32(1.5), numpy.array(1.5), numpy.float64("nan"), numpy.str_("a"), "a"]
    yield [numpy.arange(100_000), numpy.arange(100_000) * (numpy.arange(100_000) != 50_000)]


def keys_of_groups():
    return [list(map(key_of, group)) for group in groups()]


@pytest.mark.parametrize("group", list(groups()), ids=lambda group: type(group[-1]).__name__)
def test_arguments_that_differ_have_different_keys(group):
    assert len(set(map(key_of, group))) == len(group)
    assert len({key_of({"deep": [each]}) for each in group}) == len(group)


def test_equal_arguments_have_the_same_keys_in_every_process():
    program = f"from {__name__} import keys_of_groups; print(keys_of_groups())"
    assert output(run(sys.executable, "-c", program, cwd=ROOT, env={"PYTHONHASHSEED": "7"})) == f"{keys_of_groups()}\n"
    assert key_of(numpy.arange(6)[::2]) == key_of(numpy.array([0, 2, 4]))


def test_a_view_is_keyed_by_what_it_shows(monkeypatch):
    found = set()
    for shown in "aab":
        monkeypatch.setenv("WARMSIDE_TEST_VIEW", shown)
        found.add(key_of(View()))
    assert len(found) == 2


def test_a_schema_that_is_edited_gets_another_key(tmp_path):
    program = """
import pydantic, warmside
class Answer(pydantic.BaseModel):
    {}
print(warmside.keys.for_call("f", dict(schema=Answer)))"""
    printed = set()
    for line in ("price: int", "colour: str"):
        (tmp_path / "app.py").write_text(program.format(line))
        printed.add(output(run(sys.executable, tmp_path / "app.py")))
    assert len(printed) == 2


class Nameless(tzinfo):
    def utcoffset(self, moment):
        return moment and timedelta(0)


@dataclass
class Holder:
    held: object


@pytest.mark.parametrize(
    "value",
    [
        with_state(str, "a", lock=threading.Lock()),
        Holder([with_state(dict, {}, owner=object())]),
        datetime(2030, 1, 1, tzinfo=Nameless()),
    ],
)
def test_a_suspect_that_cannot_be_keyed_is_told_from_a_plain_mistake(value):
    with pytest.raises(Unkeyable, match="argument"):
        key_of(value)
    with pytest.raises(InvalidArgument) as refusal:
        key_of(Holder(object()))
    assert refusal.type is InvalidArgument
