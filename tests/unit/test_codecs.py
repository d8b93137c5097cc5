"""A hit has the type of a miss, or else the result is not stored."""

import json
import math
import sys
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, Self, TypedDict, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument, envelopes, keys
from warmside._compute.results.annotations import return_type
from warmside._compute.results.converter import Converter
from warmside.wire import values


class Level(IntEnum):
    HIGH = 3


class Pair(NamedTuple):
    left: int
    when: date


class Usage(TypedDict):
    level: Level


@dataclass(frozen=True)
class Tree:
    name: Literal["oak"]
    children: "tuple[Tree, ...]" = ()
    notes: dict[int, bytes | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Sapling(Tree):
    pass


class Image(pydantic.BaseModel, strict=True):
    png: bytes = pydantic.Field(alias="PNG")
    url: pydantic.HttpUrl
    made: datetime
    took: timedelta
    size: tuple[int, int]


T = TypeVar("T")


@dataclass
class Page(Generic[T]):
    first: T
    rest: list[T]


class Secretive(pydantic.BaseModel):
    _raw: str = ""


def with_attribute(instance, name):
    object.__setattr__(instance, name, "x") if name == "extra" else setattr(instance, name, "x")
    return instance


NOON = datetime(2030, 1, 1, 12, tzinfo=timezone.utc)
IMAGE = Image(PNG=b"\x89\xff", url="https://example.com/a", made=NOON, took=timedelta(seconds=1.5), size=(1, 2))


@pytest.mark.parametrize(
    ("result", "annotation"),
    [
        (Tree("oak", (Tree("oak", notes={1: b"\xff", 2: None}),)), Tree),
        (IMAGE, Image),
        ([IMAGE, None, "text", Tree("oak")], list[Tree | Image | str | None]),
        (Pair(1, date(2030, 1, 1)), Pair),
        ({"level": Level.HIGH}, Usage),
        ((NOON, Decimal("1.10"), UUID(int=1), Path("a/b")), tuple[datetime, Decimal, UUID, Path]),
        ({1, 2}, set[int]),
        (IMAGE.model_copy(update={"made": NOON.astimezone(ZoneInfo("Asia/Seoul"))}), Image),
        (Page[Tree](Tree("oak"), [Tree("oak")]), Page[Tree]),
        (NOON.astimezone(ZoneInfo("America/New_York")), datetime),
        (Counter(a=2), Counter[str]),
        ([1, 2], Sequence[int]),
        ({"a": [b"x"]}, dict),
        ({"a": [1]}, dict[str, Any] | None),
        (1, float),
        (1, float | None),
        ("text", str),
        (b"bytes", bytes),
    ],
)
def test_what_comes_back(result, annotation):
    converter = Converter(annotation)
    hit = converter.load(values.decode(converter.store(result)))
    assert (hit, type(hit)) == (result, type(result))
    assert getattr(hit, "tzinfo", None) == getattr(result, "tzinfo", None)


@pytest.mark.parametrize(
    ("result", "annotation"),
    [
        (Tree("oak"), Any),
        (Sapling("oak"), Tree),
        ({"name": "oak", "children": [], "notes": {}}, Tree),
        ([(1, 2)], list),
        ({1: 2}, Any),
        (OrderedDict(a=1), Any),
        ({"level": Level.HIGH}, Any),
        (bytearray(b"x"), Any),
        (NOON, Any),
        (with_attribute(Tree("oak"), "extra"), Tree),
        (numpy.array([object()]), Any),
        (numpy.ma.array([1]), Any),
        (pydantic.create_model("Local")(), Any),
    ],
)
def test_what_would_come_back_as_another_type_is_refused(result, annotation):
    with pytest.raises(InvalidArgument):
        Converter(annotation).store(result)


class Scored(pydantic.BaseModel, arbitrary_types_allowed=True):
    vector: numpy.ndarray
    level: Level = Level.HIGH
    note: str | None = None

    @pydantic.field_validator("note")
    @classmethod
    def add_a_mark(cls, note):
        return f"{note}!"


def round_trip(result, annotation=Any, reader=None):
    return Converter(reader or annotation).load(values.decode(Converter(annotation).store(result)))


@pytest.mark.parametrize(
    ("result", "annotation"),
    [
        ({"score": math.nan, "best": -math.inf}, dict[str, float]),
        (["a\udc81", "\ud83d\ude00", {"\udc81": 1}], Any),
        (timedelta(days=-1, microseconds=1), timedelta),
        (numpy.arange(3).mean(), float),
        (
            [numpy.bool_(True), numpy.int8(1), numpy.str_("a"), numpy.datetime64("2030-01-01"), numpy.float32("nan")],
            Any,
        ),
        ((numpy.eye(3, dtype=">f2").T[::2], numpy.array(1), numpy.empty((0, 2)), numpy.array(["ab", "값"])), Any),
        (numpy.array([(1, [2.0, 3.0])], [("a", "i1"), ("b", "f8", 2)]), numpy.ndarray),
        (numpy.array([[1, None], ["a", [2]]], object), numpy.typing.NDArray),
        (Page(Pair(math.nan, date(2030, 1, 1)), [Level.HIGH]), Page[Pair | Level]),
        (Scored(vector=numpy.ones(2), note="once"), Any),
        (IMAGE, Any),
        (with_attribute(Secretive(), "_raw"), Secretive),
        (values.SNAPSHOT_MAGIC + b"only looks like one", bytes),
    ],
)
def test_what_json_cannot_carry_comes_back_exactly(result, annotation):
    hit = round_trip(result, annotation)
    assert (type(hit), ascii(hit)) == (type(result), ascii(result))


def test_unset_fields_stay_unset_and_a_hit_can_be_changed():
    class Message(pydantic.BaseModel):
        text: str
        refusal: str | None = None

    for message in (Message(text="t"), Message(text="t", refusal=None)):
        assert values.decode(Converter(Message).store(message)) == message.model_dump(exclude_unset=True)
        assert round_trip(message, Message).model_fields_set == message.model_fields_set
    hit = round_trip(numpy.zeros(2))
    hit += 1
    assert hit.tolist() == [1, 1]


def test_a_snapshot_fits_a_class_only_while_its_stored_fields_do():
    def version(**fields):
        return pydantic.create_model("Answer", **{"score": (float, ...)} | fields)

    first = version()
    stored = first(score=math.nan)
    assert round_trip(stored, first, version(note=(str, "new"))).note == "new"
    for changed in (version(score=(str, ...)), version(note=(str, ...)), Image):
        with pytest.raises(TypeError):
            round_trip(stored, first, changed)


@pytest.mark.parametrize("named", [b'"this","Tree"', b'"subprocess","Popen"', b'"pstats","FunctionProfile"'])
def test_a_snapshot_cannot_name_a_class_that_its_reader_has_not(named):
    document = b'["",[[[' + named + b'],{}]],{"dataclass":[0,{}]}]'
    with pytest.raises(InvalidArgument, match="annotation"):
        Converter(Any).load(values.SNAPSHOT_MAGIC + b"\1" + len(document).to_bytes(4, "little") + document)
    assert "this" not in sys.modules


def test_a_return_type_may_depend_on_the_arguments():
    def one(prompt, schema: type[T] = Tree) -> T: ...
    def many(schema: "type[T] | None") -> "list[T] | None": ...
    def same(value: T) -> dict[str, T]: ...

    class Node:
        def children(self) -> list[Self]: ...
        @classmethod
        def load(cls) -> "Self": ...

    class Leaf(Node):
        pass

    calls = partial(one, "p"), partial(one, "p", schema=Pair), partial(many, Pair), partial(same, NOON)
    assert list(map(return_type, calls)) == [Tree, Pair, list[Pair] | None, dict[str, datetime]]
    assert (return_type(Leaf().children), return_type(Leaf.load)) == (list[Leaf], Leaf)


def test_return_annotations_are_found():
    @dataclass
    class Local:
        pass

    def local(unresolvable: "OnlyForTypeCheckers") -> "list[Local]":  # noqa: F821
        return [Local()]

    def unknown() -> "Nowhere":  # noqa: F821
        pass

    assert [return_type(f) for f in (partial(local, 1), unknown, Tree, lambda: 1, len)] == [
        list[Local],
        Any,
        Tree,
        Any,
        Any,
    ]


payloads = st.recursive(
    st.none() | st.integers() | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
)


@given(payloads)
def test_an_envelope_survives_json(payload):
    envelope = json.loads(json.dumps(envelopes.sign(payload, status="ok"), sort_keys=True))
    assert envelopes.verify(envelope)
    assert (envelopes.payload_of(envelope), envelope["status"]) == (payload, "ok")
    assert not envelopes.verify(envelope | {"payload": [envelope["payload"]]})


def test_a_signature_is_the_digest_of_the_canonical_payload():
    payload = {"b": 1.0, "a": "é"}
    assert envelopes.sign(payload) == {"payload": payload, "signatures": {"sha256": keys.of(payload)}}
    assert envelopes.verify({"payload": payload, "signatures": {"sha256": keys.of(payload).upper()}})
    for broken in (
        None,
        [],
        {},
        {"payload": 1},
        {"payload": 1, "signatures": {}},
        envelopes.sign(1) | {"encoding": "x"},
    ):
        assert not envelopes.verify(broken)
