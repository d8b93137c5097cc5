"""A hit has the type of a miss, or else the result is not stored."""

import json
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, TypedDict, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument, envelopes, keys
from warmside._compute.codecs import Converter, return_type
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
        (IMAGE, Any),
        (Sapling("oak"), Tree),
        ({"name": "oak", "children": [], "notes": {}}, Tree),
        ([(1, 2)], list),
        ({1: 2}, Any),
        (OrderedDict(a=1), Any),
        ({"level": Level.HIGH}, Any),
        (bytearray(b"x"), Any),
        (NOON, Any),
        (with_attribute(Tree("oak"), "extra"), Tree),
        (with_attribute(Secretive(), "_raw"), Secretive),
    ],
)
def test_what_would_come_back_as_another_type_is_refused(result, annotation):
    with pytest.raises(InvalidArgument):
        Converter(annotation).store(result)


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
    for broken in (
        None,
        [],
        {},
        {"payload": 1},
        {"payload": 1, "signatures": {}},
        envelopes.sign(1) | {"encoding": "x"},
    ):
        assert not envelopes.verify(broken)
